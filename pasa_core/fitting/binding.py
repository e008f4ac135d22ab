"""Settle what a formula leaves to the data: `.`, text columns and a text outcome."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pasa_core.data.columns import wanted_kinds
from pasa_core.data.frames import FrameColumns
from pasa_core.data.levels import ordered_levels, sorted_levels
from pasa_core.errors import DataError, FormulaError
from pasa_core.files import Table
from pasa_core.formula import parse_formula
from pasa_core.formula.syntax import fill_dot, quote
from pasa_core.model import Model


def spell_out(formula: str, table: Table, weights: str | None) -> str:
    if not isinstance(formula, str) or fill_dot(formula, []) == formula:
        return formula
    return fill_dot(formula, [name for name in table.complete_names() if name != str(weights)])


def bind(model: Model, table: Table, also: Sequence[str] = ()) -> Model:
    """The model with the table's text columns made categorical. `also` are further terms."""
    for caution in model.cautions:
        raise FormulaError(caution)
    model.check_outside_kafka()
    text = " + ".join([model.formula, *also])
    formula = parse_formula(text)
    bare = [factor.column for factor in formula.numeric if factor.column is not None]
    kinds = table.kinds(list(dict.fromkeys([*wanted_kinds(model.fields), *bare])))
    categorical = [name for name in bare if kinds[name] != "number"]
    model = replace(model, categorical=list(dict.fromkeys([*model.categorical, *categorical])))
    factors = parse_formula(text, tuple(model.categorical)).categorical
    declared = {f.column: table.declared_levels(f.column) for f in factors if f.column}
    orders = {name: order for name, order in declared.items() if order != sorted_levels(order)}
    model = replace(model, level_order={**orders, **model.level_order})
    outcome = formula.outcome.column
    if outcome is None or kinds[outcome] != "text" or model.outcome_levels:
        return model
    if not model.binary:
        raise DataError(
            f"The outcome {outcome} holds text, which the {model.family} family cannot fit. "
            "For two values use the binomial family; otherwise mark its words as missing with --na."
        )
    return replace(model, outcome_levels=_two_values(table, outcome))


def _two_values(table: Table, name: str) -> list[str]:
    seen: set[str] = set()
    for frame in table.batches({name: "text"}):
        codes, levels, _ = FrameColumns(frame).labels(name)
        seen |= {levels[code] for code in np.flatnonzero(np.bincount(codes))} - {""}
        if len(seen) > 2:
            break
    values = ordered_levels(seen, table.declared_levels(name))
    if len(values) != 2:
        shown = ", ".join(map(repr, values[:5])) or "none"
        raise DataError(
            f"A binomial outcome in text needs exactly two values, and {name} has these: {shown}. "
            f"Mark some as missing with --na, or write I({quote(name)} == 'value') ~ ..."
        )
    return values
