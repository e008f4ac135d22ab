"""Objects, prefixes and globs in an object store, and files on the web."""

import re
from contextlib import ExitStack
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from typing import IO, Any, cast

from pasa_core.errors import DataError
from pasa_core.files.storage.data_file import DataFile, spool
from pasa_core.files.storage.file_names import is_marker, table_files
from pasa_core.files.storage.ranges import SHORTEST_RANGE, RangedFile
from pasa_core.files.storage.stores import SERVICES, explained, open_store, without_secrets

_WILDCARD = re.compile(r"[*?[]")
_Meta = dict[str, Any]  # obstore's record of an object: its path, size and e_tag


def locate_remote(url: str, notes: list[str], cleanup: ExitStack) -> list[DataFile]:
    label = without_secrets(url)
    scheme, _, rest = url.partition("://")
    if (service := SERVICES.get(scheme.lower())) is None:
        raise DataError(f"{label} is a URL of an unknown kind. Use s3, gs, az or https.")
    if service == "http":
        return [_web_file(url, label, cleanup)]
    if label != url:
        raise DataError(f"{label} is given with credentials in it. Put them in the environment.")
    bucket, _, key = rest.partition("/")
    root = f"{scheme.lower()}://{bucket}"
    store = _Store(open_store(root, service, label), service)
    with explained(service, label):
        found = _objects(store.client, key, label, notes)
    return [store.file(meta, f"{root}/{meta['path']}") for meta in found]


class _Store:
    def __init__(self, client: Any, service: str) -> None:
        self.client, self._service = client, service
        # Opening a file looks at its start and its end several times.
        self._fetch_short = lru_cache(64)(self._fetch_range)

    def file(self, meta: _Meta, label: str) -> DataFile:
        tag = meta["e_tag"] or ""
        fetch = partial(self._fetch, meta["path"], "" if tag.startswith("W/") else tag, label)
        size = meta["size"]
        return DataFile(label, size, lambda: cast(IO[bytes], RangedFile(fetch, size)))

    def _fetch(self, path: str, tag: str, label: str, start: int, end: int) -> bytes:
        fetch = self._fetch_short if end - start <= SHORTEST_RANGE else self._fetch_range
        with explained(self._service, label):
            return fetch(path, tag, start, end)

    def _fetch_range(self, path: str, tag: str, start: int, end: int) -> bytes:
        # The tag keeps the ranges of two versions from being joined.
        options = {"range": (start, end), **({"if_match": tag} if tag else {})}
        return bytes(self.client.get(path, options=options).bytes())


def _web_file(url: str, label: str, cleanup: ExitStack) -> DataFile:
    if "*" in label:
        raise DataError(f"{label} is a pattern, and a web server lists no files. Name each one.")
    store = _Store(open_store(url, "http", label), "http")
    with explained("http", label):
        try:
            # Not HEAD, which an address that is signed for GET does not allow.
            meta = store.client.get("", options={"range": (0, 1)}).meta
        except Exception as error:
            if not re.search(r"(?i)range|non-partial", str(error).replace(url, "")):
                raise
            parts = map(bytes, store.client.get("").stream())
            return DataFile.at(spool(parts, label, cleanup), label)
    return store.file({**meta, "path": ""}, label)


def _objects(client: Any, key: str, label: str, notes: list[str]) -> list[_Meta]:
    steps = key.strip("/").split("/")
    if _WILDCARD.search(key):
        fixed = next(k for k, step in enumerate(steps) if _WILDCARD.search(step))
        listed = _listing(client, "/".join(steps[:fixed]))
        names = [key] if key in listed else _matching(list(listed), steps, label, notes)
        return [listed[name] for name in names]
    if key and not key.endswith("/"):
        try:
            if (meta := client.head(key))["size"]:  # An empty object may only mark a folder.
                return [meta]
        except Exception as error:
            # A right to read under a prefix says nothing of the object with the prefix's name.
            if not re.search("NotFound|PermissionDenied", type(error).__name__):
                raise
    if not (listed := _listing(client, prefix := "/".join(steps))):
        raise DataError(f"{label} does not exist, or is empty.")
    return [listed[name] for name in _under(list(listed), prefix, label, notes)]


def _listing(client: Any, prefix: str) -> dict[str, _Meta]:
    """Without empty objects, which mark folders and hold no rows."""
    return {meta["path"]: meta for page in client.list(prefix) for meta in page if meta["size"]}


def _under(names: list[str], prefix: str, label: str, notes: list[str]) -> list[str]:
    start = prefix and f"{prefix}/"
    inside = [name.removeprefix(start) for name in names if name.startswith(start)]
    return [start + name for name in table_files(inside, label, notes)]


def _matching(names: list[str], pattern: list[str], label: str, notes: list[str]) -> list[str]:
    """As on disk, a folder that matches counts if it is a key=value one, or if no file matches."""
    files = [name for name in names if _matches(name.split("/"), pattern)]
    files = sorted(name for name in files if not is_marker(name))
    below: dict[str, list[str]] = {}
    for name in sorted(set(names) - set(files)) if "**" not in pattern else ():
        steps = name.split("/")[:-1][: len(pattern)]
        if _matches(steps, pattern) and (not files or "=" in steps[-1]):
            below.setdefault("/".join(steps), []).append(name)
    for folder in (folder for folder in below if not is_marker(folder)):
        files += _under(below[folder], folder, label, notes)
    if not files:
        raise DataError(f"No file matches {label}.")
    return list(dict.fromkeys(files))


def _matches(steps: list[str], pattern: list[str]) -> bool:
    if not steps or not pattern:
        return not steps and pattern in ([], ["**"])
    is_hidden = steps[0].startswith(".") or steps[0] == "_temporary"
    shown = not is_hidden or pattern[0][:1] == steps[0][0]
    if pattern[0] == "**":
        return _matches(steps, pattern[1:]) or (shown and _matches(steps[1:], pattern))
    return shown and fnmatchcase(steps[0], pattern[0]) and _matches(steps[1:], pattern[1:])
