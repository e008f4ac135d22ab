"""Settle what a formula leaves to the data: `.`, text columns and a text outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pasa_core.data.columns import wanted_kinds
from pasa_core.data.levels import ordered_levels, sorted_levels, truth_of
from pasa_core.errors import DataError, FormulaError
from pasa_core.files import Table
from pasa_core.fitting.survey import Survey
from pasa_core.formula import parse_formula
from pasa_core.formula.syntax import fill_dot, quote, with_columns_for_constants
from pasa_core.model import Model


def spell_out(formula: str, table: Table, settings: Mapping[str, object]) -> str:
    """`.` stands for the columns that are neither the outcome, the weights, cluster nor time."""
    if not isinstance(formula, str) or fill_dot(formula, []) == formula:
        return formula
    taken = [
        str(settings.get(key))
        for key in ("weights", "cluster", "time")
        if settings.get(key) is not None
    ]
    return fill_dot(formula, [name for name in table.complete_names() if name not in taken])


def bind(model: Model, survey: Survey, also: Sequence[str] = ()) -> Model:
    """The model with the table's text columns made categorical. `also` are further terms."""
    table = survey.table
    texts = {key: text for key in ("formula", "where") if (text := getattr(model, key))}
    own: dict[str, Any] = {k: with_columns_for_constants(v, table.names) for k, v in texts.items()}
    model = replace(model, **own)
    for caution in model.cautions:
        raise FormulaError(caution)
    text = " + ".join([model.formula, *also])
    replace(model, formula=text).check_outside_kafka()
    formula = parse_formula(text)
    bare = [factor.column for factor in formula.numeric if factor.column is not None]
    kinds = table.kinds(list(dict.fromkeys([*wanted_kinds(model.fields), *bare])))
    categorical = [name for name in bare if kinds[name] != "number"]
    model = replace(model, categorical=list(dict.fromkeys([*model.categorical, *categorical])))
    factors = parse_formula(text, tuple(model.categorical)).categorical
    ordered = [f for f in factors if f.column or f.node.is_call("interaction")]
    names = [read.name for factor in ordered for read in factor.reads if read.kind == "level"]
    declared = {name: survey.declared_levels(name) for name in names}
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
    return replace(model, outcome_levels=_outcome_levels(model, survey, outcome))


def _outcome_levels(model: Model, survey: Survey, name: str) -> list[str]:
    """Failure and success. None are needed for yes and no in several spellings."""
    seen, declared = survey.outcomes(model, name), survey.declared_levels(name)
    values = ordered_levels(seen, declared)
    if not seen and (model.where or model.since):
        return []  # The fit then says that the rows were filtered.
    truths = set(map(truth_of, seen))
    respelled = len(seen) > min(2, len({value.lower() for value in seen}))
    if respelled and None not in truths:
        return []
    if truths == {0, 1} and declared == sorted_levels(declared):  # That order is nobody's choice.
        values.sort(key=lambda value: truth_of(value) or 0)
    if len(values) != 2:
        shown = ", ".join(map(repr, values[:5])) or "none"
        raise DataError(
            f"A binomial outcome in text needs exactly two values, and {name} has these: {shown}. "
            f"Mark some as missing with --na, or write I({quote(name)} == 'value') ~ ..."
        )
    return values
