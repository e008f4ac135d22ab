"""Logging: plain or JSON, with secrets taken out."""

import json
import logging
import re
import sys
import time
from urllib.parse import unquote, unquote_plus, urlsplit

_secrets: set[str] = set()
_last_warned_at: dict[str, float] = {}


def keep_secret(value: str | None) -> None:
    """Keep this value out of every later log line and message."""
    if value:
        _secrets.add(value)


def keep_url_secret(url: str) -> None:
    """Keep a URL's password secret, wherever it stands and however it is spelled."""
    password = url.rpartition("@")[0].partition("://")[2].partition(":")[2]
    keep_secret(password)
    keep_secret(unquote(password))
    try:
        for value in re.findall(r"password=([^&]*)", urlsplit(url).query):
            keep_secret(value)
            keep_secret(unquote_plus(value))
    except ValueError:
        keep_secret(url)


def redact(text: str) -> str:
    """The text with stars for each secret. Longer ones go first, since one may hold another."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def warn_now_and_then(logger: logging.Logger, message: str) -> None:
    """Warn of a lasting fault, but at most once a minute for the same message."""
    now = time.monotonic()
    if now - _last_warned_at.get(message, -60.0) >= 60:
        if len(_last_warned_at) > 1000:
            _last_warned_at.clear()
        _last_warned_at[message] = now
        logger.warning("%s", message)


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record))


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created)),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": redact(record.getMessage()),
        }
        if record.exc_info:
            entry["exception"] = redact(self.formatException(record.exc_info))
        return json.dumps(entry)


def configure(as_json: bool) -> None:
    """Log to standard error: the services' own news, and only warnings from libraries."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        _JsonFormatter() if as_json else _PlainFormatter("%(asctime)s %(levelname)s %(message)s")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("pasa_services").setLevel(logging.INFO)
