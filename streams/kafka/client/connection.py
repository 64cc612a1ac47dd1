"""How to reach the brokers, in the words of each of the three client libraries."""

import asyncio
import logging
import os
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Self

from aiokafka import AIOKafkaProducer
from aiokafka import errors as aiokafka_errors
from aiokafka.conn import create_conn
from kafka.errors import KafkaConnectionError, KafkaError, KafkaTimeoutError

from streams.errors import InputError
from streams.kafka.client.security import PREFIX, Security

CONNECT_TIMEOUT_S = 5
_CLOSE_TIMEOUT_S = 2
KAFKA_ERRORS = (aiokafka_errors.KafkaError, TimeoutError, ConnectionError)  # worth a retry
_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Connection:
    bootstrap: str
    security: Security = field(default_factory=Security)

    def __post_init__(self) -> None:
        for server in self.servers:
            address = _ADDRESS.fullmatch(server)
            if not address or not 0 < int(address[1]) < 2**16:
                raise InputError(f"--bootstrap: write HOST:PORT[,HOST:PORT...], not {server!r}")

    @classmethod
    def from_environment(cls, bootstrap: str) -> Self:
        """With the TLS and SASL settings, tried once: the clients would report only a timeout."""
        connection = cls(bootstrap, Security.from_environment(os.environ))
        # The clients log every attempt to connect; the command reports the outcome once.
        logging.getLogger("kafka").setLevel(logging.CRITICAL)
        if connection.security != Security():
            logging.disable()
            try:
                asyncio.run(connection._log_in())
            finally:
                logging.disable(logging.NOTSET)
        return connection

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.bootstrap.split(",")]

    def for_kafka_python(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": self.servers,
            "client_id": "wattpool",
            "bootstrap_timeout_ms": CONNECT_TIMEOUT_S * 1000,
            **self._security_settings(),
        }

    def for_aiokafka(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": self.servers,
            "client_id": "wattpool",
            **self._security_settings(),
        }

    def for_faust(self) -> dict[str, Any]:
        from faust.auth import SASLCredentials

        tls, sasl = self.security.tls, self.security.sasl
        login = sasl and SASLCredentials(
            username=sasl.username,
            password=sasl.password,
            mechanism=sasl.mechanism,
            ssl_context=tls,
        )
        return {
            "broker_credentials": login or tls,
            "broker": [f"kafka://{server}" for server in self.servers],
            "broker_client_id": "wattpool",
        }

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn kafka-python's errors into a message for the person who typed the command."""
        try:
            yield
        except (KafkaTimeoutError, KafkaConnectionError):
            raise InputError(
                f"no answer from Kafka at {self.bootstrap}; check --bootstrap and "
                f"{PREFIX}PROTOCOL, or start a local broker with `make broker`"
            ) from None
        except KafkaError as error:
            raise InputError(f"Kafka at {self.bootstrap}: {error}") from None

    def _security_settings(self) -> dict[str, Any]:
        """kafka-python and aiokafka name these alike."""
        settings = {"security_protocol": self.security.protocol, "ssl_context": self.security.tls}
        if sasl := self.security.sasl:
            settings["sasl_mechanism"] = sasl.mechanism
            settings["sasl_plain_username"] = sasl.username
            settings["sasl_plain_password"] = sasl.password
        return settings

    async def _log_in(self) -> None:
        faults = []
        for server in self.servers:
            host, _, port = server.rpartition(":")
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT_S):
                    link = await create_conn(
                        host.strip("[]"), int(port), **self._security_settings()
                    )
            except (OSError, ValueError, aiokafka_errors.KafkaError) as error:
                faults.append(f"Kafka at {server}: {self._refusal(error)}")
            else:
                link.close()
                return
        raise InputError("\n".join(faults))

    def _refusal(self, error: Exception) -> str:
        match error:
            case aiokafka_errors.SaslAuthenticationFailed():
                return f"the login was refused; check {PREFIX}USERNAME and the password"
            case aiokafka_errors.UnsupportedSaslMechanismError():
                return f"check {PREFIX}MECHANISM: {error}"
            case ssl.SSLCertVerificationError():
                return f"untrusted certificate ({error.verify_message}); check {PREFIX}CA_FILE"
        return (
            f"no {self.security.protocol} connection ({str(error) or 'no answer'}); check "
            f"--bootstrap, {PREFIX}PROTOCOL and, if it asks for a certificate, {PREFIX}CERT_FILE"
        )


def report_unless_kafkas(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # A failed producer leaves its error in futures that nobody awaits. Its owner has logged it.
    if not isinstance(context.get("exception"), aiokafka_errors.KafkaError):
        loop.default_exception_handler(context)


async def close_producer(producer: AIOKafkaProducer) -> None:
    try:
        await asyncio.wait_for(producer.stop(), _CLOSE_TIMEOUT_S)
    except (TimeoutError, aiokafka_errors.KafkaError):
        # `stop` waits for unsent batches for as long as the broker is away, and has no override.
        with suppress(TimeoutError, aiokafka_errors.KafkaError):
            await asyncio.wait_for(producer._sender.close(), _CLOSE_TIMEOUT_S)
        await producer.client.close()
