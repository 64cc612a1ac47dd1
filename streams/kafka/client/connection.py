"""The brokers' addresses and credentials, as settings for each of the three client libraries."""

import asyncio
import logging
import os
import random
import re
import ssl
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from aiokafka import AIOKafkaProducer
from aiokafka import errors as aiokafka_errors
from aiokafka.conn import AIOKafkaConnection
from kafka import KafkaProducer
from kafka.errors import (
    KafkaConnectionError,
    KafkaError,
    KafkaTimeoutError,
    RequestTimedOutError,
    TopicAuthorizationFailedError,
)

from settlement.model.messages import MAX_INPUT_BYTES
from streams.errors import InputError, faults_at
from streams.kafka.client import oauth
from streams.kafka.client.topics import ENVELOPE_BYTES
from streams.system.secrets import client_tls, read_secret

PREFIX = "WATTPOOL_KAFKA_"
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")
_TLS_NAMES = ("CA_FILE", "CERT_FILE", "KEY_FILE")
_PASSWORD_NAMES = ("USERNAME", "PASSWORD", "PASSWORD_FILE")
_ENDPOINT_NAMES = (
    *("OAUTH_URL", "OAUTH_CLIENT_ID", "OAUTH_CLIENT_SECRET", "OAUTH_CLIENT_SECRET_FILE"),
    *("OAUTH_SCOPE", "OAUTH_CA_FILE"),
)
_OAUTH_NAMES = ("OAUTH_TOKEN_FILE", "OAUTH_EXTENSIONS", *_ENDPOINT_NAMES)
_SASL_NAMES = ("MECHANISM", *_PASSWORD_NAMES, *_OAUTH_NAMES)
# A hung broker accepts connections and never answers, so only a short timeout finds it out.
CONNECT_TIMEOUT_S = REQUEST_TIMEOUT_S = 5
_HEAD_START_S = 0.25
_CLOSE_TIMEOUT_S = 0.5
KAFKA_ERRORS = (aiokafka_errors.KafkaError, OSError)  # worth a retry; timeouts are among them
_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", re.ASCII)
_DELIVERY_TIMEOUT_S = 60
_BATCH_BYTES = 512 * 1024


@dataclass(frozen=True)
class Sasl:
    mechanism: str
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Security:
    """TLS and SASL settings for Kafka, from the environment."""

    tls: ssl.SSLContext | None = None
    sasl: Sasl | oauth.BearerTokens | None = None

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Self:
        given = {
            name.removeprefix(PREFIX): value
            for name, value in environment.items()
            if name.startswith(PREFIX) and value
        }
        protocol = _choice(given, "PROTOCOL", _PROTOCOLS)
        tls, sasl = protocol.endswith("SSL"), protocol.startswith("SASL")
        unused = (*(() if tls else _TLS_NAMES), *(() if sasl else _SASL_NAMES))
        _refuse_unused(given, unused, f"PROTOCOL is {protocol}")
        return cls(_tls(given) if tls else None, _sasl(given) if sasl else None)

    @property
    def protocol(self) -> str:
        return ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")


def _choice(given: dict[str, str], name: str, choices: tuple[str, ...]) -> str:
    value = given.get(name, choices[0]).upper()
    if value not in choices:
        raise InputError(f"{PREFIX}{name} must be one of {', '.join(choices)}")
    return value


def _refuse_unused(given: dict[str, str], names: tuple[str, ...], reason: str) -> None:
    # Ignoring one of these would leave the user believing that the connection is protected.
    for name in names:
        if name in given:
            raise InputError(f"{PREFIX}{name} has no use while {PREFIX}{reason}")


def _tls(given: dict[str, str]) -> ssl.SSLContext:
    with faults_at(f"{PREFIX}CA_FILE, CERT_FILE or KEY_FILE"):
        return client_tls(*(Path(given[name]) if name in given else None for name in _TLS_NAMES))


def _sasl(given: dict[str, str]) -> Sasl | oauth.BearerTokens:
    mechanism = _choice(given, "MECHANISM", _MECHANISMS)
    by_token = mechanism == "OAUTHBEARER"
    _refuse_unused(
        given, _PASSWORD_NAMES if by_token else _OAUTH_NAMES, f"MECHANISM is {mechanism}"
    )
    if by_token:
        return _bearer_tokens(given)
    if "USERNAME" not in given or ("PASSWORD" in given) == ("PASSWORD_FILE" in given):
        raise InputError(
            f"SASL needs {PREFIX}USERNAME, and either {PREFIX}PASSWORD or {PREFIX}PASSWORD_FILE"
        )
    with faults_at(f"{PREFIX}PASSWORD_FILE"):
        password = given.get("PASSWORD") or read_secret(Path(given["PASSWORD_FILE"]))
    if not (given["USERNAME"] + password).isprintable():
        raise InputError(f"{PREFIX}USERNAME and the password must be printable UTF-8")
    return Sasl(mechanism, given["USERNAME"], password)


def _bearer_tokens(given: dict[str, str]) -> oauth.BearerTokens:
    pairs = [pair.strip() for pair in given.get("OAUTH_EXTENSIONS", "").split(",") if pair]
    if not all(re.fullmatch("(?!auth=)[A-Za-z]+=[ -~]+", pair) for pair in pairs):
        raise InputError(f"{PREFIX}OAUTH_EXTENSIONS must be NAME=VALUE[,NAME=VALUE...]")
    extensions = dict(pair.split("=", 1) for pair in pairs)
    if file := given.get("OAUTH_TOKEN_FILE"):
        _refuse_unused(given, _ENDPOINT_NAMES, "OAUTH_TOKEN_FILE is set")
        with faults_at(f"{PREFIX}OAUTH_TOKEN_FILE"):
            return oauth.BearerTokens(partial(oauth.grant_in_file, Path(file)), extensions)
    endpoint = _token_endpoint(given)
    with faults_at(f"no token from {PREFIX}OAUTH_URL"):
        return oauth.BearerTokens(endpoint.grant, extensions)


def _token_endpoint(given: dict[str, str]) -> oauth.TokenEndpoint:
    text, file = given.get("OAUTH_CLIENT_SECRET"), given.get("OAUTH_CLIENT_SECRET_FILE")
    if not given.keys() >= {"OAUTH_URL", "OAUTH_CLIENT_ID"} or bool(text) == bool(file):
        raise InputError(
            f"OAUTHBEARER needs {PREFIX}OAUTH_TOKEN_FILE, or else {PREFIX}OAUTH_URL with "
            "OAUTH_CLIENT_ID and either OAUTH_CLIENT_SECRET or OAUTH_CLIENT_SECRET_FILE"
        )

    def secret() -> str:
        try:
            found = text or read_secret(Path(str(file)))
        except ValueError as error:
            raise ValueError(f"{PREFIX}OAUTH_CLIENT_SECRET_FILE: {error}") from None
        if not found.isprintable():
            raise ValueError("the client's secret must be printable UTF-8")
        return found

    with faults_at(f"{PREFIX}OAUTH_CA_FILE"):
        ca_file = given.get("OAUTH_CA_FILE")
        tls = client_tls(Path(ca_file) if ca_file else None, None, None)
    with faults_at(f"{PREFIX}OAUTH_URL"):
        scope = given.get("OAUTH_SCOPE")
        return oauth.TokenEndpoint(given["OAUTH_URL"], given["OAUTH_CLIENT_ID"], secret, scope, tls)


class NoAnswerError(InputError):
    """The broker that was asked did not answer, though another may."""


class NotAllowedError(InputError):
    def __init__(self, what: str) -> None:
        super().__init__(f"Kafka does not allow this user {what}; add that ACL")


@dataclass(frozen=True)
class Connection:
    bootstrap: str
    security: Security = field(default_factory=Security)

    def __post_init__(self) -> None:
        for server in self.servers:
            address = _ADDRESS.fullmatch(server)
            if not address or not 0 < int(address[1]) < 2**16:
                raise InputError(
                    f"write HOST:PORT[,HOST:PORT...], not {server!r}", field="bootstrap"
                )

    @classmethod
    def from_environment(cls, bootstrap: str) -> Self:
        """Read the TLS and SASL settings and test them, as clients would report only a timeout."""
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
        return self._common_settings() | {"bootstrap_timeout_ms": CONNECT_TIMEOUT_S * 1000}

    def for_aiokafka(self) -> dict[str, Any]:
        settings = self._common_settings() | {"request_timeout_ms": REQUEST_TIMEOUT_S * 1000}
        if isinstance(tokens := self.security.sasl, oauth.BearerTokens):
            settings["sasl_oauth_token_provider"] = oauth.AsyncBearerTokens(tokens)
        return settings

    async def link_to(self, server: str) -> AIOKafkaConnection:
        host, _, port = server.rpartition(":")
        settings = self.for_aiokafka()
        del settings["bootstrap_servers"]
        link = AIOKafkaConnection(host.strip("[]"), int(port), **settings)
        if isinstance(tokens := self.security.sasl, oauth.BearerTokens):
            link.authenticator_oauth = partial(oauth.CheckedLogin, tokens)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await link.connect()
        except BaseException:
            link.close()
            raise
        return link

    async def first_to_answer(self, servers: list[str]) -> tuple[str, AIOKafkaConnection]:
        """Connect to the servers with staggered starts, and return the first that answers."""
        waiting, trying = list(servers), dict[asyncio.Task[AIOKafkaConnection], str]()
        try:
            while True:
                if waiting:
                    server = waiting.pop(0)
                    trying[asyncio.create_task(self.link_to(server))] = server
                timeout = _HEAD_START_S if waiting else None
                done, _ = await asyncio.wait(trying, timeout=timeout, return_when="FIRST_COMPLETED")
                for task in done:
                    server = trying.pop(task)
                    if not task.exception() or not (waiting or trying):
                        return server, task.result()
        finally:
            for task in trying:
                if not task.cancel() and not task.exception():
                    task.result().close()

    async def answering(self) -> Self:
        """Return a connection to one responsive broker, so that clients wait for no dead one."""
        if len(self.servers) == 1:
            return self
        server, link = await self.first_to_answer(random.sample(self.servers, len(self.servers)))
        link.close()
        return replace(self, bootstrap=server)

    def for_faust(self) -> dict[str, Any]:
        from faust.auth import OAuthCredentials, SASLCredentials

        tls, sasl = self.security.tls, self.security.sasl
        login: Any = tls
        if isinstance(sasl, Sasl):
            login = SASLCredentials(
                username=sasl.username,
                password=sasl.password,
                mechanism=sasl.mechanism,
                ssl_context=tls,
            )
        elif sasl:
            login = OAuthCredentials(oauth_cb=oauth.AsyncBearerTokens(sasl), ssl_context=tls)
        return {
            "broker_credentials": login,
            "broker": [f"kafka://{server}" for server in self.servers],
            "broker_client_id": "wattpool",
        }

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn kafka-python's errors into a message for the person who typed the command."""
        try:
            yield
        except (KafkaTimeoutError, KafkaConnectionError, RequestTimedOutError):
            raise NoAnswerError(
                f"no answer from Kafka at {self.bootstrap}; check the option `bootstrap` and "
                f"{PREFIX}PROTOCOL, or start a local broker with `make broker`"
            ) from None
        except TopicAuthorizationFailedError as error:
            raise NotAllowedError(f"to use a topic ({error})") from None
        except KafkaError as error:
            raise InputError(f"Kafka at {self.bootstrap}: {error}") from None

    def _common_settings(self) -> dict[str, Any]:
        """Return the settings that kafka-python and aiokafka name alike."""
        settings: dict[str, Any] = {
            "bootstrap_servers": self.servers,
            "client_id": "wattpool",
            "security_protocol": self.security.protocol,
            "ssl_context": self.security.tls,
        }
        if isinstance(sasl := self.security.sasl, Sasl):
            settings["sasl_mechanism"] = sasl.mechanism
            settings["sasl_plain_username"] = sasl.username
            settings["sasl_plain_password"] = sasl.password
        elif sasl:
            settings |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": sasl}
        return settings

    async def _log_in(self) -> None:
        faults = []
        for server in self.servers:
            try:
                link = await self.link_to(server)
            except (OSError, ValueError, aiokafka_errors.KafkaError) as error:
                faults.append(f"Kafka at {server}: {self._refusal(error)}")
            else:
                link.close()
                return
        raise InputError("\n".join(faults))

    def _refusal(self, error: Exception) -> str:
        match error:
            case aiokafka_errors.SaslAuthenticationFailed() if isinstance(self.security.sasl, Sasl):
                return f"the login was refused; check {PREFIX}USERNAME and the password"
            case aiokafka_errors.SaslAuthenticationFailed():
                return (
                    "the token was refused; check its expiry, audience and scope, and "
                    f"{PREFIX}OAUTH_EXTENSIONS"
                )
            case aiokafka_errors.UnsupportedSaslMechanismError():
                return f"check {PREFIX}MECHANISM: {error}"
            case ssl.SSLCertVerificationError():
                return f"untrusted certificate ({error.verify_message}); check {PREFIX}CA_FILE"
        return (
            f"no {self.security.protocol} connection ({str(error) or 'no answer'}); check "
            f"the option `bootstrap`, {PREFIX}PROTOCOL and, if it asks for a certificate, "
            f"{PREFIX}CERT_FILE"
        )


def report_unless_kafka_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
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


def refuse_if_not_allowed(error: BaseException, prefix: str) -> None:
    """Raise `NotAllowedError` for an authorization failure, since no retry fixes a missing ACL."""
    match error.__cause__ or error:
        case aiokafka_errors.TopicAuthorizationFailedError(args=[topic, *_]):
            raise NotAllowedError(f"Read and Write on the topic {topic}") from None
        case aiokafka_errors.TopicAuthorizationFailedError():
            raise NotAllowedError(f"Read and Write on the topics {prefix}.*") from None
        case aiokafka_errors.GroupAuthorizationFailedError():
            raise NotAllowedError(f"Read on the group {prefix}") from None
        case aiokafka_errors.TransactionalIdAuthorizationFailed():
            raise NotAllowedError(f"Write on the transactional ids {prefix}.*") from None


def await_acks(sent: Iterable[Any]) -> None:
    for acknowledgement in sent:
        acknowledgement.get(timeout=_DELIVERY_TIMEOUT_S)


def open_producer(connection: Connection) -> KafkaProducer:
    """A plain producer, outside any transaction."""
    return KafkaProducer(
        **connection.for_kafka_python(),
        enable_idempotence=True,
        batch_size=_BATCH_BYTES,
        allow_auto_create_topics=False,
        max_request_size=MAX_INPUT_BYTES["control"] + 2 * ENVELOPE_BYTES,
        delivery_timeout_ms=_DELIVERY_TIMEOUT_S * 1000,
    )
