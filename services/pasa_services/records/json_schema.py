"""Messages under a JSON Schema. They are not validated: it only gives the units of times."""

from typing import Any

from pasa_core.json_text import parse_json
from pasa_core.native.scan_plans import ROOT, Nodes, Plan
from pasa_services.records.connect import plan_for, unit_named
from pasa_services.records.message import read_json
from pasa_services.records.plain import Item


class JsonSchema:
    has_indexes = False

    def __init__(self, text: str) -> None:
        try:
            self._times = _times(parse_json(text.encode()))
        except ValueError:
            self._times = {}

    def read(self, body: bytes) -> list[Item]:
        return read_json(body, self._times or None)

    def plan(self, prefix: bytes, body: bytes, nodes: Nodes) -> Plan:
        return plan_for(prefix, self._times, nodes, ROOT)


def _times(schema: Any) -> dict[str, Any]:
    """As a Connect schema, the fields whose title names one of Connect's types of time."""
    match schema:
        case {"title": title} if unit_named(title):
            return {"name": title}
        case {"properties": dict(properties)}:
            found = {key: _times(inner) for key, inner in properties.items()}
            fields = [{"field": key, **inner} for key, inner in found.items() if inner]
            return {"fields": fields} if fields else {}
        case {"oneOf": [{"type": "null"}, optional] | [optional, {"type": "null"}]}:
            return _times(optional)
    return {}
