"""Libraries that only some formats need, imported when such a file is met."""

from importlib import import_module
from typing import Any

from pasa_core.errors import DataError


def optional(module: str, extra: str, label: str) -> Any:
    """Import a module, or say which `extra` to install in order to read the file `label`."""
    try:
        return import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {label} needs {module}, which is not installed: pip install 'pasa[{extra}]'."
        ) from None
