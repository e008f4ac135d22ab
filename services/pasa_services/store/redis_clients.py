"""From a URL to a client: for one Redis, for the primary that Sentinels name, or for a Cluster."""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.connection import parse_url
from redis.retry import Retry
from redis.sentinel import Sentinel

from pasa_services.errors import SettingsError

_URL_OF_SEVERAL_HOSTS = re.compile(
    r"(rediss?)\+(sentinel|cluster)://([^/?]*@)?([^/?@]+)([^?]*)\??(.*)"
)
_SENTINEL_PREFIX = "sentinel_"
_URL_FORMS = (
    "--redis takes a URL such as redis://localhost:6379/0, rediss://:password@host:6380, "
    "redis+sentinel://host1:26379,host2:26379/primary-name or redis+cluster://host1:6379,host2:6379,"
    " with any symbols in the password percent-encoded."
)


def connector(url: str) -> Callable[[], Any]:
    """A function that gives the client for a URL. The URL is checked at once.

    A Cluster's client connects as it is made, so making it waits until the function is called.
    """
    try:
        if not (match := _URL_OF_SEVERAL_HOSTS.fullmatch(url)):
            client = redis.Redis.from_url(url, **_timeouts())
            return lambda: client
        scheme, kind, login, hosts, path, query = match.groups("")
        sentinel_options = {k: v for k, v in parse_qsl(query) if k.startswith(_SENTINEL_PREFIX)}
        query = urlencode([(k, v) for k, v in parse_qsl(query) if k not in sentinel_options])
        settings = _settings(f"{scheme}://{login}any?{query}")
        if kind == "cluster":
            return _cluster(_addresses(hosts, 6379), path, settings)
        return _sentinel(_addresses(hosts, 26379), path, settings, sentinel_options)
    except (ValueError, TypeError):
        raise SettingsError(_URL_FORMS) from None


def _timeouts() -> dict[str, Any]:
    """The client's timeouts. It never retries, since only callers know what is safe to repeat."""
    retry = Retry(NoBackoff(), 0)
    return {"socket_timeout": 5, "socket_connect_timeout": 2, "retry": retry, "protocol": 2}


def _settings(url: str) -> dict[str, Any]:
    """The client's arguments from a URL, without its host."""
    settings: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    del settings["host"]
    if settings.pop("connection_class", None):
        settings["ssl"] = True
    redis.Redis(**settings)  # It refuses an option that it does not know.
    return _timeouts() | settings


def _addresses(hosts: str, usual_port: int) -> list[tuple[str, int]]:
    parts = [urlsplit(f"//{host}") for host in hosts.split(",")]
    if not all(part.hostname for part in parts):
        raise ValueError("an empty host")
    return [(part.hostname or "", part.port or usual_port) for part in parts]


def _cluster(
    addresses: list[tuple[str, int]], path: str, settings: dict[str, Any]
) -> Callable[[], Any]:
    if path.strip("/") not in ("", "0") or settings.pop("db", 0):
        raise SettingsError(
            "A Redis Cluster has only database 0. Leave the database out of --redis, "
            "and use --namespace to keep deployments apart."
        )

    def connect() -> Any:
        nodes = [ClusterNode(*address) for address in addresses]  # type: ignore[no-untyped-call]
        # By default the client replaces the addresses that it was given with those that the nodes
        # report. A name in the URL would then be no help once every node had moved.
        return RedisCluster(startup_nodes=nodes, dynamic_startup_nodes=False, **settings)

    return connect


def _sentinel(
    addresses: list[tuple[str, int]],
    path: str,
    settings: dict[str, Any],
    sentinel_options: dict[str, str],
) -> Callable[[], Any]:
    name, _, database = path.strip("/").partition("/")
    login = {key.removeprefix(_SENTINEL_PREFIX): value for key, value in sentinel_options.items()}
    if not name or login.keys() - {"username", "password"}:
        raise ValueError("no primary's name, or an unknown option")
    shared = {k: v for k, v in settings.items() if k not in ("username", "password", "db")}
    sentinel_settings = shared | login | {"socket_timeout": 2}
    sentinels: Any = Sentinel(addresses, sentinel_kwargs=sentinel_settings)
    primary = sentinels.master_for(unquote(name), **{"db": int(database or 0)} | settings)
    return lambda: primary
