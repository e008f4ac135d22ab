"""The hash of the settings that shape a model's state, which names that state in the store.

If a model's fingerprint changed in an upgrade, its checkpoints would be lost. So what is hashed is
a stored format. It has a fixed part, which every model has and which never grows, and then an entry
for each other setting that is set and shapes the state. The entries follow from the declarations.
"""

import hashlib
import json

from pasa_core.formula import Formula
from pasa_core.model.declaration import InFingerprint, plain_json
from pasa_core.model.settings import SETTINGS, ModelSettings

_HEX_DIGITS = 16


def fingerprint_of(model: ModelSettings, formula: Formula) -> str:
    """`formula` is the model's own, parsed."""
    hashed = _fixed_part(model, formula)
    if entries := _entries(model):
        hashed.append(entries)
    text = json.dumps(hashed, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_HEX_DIGITS]


def _fixed_part(model: ModelSettings, formula: Formula) -> list[object]:
    """The settings that are declared with `ALWAYS`."""
    return [
        formula.outcome.key,
        [[factor.key for factor in term] for term in formula.terms],
        formula.intercept,
        [offset.key for offset in formula.offsets],
        [model.family, model.link, float(model.theta or 0), float(model.power or 0)],
        [model.weights, model.outcome_levels, model.to_dict()["bounds"], model.robust],
        [model.estimator, model.batch_size, model.sample_size],
        None if model.anchor is None else model.anchor.to_dict(),
    ]


def _entries(model: ModelSettings) -> dict[str, object]:
    """The settings that are declared with `IF_SET` or `if_set_as`, and are set."""
    entries = {}
    for name, declared in SETTINGS.items():
        shaping = declared.shapes_state
        if shaping.place is not InFingerprint.OWN_ENTRY:
            continue
        key = shaping.key or name
        if shaping.entry is None:
            value = model.to_dict()[name]
            if value != plain_json(declared.default):
                entries[key] = value
        elif (entry := shaping.entry(model)) is not None:
            entries[key] = entry
    return entries
