"""A formula from the command line, and what to write when it fits none of a topic's records."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pasa_core.data.layout import Layout
from pasa_core.formula.syntax import quote
from pasa_core.model import Model
from pasa_services.errors import SettingsError
from pasa_services.local.snapshot import TopicSnapshot
from pasa_services.models_file import check_name
from pasa_services.records.decoder import Decoder
from pasa_services.records.metadata import is_metadata
from pasa_services.records.registry import Registry

_FIRST = 50  # offsets of each partition that are looked at
_PARTITIONS, _FIELDS = 4, 40  # the most that are looked at, and listed


def one_model(formula: str, settings: dict[str, Any]) -> dict[str, Model]:
    """It is named after its outcome, where that makes a name."""
    model = Model(formula, **settings)
    model.check_constants()
    Layout(model.parsed, [1] * len(model.parsed.categorical)).check_width()
    name = model.parsed.outcome.column or ""
    try:
        check_name(name)
    except SettingsError:
        name = "model"
    return {name: model}


def first_fields(topic: TopicSnapshot, registry: Registry | None) -> dict[str, str]:
    """Each field of the first records, and whether it holds a "number", "text" or neither."""
    decoder, kinds = Decoder([], registry, kernels=None), dict[str, str]()
    for partition in [k for k, span in enumerate(topic.spans) if span][:_PARTITIONS]:
        for messages in topic.batches(partition, _FIRST):
            for record in decoder.whole_records(messages):
                for name, value in _flattened(record):
                    if kinds.get(name) != "number":
                        kinds[name] = _kind(value) or kinds.get(name, "")
    return kinds


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _kind(value: Any) -> str:
    if isinstance(value, str):
        with suppress(ValueError):
            float(value)
            return "number"
        return "text"
    return "" if value is None or type(value) in (list, bytes) else "number"


def advice(model: Model, kinds: Mapping[str, str]) -> str:
    """Given `first_fields`. It is empty if the records could not be read as far as their fields."""
    if not kinds:
        return ""
    listed = [f"{name} ({kind})" if kind else name for name, kind in kinds.items()]
    more = f", and {len(listed) - _FIELDS} more" if len(listed) > _FIELDS else ""
    said = [f"The first records have these fields: {', '.join(listed[:_FIELDS])}{more}."]
    bare = {factor.column for factor in model.parsed.numeric}
    read = dict.fromkeys(name for name, _ in model.fields if not is_metadata(name))
    for name in read:
        found = name if name in kinds else _nearest(name, [k for k in kinds if k not in read])
        if found is None:
            said.append(f"None has {quote(name)}: write one of those in its place.")
        elif name in bare and kinds[found] == "text":
            said.append(f"Write C({quote(found)}) for {quote(name)}, since it holds text.")
        elif found != name:
            said.append(f"Write {quote(found)} for {quote(name)}.")
    outcome = model.parsed.outcome.column
    if outcome and kinds.get(outcome) == "text" and not model.outcome_levels:
        said.append(f"For two words in {quote(outcome)}, give --outcome-levels FAILURE,SUCCESS.")
    return " ".join(said)


def _nearest(name: str, fields: list[str]) -> str | None:
    """A field that is spelled much like it, or that has its name inside an object."""
    spellings = {field.rpartition(".")[2].casefold(): field for field in fields}
    spellings |= {field.casefold(): field for field in fields}
    close = difflib.get_close_matches(name.casefold(), spellings, 1)
    return spellings[close[0]] if close else None
