"""What to fit: `Model`, and the declarations of its settings.

settings.py declares every setting, and is the place to add one. model.py works out what follows
from the settings, and checks that they fit together.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Model"]

if TYPE_CHECKING:
    from pasa_core.model.model import Model
else:

    def __getattr__(name: str) -> object:
        # `Model` needs NumPy, and `pasa --help` reads the declarations without loading that.
        if name == "Model":
            return import_module("pasa_core.model.model").Model
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
