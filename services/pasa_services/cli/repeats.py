"""A flag that takes one value, given twice. The parser alone would silently keep the last."""

import logging
from copy import copy
from typing import Any

from typer.core import TyperCommand, TyperOption

from pasa_services import logs
from pasa_services.errors import SettingsError

log = logging.getLogger(__name__)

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
    """A command that never passes over a repeated flag in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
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
        """Those with differing values, found by parsing as if every flag could be repeated."""
        lenient = copy(self)
        lenient.params = [copy(param) for param in self.params]
        options = [param for param in lenient.params if isinstance(param, TyperOption)]
        single = [option for option in options if not (option.multiple or option.is_flag)]
        for option in single:
            option.multiple = True
        values, _, _ = lenient.make_parser(ctx).parse_args(list(args))
        return [each.opts[0] for each in single if len(set(values.get(str(each.name), ()))) > 1]
