"""The predict route's work: a bounded body in, predictions out."""

from typing import Any

from fastapi import HTTPException, Request

from pasa_core.basics.json_text import TooDeepError, parse_json
from pasa_core.data.columns import record_columns
from pasa_core.errors import PasaError
from pasa_core.results.fields import predict_columns
from pasa_core.results.result import Result
from pasa_services.records.message import MAX_MESSAGE_BYTES

MAX_RECORDS = 10_000

BODY_SCHEMA = {
    "requestBody": {
        "required": True,
        "description": 'One record, an array of records, or {"records": [...]}.',
        "content": {"application/json": {"schema": {}, "example": [{"hour": 5, "origin": "EWR"}]}},
    }
}


async def read_body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_MESSAGE_BYTES:
            raise HTTPException(
                413, f"The body is over {MAX_MESSAGE_BYTES:,} bytes. Send it in parts."
            )
    return bytes(body)


def _records(body: bytes) -> list[dict[str, Any]]:
    try:
        content = parse_json(body)
    except TooDeepError as error:
        raise HTTPException(422, f"{error} Send only the fields that the model reads.") from None
    except ValueError:
        content = None
    if isinstance(content, dict):
        content = content["records"] if isinstance(content.get("records"), list) else [content]
    if not isinstance(content, list) or not all(isinstance(record, dict) for record in content):
        raise HTTPException(422, 'Send JSON: one record, an array of them, or {"records": [...]}.')
    if len(content) > MAX_RECORDS:
        raise HTTPException(413, f"There are over {MAX_RECORDS:,} records. Send them in parts.")
    return content


def predict(result: Result, body: bytes, level: float | None) -> dict[str, Any]:
    records = _records(body)
    if not result.coefficients:
        raise HTTPException(409, f"The model has no estimate yet. {result.warnings[0]}")
    try:
        found = (
            predict_columns(result, record_columns(records), level).to_records() if records else []
        )
    except PasaError as error:
        raise HTTPException(422, str(error)) from error
    return {"n": result.n, "level": level or result.model.level, "predictions": found}
