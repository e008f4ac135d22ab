"""The terms in which settings.py declares a setting: its group, its flag and its fingerprint."""

import csv
from collections.abc import Callable, Mapping
from dataclasses import MISSING, field
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple, TypeVar

from pasa_core.errors import ModelError
from pasa_core.model.checks import SettingCheck

T = TypeVar("T")

# The default of a setting that must be given.
REQUIRED: Any = MISSING


class SettingGroup(StrEnum):
    """A setting's heading in `--help` and in the manual."""

    MODEL = "The model"
    INFERENCE = "Standard errors and effects"
    ROWS = "Which records are used"
    LEVELS = "Categories"
    TIMES = "Times and windows"
    ACCURACY = "Accuracy and speed"


class InFingerprint(Enum):
    """Where in the fingerprint a setting is."""

    NOWHERE = auto()
    FIXED_PART = auto()
    OWN_ENTRY = auto()
    ANOTHER_ENTRY = auto()


class Shaping(NamedTuple):
    """Whether and how a setting shapes a model's state, and so its fingerprint."""

    place: InFingerprint
    # For the manual, if the setting shapes the state of only some models: "with `cluster`".
    when: str = ""
    # Works out the entry from the `Model`. Without it, the entry is the setting's value.
    entry: Callable[[Any], object] | None = None
    # The entry's stored key, if that is not the setting's name.
    key: str | None = None

    @property
    def shapes_state(self) -> bool:
        return self.place is not InFingerprint.NOWHERE


# The setting changes only what is reported from the state.
NEVER = Shaping(InFingerprint.NOWHERE)
# The setting's value enters the fingerprint unless it is the default. Most new settings that
# shape the state need no more than this.
IF_SET = Shaping(InFingerprint.OWN_ENTRY)
# The setting is in every fingerprint, set or not. No new setting can be: see fingerprint.py.
ALWAYS = Shaping(InFingerprint.FIXED_PART)


def if_set_as(entry: Callable[[Any], object], when: str = "", key: str | None = None) -> Shaping:
    """Like `IF_SET`, but the fingerprint gets what the setting means, and not how it is written.

    `entry` takes the `Model`. It gives None if the setting is unset or has nothing to act on.
    """
    return Shaping(InFingerprint.OWN_ENTRY, when, entry, key)


def through_another(when: str = "") -> Shaping:
    """For a setting that is a part of another setting's entry in the fingerprint."""
    return Shaping(InFingerprint.ANOTHER_ENTRY, when)


class FlagForm(NamedTuple):
    """How a flag is written, if that differs from the setting's value."""

    # What `--help` shows after the flag, such as COLUMN=LOW:HIGH.
    placeholder: str
    # Makes the value from the flag's text, or from the list of texts of a repeatable flag.
    read: Callable[[Any], object]
    repeatable: bool = False


def split_at_commas(text: str) -> list[str]:
    """The names in `a,b,c`. It is read as CSV, so a name in double quotes may hold a comma."""
    line = text.replace("\n", " ").replace("\r", " ")
    return next(csv.reader([line], skipinitialspace=True))


def repeated(placeholder: str) -> FlagForm:
    """For a list: the flag is given once for each item."""
    return FlagForm(placeholder, list, repeatable=True)


def once_per_column(
    flag: str, placeholder: str, read_one: Callable[[str], tuple[str, object]]
) -> FlagForm:
    """For a table by column. `read_one` makes a column and its value from one use of the flag."""

    def read(texts: list[str]) -> dict[str, object]:
        table: dict[str, object] = {}
        for column, value in map(read_one, texts):
            if column in table and table[column] != value:
                raise ModelError(
                    f"{flag} was given more than once for {column}. Join them into one."
                )
            table[column] = value
        return table

    return FlagForm(placeholder, read, repeatable=True)


def plain_json(value: object) -> object:
    """The value with its tuples as lists, and its mappings as dicts."""
    if isinstance(value, Mapping):
        return {key: plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    return value


class Setting(NamedTuple):
    """What is declared of a setting, beside its name and type. `setting` explains each part."""

    default: Any
    help: str
    group: SettingGroup
    check: SettingCheck
    shapes_state: Shaping
    flag: FlagForm | None
    default_help: str | None
    to_json: Callable[[Any], object] | None


def setting(
    default: T,
    *,
    help: str,
    group: SettingGroup,
    check: SettingCheck,
    shapes_state: Shaping,
    flag: FlagForm | None = None,
    default_help: str | None = None,
    to_json: Callable[[Any], object] | None = plain_json,
) -> T:
    """Declare a setting, as a field of the dataclass `ModelSettings`.

    Args:
        default: The value if none is given, or `REQUIRED`.
        help: A sentence or two, for `--help` and the manual. Put code in backticks.
        group: The heading that it is listed under.
        check: One from checks.py. It is not applied to a default of None.
        shapes_state: `NEVER`, `IF_SET`, `if_set_as(...)` or `through_another(...)`.
        flag: Needed unless the setting is a string, a number or a bool.
        default_help: The default in words, if its value does not tell the whole story.
        to_json: Makes the value for `Model.to_dict`. None leaves it out of that and of `repr`.
    """
    declared = Setting(default, help, group, check, shapes_state, flag, default_help, to_json)
    options: dict[str, Any] = {"metadata": {"setting": declared}, "repr": to_json is not None}
    if isinstance(default, dict):
        options["default_factory"] = default.copy
    else:
        options["default"] = default
    declared_field: T = field(**options)
    return declared_field
