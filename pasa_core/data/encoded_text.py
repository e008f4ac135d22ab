"""Recognise text that encodes a number or a time, for which C(x) would be the wrong remedy."""

import re

# Any word of four letters is valid base64. So the pattern also asks for padding, or for capitals
# where no ordinary word has them.
_PATTERNS = {
    "base64": re.compile(
        r"([\w+/]{4})*[\w+/]{2}[\w+/=]=|(?=A[A-P].*[a-z]|[A-Z].*[a-z][A-Z])[\w+/]{4}", re.ASCII
    ),
    "iso_time": re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?"),
}
# Checkpoints store the keys.
REMEDIES = {
    "base64": "base64 text where a number is needed, as Kafka Connect writes a decimal. C(x) will "
    "not help: set decimal.handling.mode=double on the connector, or schemas.enable=true on its "
    "converter.",
    "iso_time": "a date or a time as text where a number is needed. C(x) would make a level of "
    "every instant: use date(x), hour(x), weekday(x) or month(x), or send a number.",
}


def encoding_of(text: str) -> str | None:
    """The key in `REMEDIES` of the encoding that the text seems to have, or None."""
    return next((key for key, pattern in _PATTERNS.items() if pattern.fullmatch(text)), None)
