"""TLS and SASL settings for Kafka, from the environment."""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from streams.errors import InputError
from streams.system.secrets import client_tls, read_secret

PREFIX = "WATTPOOL_KAFKA_"
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_TLS_NAMES = ("CA_FILE", "CERT_FILE", "KEY_FILE")
_SASL_NAMES = ("MECHANISM", "USERNAME", "PASSWORD", "PASSWORD_FILE")


@dataclass(frozen=True)
class Sasl:
    mechanism: str
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Security:
    tls: ssl.SSLContext | None = None
    sasl: Sasl | None = None

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Self:
        given = {
            name.removeprefix(PREFIX): value
            for name, value in environment.items()
            if name.startswith(PREFIX) and value
        }
        protocol = _choice(given, "PROTOCOL", _PROTOCOLS)
        tls, sasl = protocol.endswith("SSL"), protocol.startswith("SASL")
        # Ignoring one of these would leave the user believing that the connection is protected.
        for name in (*(() if tls else _TLS_NAMES), *(() if sasl else _SASL_NAMES)):
            if name in given:
                raise InputError(f"{PREFIX}{name} has no use while {PREFIX}PROTOCOL is {protocol}")
        return cls(_tls(given) if tls else None, _sasl(given) if sasl else None)

    @property
    def protocol(self) -> str:
        return ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")


def _choice(given: dict[str, str], name: str, choices: tuple[str, ...]) -> str:
    value = given.get(name, choices[0]).upper()
    if value not in choices:
        raise InputError(f"{PREFIX}{name} must be one of {', '.join(choices)}")
    return value


def _tls(given: dict[str, str]) -> ssl.SSLContext:
    try:
        return client_tls(*(Path(given[name]) if name in given else None for name in _TLS_NAMES))
    except ValueError as error:
        raise InputError(f"{PREFIX}CA_FILE, CERT_FILE or KEY_FILE: {error}") from None


def _sasl(given: dict[str, str]) -> Sasl:
    if "USERNAME" not in given or ("PASSWORD" in given) == ("PASSWORD_FILE" in given):
        raise InputError(
            f"SASL needs {PREFIX}USERNAME, and either {PREFIX}PASSWORD or {PREFIX}PASSWORD_FILE"
        )
    try:
        password = given.get("PASSWORD") or read_secret(Path(given["PASSWORD_FILE"]))
    except ValueError as error:
        raise InputError(f"{PREFIX}PASSWORD_FILE: {error}") from None
    if not (given["USERNAME"] + password).isprintable():
        raise InputError(f"{PREFIX}USERNAME and the password must be printable UTF-8")
    return Sasl(_choice(given, "MECHANISM", _MECHANISMS), given["USERNAME"], password)
