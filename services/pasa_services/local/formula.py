"""A formula from the command line, as the one model of a `pasa run`."""

from typing import Any

from pasa_core.data.layout import Layout
from pasa_core.model import Model
from pasa_services.errors import SettingsError
from pasa_services.models_file import check_name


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
