"""Objects, prefixes and globs in an object store, and files on the web."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from typing import IO, Any, cast

from pasa_core.errors import DataError
from pasa_core.files.storage.data_file import DataFile, spool
from pasa_core.files.storage.file_names import is_marker, table_files
from pasa_core.files.storage.stores import SERVICES, explained, open_store, without_secrets
from pasa_core.files.storage.table_logs import LocatedFile, refuse_logged_tables_within

_WILDCARD = re.compile(r"[*?[]")
_NOT_ALLOWED = re.compile(r"PermissionDenied|Unauthenticated|status code: 40[13]")
_Meta = dict[str, Any]  # obstore's record of an object: its path, size and e_tag

# A look at a header or a footer fetches little. Reading on doubles the range, to repay the trip.
_SHORTEST_RANGE = 1 << 19
_LONGEST_RANGE = 1 << 24


def locate_remote(url: str, notes: list[str], cleanup: ExitStack) -> list[LocatedFile]:
    """The files that a URL stands for."""
    label = without_secrets(url)
    scheme, _, rest = url.partition("://")
    if (service := SERVICES.get(scheme.lower())) is None:
        raise DataError(f"{label} is a URL of an unknown kind. Use s3, gs, az or https.")
    if service == "http":
        return [LocatedFile(_web_file(url, label, cleanup))]
    if label != url:
        raise DataError(f"{label} is given with credentials in it. Put them in the environment.")
    bucket, _, key = rest.partition("/")
    root = f"{scheme.lower()}://{bucket}"
    store = _Bucket(open_store(root, service, label), service, root)
    with explained(service, label):
        objects = _objects(store, key, label, notes)
    files = map(store.object, objects)
    return [LocatedFile(file, file.label, store.files_in) for file in files]


class _RemoteStorage:
    """A web server or an object store, whose files are fetched by ranges of bytes."""

    def __init__(self, client: Any, service: str) -> None:
        self.client = client
        self._service = service
        # Opening a file looks at its start and its end several times.
        self._fetch_short = lru_cache(64)(self._fetch_range)

    def file(self, meta: _Meta, label: str) -> DataFile:
        tag = meta["e_tag"] or ""
        fetch = partial(self._fetch, meta["path"], "" if tag.startswith("W/") else tag, label)
        size = meta["size"]
        return DataFile(label, size, lambda: cast(IO[bytes], RangedFile(fetch, size)))

    def _fetch(self, path: str, tag: str, label: str, start: int, end: int) -> bytes:
        fetch = self._fetch_short if end - start <= _SHORTEST_RANGE else self._fetch_range
        with explained(self._service, label):
            return fetch(path, tag, start, end)

    def _fetch_range(self, path: str, tag: str, start: int, end: int) -> bytes:
        # The tag keeps the ranges of two versions from being joined.
        options = {"range": (start, end), **({"if_match": tag} if tag else {})}
        return bytes(self.client.get(path, options=options).bytes())


class _Bucket(_RemoteStorage):
    """A store whose objects can be listed."""

    def __init__(self, client: Any, service: str, root: str) -> None:
        super().__init__(client, service)
        self._root = root
        self._listed_prefix: str | None = None
        self._listed_by_folder: dict[str, list[_Meta]] = {}

    def object(self, meta: _Meta) -> DataFile:
        return self.file(meta, f"{self._root}/{meta['path']}")

    def listing(self, prefix: str) -> dict[str, _Meta]:
        """Every object under a prefix. Empty ones are left out: they only mark folders."""
        objects = {meta["path"]: meta for meta in self._list(prefix) if meta["size"]}
        self._listed_prefix = f"{prefix}/" if prefix else ""
        self._listed_by_folder = {}
        for path, meta in objects.items():
            self._listed_by_folder.setdefault(path.rpartition("/")[0], []).append(meta)
        return objects

    def files_in(self, folder: str) -> Iterator[DataFile]:
        """The objects in a folder. One that lies within the last listing costs no request."""
        prefix = folder.removeprefix(f"{self._root}/")
        if self._listed_prefix is not None and prefix.startswith(self._listed_prefix):
            yield from map(self.object, self._listed_by_folder.get(prefix, ()))
            return
        with explained(self._service, folder):
            try:
                yield from map(self.object, self._list(prefix))
            except Exception as error:
                # The right to read one prefix often comes with no right to list another.
                if not _NOT_ALLOWED.search(f"{type(error).__name__} {error}"):
                    raise

    def _list(self, prefix: str) -> Iterator[_Meta]:
        return (meta for page in self.client.list(prefix) for meta in page)


def _web_file(url: str, label: str, cleanup: ExitStack) -> DataFile:
    """A file on a web server. It is downloaded whole if the server gives no ranges."""
    if "*" in label:
        raise DataError(f"{label} is a pattern, and a web server lists no files. Name each one.")
    store = _RemoteStorage(open_store(url, "http", label), "http")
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


def _objects(bucket: _Bucket, key: str, label: str, notes: list[str]) -> list[_Meta]:
    """The objects that a key stands for, as a glob, as one object, or else as a prefix."""
    steps = key.strip("/").split("/")
    if _WILDCARD.search(key):
        fixed = next(k for k, step in enumerate(steps) if _WILDCARD.search(step))
        listed = bucket.listing("/".join(steps[:fixed]))
        names = [key] if key in listed else _matching(list(listed), steps, label, notes)
        return [listed[name] for name in names]
    if key and not key.endswith("/"):
        try:
            if (meta := bucket.client.head(key))["size"]:  # An empty object may only mark a folder.
                return [meta]
        except Exception as error:
            # A right to read under a prefix says nothing of the object with the prefix's name.
            if not re.search("NotFound|PermissionDenied", type(error).__name__):
                raise
    if not (listed := bucket.listing(prefix := "/".join(steps))):
        raise DataError(f"{label} does not exist, or is empty.")
    return [listed[name] for name in _under(list(listed), prefix, label, notes)]


def _under(names: list[str], prefix: str, label: str, notes: list[str]) -> list[str]:
    """The data files among the names that lie under a prefix."""
    start = f"{prefix}/" if prefix else ""
    inside = [name.removeprefix(start) for name in names if name.startswith(start)]
    refuse_logged_tables_within(inside, label)
    return [start + name for name in table_files(inside, label, notes)]


def _matching(names: list[str], pattern: list[str], label: str, notes: list[str]) -> list[str]:
    """The files that a glob matches.

    As on disk, a folder that matches counts if it is a key=value one, or if no file matches.
    """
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
    """Whether a path matches a glob, step by step. A wildcard matches no hidden name."""
    if not steps or not pattern:
        return not steps and pattern in ([], ["**"])
    is_hidden = steps[0].startswith(".") or steps[0] == "_temporary"
    shown = not is_hidden or pattern[0][:1] == steps[0][0]
    if pattern[0] == "**":
        return _matches(steps, pattern[1:]) or (shown and _matches(steps[1:], pattern))
    return shown and fnmatchcase(steps[0], pattern[0]) and _matches(steps[1:], pattern[1:])


class RangedFile(io.BufferedIOBase):
    """A seekable file whose bytes are fetched a range at a time. It keeps the last range."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._position = 0
        self._start = 0
        self._held = b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else min(start + size, self._size)
        if end <= start:
            return b""
        follows = self._start <= start <= self._start + len(self._held)
        data = self._held[start - self._start : end - self._start] if follows else b""
        if (rest := start + len(data)) < end:
            doubled = 2 * len(self._held) if follows else 0
            ahead = min(max(doubled, _SHORTEST_RANGE), _LONGEST_RANGE)
            self._held = self._fetch(rest, min(max(end, rest + ahead), self._size))
            self._start = rest
            data += self._held[: end - rest]
        self._position = end
        return data
