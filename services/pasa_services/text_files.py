"""Read a small settings file, however an editor saved it."""

import codecs
from pathlib import Path

from pasa_services.errors import SettingsError


def read_text(path: Path) -> str:
    """The file's text with plain newlines. It may be UTF-8, or start with a byte order mark."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = None
    # UTF-16 without its byte order mark decodes as UTF-8, but is full of zeros.
    if text is None or "\0" in text:
        raise SettingsError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
