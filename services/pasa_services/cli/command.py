"""What every command adds to Typer's: headings in `--help`, and a check for repeated flags."""

import logging
from copy import copy
from enum import StrEnum
from typing import Any

from typer.core import TyperCommand, TyperOption

from pasa_core.model.declaration import SettingGroup
from pasa_services import logs
from pasa_services.errors import SettingsError

log = logging.getLogger(__name__)


class Heading(StrEnum):
    """The headings of `--help`, beside those of a model's settings."""

    SEARCH = "The search"
    SCORING = "Scoring"
    REPLAY = "The replay"
    EXPORT = "Instead of a replay"
    SERVER = "The dashboard and the API"
    OUTPUT = "Output"
    FILES = "Reading files (only needed if the guess is wrong)"
    KAFKA = "Kafka"
    PUBLISHING = "Publishing"
    STORE = "Where the state is kept"
    CHECKPOINTS = "Which checkpoints"
    MONITORING = "Metrics and logs"
    OTHER = "Other options"


# The most needed come first. A command moves the headings of its required flags to the front.
_HEADING_ORDER = (
    SettingGroup.MODEL,
    Heading.SEARCH,
    Heading.SCORING,
    Heading.REPLAY,
    Heading.EXPORT,
    Heading.SERVER,
    Heading.STORE,
    Heading.CHECKPOINTS,
    Heading.OUTPUT,
    *(group for group in SettingGroup if group not in (SettingGroup.MODEL, SettingGroup.ACCURACY)),
    Heading.PUBLISHING,
    Heading.FILES,
    Heading.KAFKA,
    Heading.MONITORING,
    SettingGroup.ACCURACY,
    Heading.OTHER,
)

# Whoever repeats one of these means both values, and would get an answer about other data. For
# any other flag the last value counts, since scripts override their usual flags in that way.
_REMEDIES = {
    "--topic": "One topic is read at a time, so run the command once for each.",
    "--where": "Join the tests with &, as in \"(kind == 'sale') & (price > 0)\".",
    "--cluster": "Choose the coarser field, or write a:b for each combination of two.",
    "--unique": "Write a:b for an id that is made of two fields.",
    "--weights": "Write I(a * b) for the product of two weights.",
    "--outcome-levels": "Give both levels at once, as FAILURE,SUCCESS.",
    "--columns": "Give all the names at once, as a,b,c.",
    "--sheet": "One sheet is read at a time.",
    "--key": "Records are keyed by one column.",
    "--model": "Leave it out to export every model, or export each to a file of its own.",
    "--partition": "Run the command once for each partition.",
}


class Command(TyperCommand):
    """A command that groups its flags in `--help`, and never ignores a repeated flag in silence."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the flags under their headings, which Typer only does when it draws boxes."""
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADING_ORDER}
        arguments = []
        first_headings = []
        for param in self.get_params(ctx):
            help_line = param.get_help_record(ctx)
            if help_line is None:
                continue
            if not isinstance(param, TyperOption):
                arguments.append(help_line)
                continue
            heading = param.rich_help_panel or Heading.OTHER
            sections[heading].append(help_line)
            if param.required:
                first_headings.append(heading)
        required = {heading: sections[heading] for heading in first_headings}
        for heading, help_lines in ({"Arguments": arguments} | required | sections).items():
            if help_lines:
                with formatter.section(heading):
                    formatter.write_dl(help_lines)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse or warn of a repeated flag, of which the parser would keep the last value."""
        repeated = self._repeated_flags(ctx, args)
        rest = super().parse_args(ctx, args)
        for flag in repeated:
            if flag in _REMEDIES:
                raise SettingsError(f"{flag} was given more than once. {_REMEDIES[flag]}")
        if repeated:
            logs.configure(as_json=bool(ctx.params.get("log_json")))
        for flag in repeated:
            log.warning("%s was given more than once, and only the last counts.", flag)
        return rest

    def _repeated_flags(self, ctx: Any, args: list[str]) -> list[str]:
        """The flags that take one value, and were given several different ones.

        They are found by parsing the arguments as if every flag could be repeated.
        """
        lenient = copy(self)
        lenient.params = [copy(param) for param in self.params]
        options = [param for param in lenient.params if isinstance(param, TyperOption)]
        single = [option for option in options if not (option.multiple or option.is_flag)]
        for option in single:
            option.multiple = True
        values, _, _ = lenient.make_parser(ctx).parse_args(list(args))
        return [
            option.opts[0] for option in single if len(set(values.get(str(option.name), ()))) > 1
        ]
