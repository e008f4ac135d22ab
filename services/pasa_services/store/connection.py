"""The Redis client, and the names of the keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from pasa_services import logs
from pasa_services.errors import SettingsError, UnavailableError


@dataclass(frozen=True)
class PartitionKeys:
    """They share a {tag}, so that one script may use them all."""

    state: str
    owner: str
    heartbeat: str


class Store:
    def __init__(self, url: str, namespace: str = "pasa") -> None:
        if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", namespace):
            raise SettingsError("--namespace takes 1 to 64 letters, digits and ._-")
        logs.keep_url_secret(url)
        self.namespace = namespace
        try:
            # No hidden retries: callers know which commands are safe to send again.
            self.redis: Any = redis.Redis.from_url(
                url,
                socket_timeout=5,
                socket_connect_timeout=2,
                retry=Retry(NoBackoff(), 0),
                protocol=2,
            )
        except (ValueError, TypeError):
            raise SettingsError(
                "--redis takes a URL such as redis://localhost:6379/0 or "
                "rediss://:password@host:6380, with any symbols in the password percent-encoded."
            ) from None

    def partition_keys(self, fingerprint: str, partition: int) -> PartitionKeys:
        stem = f"{self.namespace}:{{{fingerprint}:{partition}}}"
        return PartitionKeys(f"{stem}:state", f"{stem}:owner", f"{stem}:heartbeat")

    def index_key(self, fingerprint: str) -> str:
        return f"{self.namespace}:{fingerprint}:index"

    def history_key(self, fingerprint: str) -> str:
        return f"{self.namespace}:{fingerprint}:history"

    def announce(self, fingerprint: str, about: dict[str, str], partitions: list[int]) -> None:
        """Record which partitions exist, so that a missing checkpoint can be noticed."""
        with reaching_redis():
            fields = {**about, **{f"partition:{k}": "" for k in partitions}}
            self.redis.hset(self.index_key(fingerprint), mapping=fields)

    def index(self, fingerprint: str) -> tuple[dict[str, str], list[int]]:
        with reaching_redis():
            stored = self.redis.hgetall(self.index_key(fingerprint))
        fields = {k.decode(errors="replace"): v.decode(errors="replace") for k, v in stored.items()}
        found = (re.fullmatch(r"partition:([0-9]{1,9})", key) for key in fields)
        about = {key: value for key, value in fields.items() if ":" not in key}
        return about, sorted(int(match[1]) for match in found if match)

    def risky_settings(self) -> list[str]:
        with reaching_redis():
            try:
                info = self.redis.info()
            except redis.ResponseError:
                return []
        risks = []
        if info.get("maxmemory_policy", "noeviction") != "noeviction":
            risks.append("Redis may evict checkpoints. Set maxmemory-policy to noeviction.")
        if not info.get("aof_enabled", 1):
            risks.append(
                "Redis has no append-only file, so a restart rereads the topic. Set appendonly yes."
            )
        return risks


@contextmanager
def reaching_redis() -> Iterator[None]:
    try:
        yield
    except redis.exceptions.OutOfMemoryError as error:
        raise UnavailableError(
            "Redis is out of memory. Raise maxmemory, or free some with `pasa state drop`."
        ) from error
    except (redis.RedisError, OSError) as error:
        raise UnavailableError(
            f"Redis is unavailable ({logs.redact(str(error)).rstrip('.')}). "
            "Check that it runs and that --redis is right."
        ) from error
