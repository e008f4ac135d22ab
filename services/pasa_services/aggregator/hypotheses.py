"""The test route's work: hypotheses in, a Wald test out."""

from dataclasses import asdict
from typing import Any

from fastapi import HTTPException

from pasa_core.basics.json_text import parse_json
from pasa_core.errors import PasaError
from pasa_core.results.result import Result

BODY_SCHEMA = {
    "requestBody": {
        "required": True,
        "description": 'One hypothesis, an array of them, or {"hypotheses": ...}.',
        "content": {"application/json": {"schema": {}, "example": {"hypotheses": ["hour = 0"]}}},
    }
}


def judge(result: Result, body: bytes) -> dict[str, Any]:
    try:
        content = parse_json(body)
    except ValueError:
        content = None
    hypotheses = content.get("hypotheses") if isinstance(content, dict) else content
    if not isinstance(hypotheses, str | list):
        raise HTTPException(422, 'Send JSON such as {"hypotheses": ["a = b", "c = 0"]}.')
    if not result.coefficients:
        raise HTTPException(409, f"The model has no estimate yet. {result.warnings[0]}")
    try:
        return {"n": result.n, "level": result.model.level, **asdict(result.test(hypotheses))}
    except PasaError as error:
        raise HTTPException(422, str(error)) from error
