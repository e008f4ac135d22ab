"""A number for each row of a file, kept on disk so that memory stays level."""

from contextlib import ExitStack
from tempfile import TemporaryFile

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.errors import DataError


class Scratch:
    """A temporary file of numbers, which lasts until `cleanup` closes."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._file = cleanup.enter_context(TemporaryFile())  # noqa: SIM115

    def append(self, values: Floats) -> None:
        try:
            self._file.write(np.ascontiguousarray(values, np.float64).data)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot write a temporary file: {error.strerror}. Set TMPDIR to a larger disk."
            ) from error

    def values(self) -> Floats:
        """All the numbers so far, mapped from the file."""
        return np.asarray(np.memmap(self._file, np.float64)) if self._file.tell() else np.zeros(0)
