"""Compressed files and zips of one file, told by their first bytes."""

import bz2
import gzip
import lzma
import re
import sys
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import PurePosixPath
from typing import IO, cast

from pasa_core.errors import DataError
from pasa_core.files.extras import optional
from pasa_core.files.storage.file_names import has_data_suffix

ZIP_MAGIC = b"PK\x03\x04"
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh[1-9](?:1AY|\x17rE))|(?P<xz>\xfd7zXZ)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"  # pzstd starts with a frame to skip.
)
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"


def unpacked(raw: IO[bytes], label: str, stack: ExitStack) -> IO[bytes]:
    """The content of a seekable stream, or the stream itself. A workbook stays a zip."""
    stream = raw
    if _start(stream).startswith(ZIP_MAGIC):
        archive = stack.enter_context(zipfile.ZipFile(raw))
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            raw.seek(0)
            return raw
        stream = stack.enter_context(archive.open(_only_member(archive, label)))
    if not (magic := _MAGIC.match(_start(stream))):
        return stream
    codecs = {"gzip": gzip, "bz2": bz2, "xz": lzma}
    codec = codecs.get(str(magic.lastgroup)) or optional(_ZSTD, "zstd", label)
    return cast(IO[bytes], stack.enter_context(codec.open(stream)))


def is_damage(error: Exception) -> bool:
    """Whether the error says that packed bytes are not what they should be."""
    is_bz2 = type(error) is OSError and error.errno is None
    usual = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, lzma.LZMAError)
    return is_bz2 or isinstance(error, usual) or type(error).__name__ == "ZstdError"


def _only_member(archive: zipfile.ZipFile, label: str) -> str:
    """The name of the one data file in a zip."""
    names = [name for name in archive.namelist() if not name.endswith("/")]
    files = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    members = list(filter(has_data_suffix, files)) or files
    if len(members) != 1:
        raise DataError(
            f"{label} holds {len(members)} data files, and only a zip of one can be read. "
            "Unzip it and name the folder."
        )
    if archive.getinfo(members[0]).flag_bits & 1:
        raise DataError(f"{label} has a password. Unzip it first.")
    return members[0]


def _start(stream: IO[bytes]) -> bytes:
    start = stream.read(8)
    stream.seek(0)
    return start
