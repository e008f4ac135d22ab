"""What a Kafka message has beside its value is read by these names, which no column has.

Every other source has them missing.
"""

MESSAGE_KEY = "\0key"
MESSAGE_TIMESTAMP = "\0timestamp"  # in milliseconds since 1970
MESSAGE_HEADER = "\0header:"  # followed by the header's name


def of_message(name: str) -> bool:
    return name in (MESSAGE_KEY, MESSAGE_TIMESTAMP) or name.startswith(MESSAGE_HEADER)


def shown(name: str) -> str:
    """A field's name for people to read."""
    if name.startswith(MESSAGE_HEADER):
        header = name.removeprefix(MESSAGE_HEADER)
        return f'header("{header}")' if "'" in header else f"header('{header}')"
    return {MESSAGE_KEY: "key()", MESSAGE_TIMESTAMP: "the Kafka timestamp"}.get(name, name)
