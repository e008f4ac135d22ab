"""Why Kafka turns a client away, and what to do about it."""

from confluent_kafka import KafkaError

from pasa_services.errors import UnavailableError
from pasa_services.kafka_settings import describe

# The kinds of problem, as the metrics name them.
LOGIN = "kafka_login"
TLS = "kafka_tls"
DENIED = "kafka_denied"
FATAL = "kafka_fatal"

_CHECK_LOGIN = (
    "Check sasl.username, sasl.password and sasl.mechanism in --kafka-config. For Amazon MSK, "
    "check the AWS credentials and their rights."
)
# For each of librdkafka's codes: the kind of problem, what happened, and the remedy.
_REFUSALS = {
    KafkaError._AUTHENTICATION: (LOGIN, "Kafka refuses the login", _CHECK_LOGIN),
    KafkaError.SASL_AUTHENTICATION_FAILED: (LOGIN, "Kafka refuses the login", _CHECK_LOGIN),
    KafkaError._SSL: (
        TLS,
        "TLS to Kafka fails",
        "Set ssl.ca.location in --kafka-config to the certificate that signed the brokers', and "
        "use the host names that theirs list.",
    ),
    KafkaError.GROUP_AUTHORIZATION_FAILED: (
        DENIED,
        "Kafka denies access to the consumer group {group}",
        "Grant this user Read on that group, or choose another with --group "
        "(for `pasa run`, --group-prefix).",
    ),
    KafkaError.TOPIC_AUTHORIZATION_FAILED: (
        DENIED,
        "Kafka denies access to the topic {topic}",
        "Grant this user Read and Describe on it.",
    ),
}


def is_fatal(error: KafkaError) -> bool:
    """Whether the client is dead, so that only a new one can go on."""
    return error.code() == KafkaError._FATAL or error.fatal()


def refusal(error: KafkaError, topic: str, group: str) -> UnavailableError | None:
    """The error to show a user, if Kafka has refused the client.

    It is None for an error that passes by itself, or that does not tell its cause.
    """
    code = error.code()
    cause = describe(error).rstrip(".")
    if is_fatal(error) and "Group authorization failed" in cause:  # as under KIP-848
        code = KafkaError.GROUP_AUTHORIZATION_FAILED
    if code in _REFUSALS:
        kind, what, remedy = _REFUSALS[code]
        return UnavailableError(
            f"{what.format(topic=topic, group=group)} ({cause}). {remedy}", kind
        )
    if not is_fatal(error):
        return None
    message = f"Kafka's client failed, and is made anew ({cause})."
    if "instance" in cause.lower():
        message += " Give each consumer a group.instance.id of its own, or none."
    return UnavailableError(message, FATAL)
