"""The names by which a Kafka message's key, timestamp and headers are read as fields.

They start with a zero byte, so that no column has them. Every other source has them missing.
"""

MESSAGE_KEY = "\0key"
MESSAGE_TIMESTAMP = "\0timestamp"  # in milliseconds since 1970
MESSAGE_HEADER = "\0header:"  # followed by the header's name


def of_message(name: str) -> bool:
    """Whether a field comes from the message itself, and not from its value."""
    return name in (MESSAGE_KEY, MESSAGE_TIMESTAMP) or name.startswith(MESSAGE_HEADER)


def shown(name: str) -> str:
    """A field's name for people to read."""
    if name.startswith(MESSAGE_HEADER):
        header = name.removeprefix(MESSAGE_HEADER)
        return f'header("{header}")' if "'" in header else f"header('{header}')"
    return {MESSAGE_KEY: "key()", MESSAGE_TIMESTAMP: "the Kafka timestamp"}.get(name, name)
