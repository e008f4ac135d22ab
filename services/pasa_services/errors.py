"""Errors of the services."""

from pasa_core.errors import PasaError


class SettingsError(PasaError):
    """A flag, a variable or a settings file that cannot be used."""


class UnavailableError(PasaError):
    """Kafka, Redis or Schema Registry did not do as asked. Trying again may work."""
