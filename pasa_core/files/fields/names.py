"""Matching the column a user names to one that the data has."""

import unicodedata
from collections.abc import Sequence

from pasa_core.errors import DataError, suggest


def fold(name: str) -> str:
    """The name without differences of letter case, Unicode form or spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def matches(name: str, names: Sequence[str]) -> list[str]:
    """The columns spelled exactly so, or else those that differ only as `fold` allows."""
    exact = [known for known in names if known == name]
    return exact or [known for known in names if fold(known) == fold(name)]


def resolve(name: str, names: Sequence[str], label: str) -> str:
    """The one column that `name` means."""
    found = matches(name, names)
    if not found:
        raise DataError(f"{label} has no column {name!r}. {suggest(name, names)}")
    if len(found) > 1:
        listed = ", ".join(map(repr, found))
        raise DataError(
            f"{label} has {len(found)} columns that {name!r} could mean: {listed}. Rename one."
        )
    return found[0]
