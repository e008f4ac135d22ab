"""Reaching an object store or a web server, and saying what went wrong without its secrets."""

import base64
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from pasa_core.errors import DataError
from pasa_core.files.extras import optional
from pasa_core.files.storage.file_names import unescaped

_RETRIES = {"max_retries": 6, "retry_timeout": timedelta(minutes=2)}
_TIMEOUT = timedelta(minutes=5)  # for one request, which may be a whole row group
# botocore renews temporary credentials at the latest when they have this long left.
_KEYS_KEPT_FOR = timedelta(minutes=10)
_ADVICE = {
    "s3": "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, AWS_REGION, and "
    "AWS_ENDPOINT_URL. For a public bucket, set AWS_SKIP_SIGNATURE=true.",
    "gs": "Check GOOGLE_APPLICATION_CREDENTIALS.",
    "az": "Check AZURE_STORAGE_ACCOUNT_NAME, and AZURE_STORAGE_ACCOUNT_KEY or another login.",
    "http": "Check the address, and that any signature in it has not expired.",
}
SERVICES = {
    **dict.fromkeys(("s3", "s3a"), "s3"),
    "gs": "gs",
    **dict.fromkeys(("az", "abfs", "abfss"), "az"),
    **dict.fromkeys(("http", "https"), "http"),
}
_CAUSES = {
    "FileNotFoundError": "it does not exist",
    "NotFoundError": "it does not exist",
    "PermissionDeniedError": "access is denied",
    "UnauthenticatedError": "the credentials are refused",
    "PreconditionError": "it changed while it was being read",
}
_PHRASES = re.compile(
    r"(?<=<Code>)\w+(?=</Code>)|(?<=status code: )[0-9]{3}[ A-Za-z]*|Connection refused"
    r"|dns error|timed out|invalid peer certificate|incorrectly configured region"
)


def without_secrets(url: str) -> str:
    """A URL without its password or query. Azure's container@account and a glob's ? are kept."""
    scheme, _, rest = url.partition("://")
    if scheme.lower().startswith("http"):
        rest = re.sub(r"^[^/?#]*@", "", rest)
    rest = re.sub(r"^[^/]*:(?![0-9]+(?:/|$)).*@", "", rest)
    query = r"[?#].*" if scheme.lower().startswith("http") else r"\?[^/]*=.*"
    return f"{scheme}://{re.sub(query, '', rest)}"


def open_store(root: str, service: str, label: str) -> Any:
    """An obstore store for a bucket or an address. Credentials come from the environment."""
    stores = optional("obstore.store", "cloud", label)
    settings: dict[str, Any] = {"retry_config": _RETRIES}
    client: dict[str, Any] = {"timeout": _TIMEOUT}
    with explained(service, label):
        if service == "http":
            client["allow_http"] = root.lower().startswith("http:")
            if login := re.match(r"\w+://([^/?#]*)@", root):
                token = base64.b64encode(unescaped(login[1]).encode()).decode()
                client["default_headers"] = {"Authorization": f"Basic {token}"}
                root = root.replace(f"{login[1]}@", "", 1)
            return stores.HTTPStore(root, client_options=client, **settings)
        if service == "s3":
            settings |= _aws_profile(label)
            names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
            endpoint = next(filter(None, map(os.environ.get, names)), settings.get("endpoint", ""))
            if endpoint:
                settings["endpoint"] = endpoint
                client["allow_http"] = endpoint.startswith("http:")
        return stores.from_url(root, client_options=client, **settings)


def _aws_profile(label: str) -> dict[str, Any]:
    """What ~/.aws adds to the variables. obstore reads those and a machine's role, but no file."""
    given = {name for name, value in os.environ.items() if value}
    files = {"AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"}
    if not given & files and not Path("~/.aws").expanduser().is_dir():
        return {}
    session = optional("botocore.session", "cloud", label).Session()
    needs_credentials = not given & {"AWS_ACCESS_KEY_ID", "AWS_SKIP_SIGNATURE"}
    if not needs_credentials and (session.profile or "default") not in session.available_profiles:
        return {}
    profile = session.get_scoped_config()
    settings: dict[str, Any] = {}
    # A profile may name another company's server, whose keys must not go to Amazon's.
    services = session.full_config.get("services", {}).get(profile.get("services"), {})
    endpoint = services.get("s3", {}).get("endpoint_url") or profile.get("endpoint_url")
    if endpoint and not session.get_config_variable("ignore_configured_endpoint_urls"):
        settings["endpoint"] = endpoint
    if "region" in profile and not given & {"AWS_REGION", "AWS_DEFAULT_REGION"}:
        settings["region"] = profile["region"]
    if needs_credentials:
        credentials = session.get_credentials()
        if credentials is None:
            raise DataError(f"{label} cannot be read: no credentials are found. {_ADVICE['s3']}")
        settings["credential_provider"] = partial(_current_keys, credentials)
    return settings


def _current_keys(credentials: Any) -> dict[str, Any]:
    """botocore's credentials as obstore takes them, with the time by which it must ask again."""
    keys = credentials.get_frozen_credentials()  # This renews temporary ones that are near the end.
    is_temporary = hasattr(credentials, "refresh_needed")
    ends_soon = is_temporary and credentials.refresh_needed(_KEYS_KEPT_FOR.total_seconds())
    return {
        "access_key_id": keys.access_key,
        "secret_access_key": keys.secret_key,
        "token": keys.token,
        "expires_at": datetime.now(UTC) + (timedelta(0) if ends_soon else _KEYS_KEPT_FOR),
    }


@contextmanager
def explained(service: str, label: str) -> Iterator[None]:
    """Turn a failed request into a `DataError` with advice.

    The libraries' messages quote addresses and signatures, so only known phrases are kept.
    """
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        cause = _CAUSES.get(type(error).__name__, "the request failed")
        phrases = ", ".join(dict.fromkeys(_PHRASES.findall(str(error)))) or type(error).__name__
        advice = "Fit a copy." if "changed" in cause else _ADVICE[service]
        raise DataError(f"{label} cannot be read: {cause} ({phrases}). {advice}") from None
