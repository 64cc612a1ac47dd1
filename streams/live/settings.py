"""Read the bridge's file, with the secrets and certificates that it names."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from settlement.model.base import ConfigError, Key, key_text
from settlement.model.faults import as_config_error
from streams.errors import InputError
from streams.inputs.config_file import read_toml
from streams.live.config import MEMBER, BridgeConfig, Http, Metrics, Mqtt
from streams.system.secrets import client_tls, load_certificate, read_secret

MIN_TOKEN_CHARACTERS = 16


@dataclass(frozen=True)
class MqttSettings:
    config: Mqtt
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


@dataclass(frozen=True)
class HttpSettings:
    host: str
    port: int
    tokens: dict[str, str] = field(repr=False)  # by community
    tls: ssl.SSLContext | None
    path: Path  # of the bridge's file, from which the tokens are read again


@dataclass(frozen=True)
class Settings:
    kafka_timeout_s: float
    mqtt: MqttSettings | None
    http: HttpSettings | None
    metrics: Metrics | None


def read_settings(path: Path) -> Settings:
    def resolve(config: BridgeConfig) -> Settings:
        if not config.mqtt and not config.http:
            raise InputError(f"{path}: needs an [mqtt] table, an [http] table, or both")
        return Settings(
            config.kafka_timeout_seconds,
            _mqtt(config.mqtt, path.parent) if config.mqtt else None,
            _http(config.http, path) if config.http else None,
            config.metrics,
        )

    # What is wrong may be a password that someone pasted in.
    return read_toml(path, BridgeConfig, resolve, quoting=False)


def read_tokens(path: Path) -> dict[str, str]:
    """Read only the communities' HTTP tokens, as the bridge's file and their own have them now."""

    def resolve(config: BridgeConfig) -> dict[str, str]:
        if not config.http:
            raise ConfigError(("http",), "is missing")
        return _tokens(config.http, path.parent)

    return read_toml(path, BridgeConfig, resolve, quoting=False, notes=[])


def _mqtt(config: Mqtt, folder: Path) -> MqttSettings:
    _check_topics_apart(config)
    password = _secret(("mqtt",), "password", config.password_env, config.password_file, folder)
    files = (config.ca_file, config.cert_file, config.key_file)
    with as_config_error("mqtt", "tls"):
        tls = client_tls(*(folder / f if f else None for f in files)) if config.tls else None
    return MqttSettings(config, password, tls)


def _http(config: Http, path: Path) -> HttpSettings:
    tokens, tls = _tokens(config, path.parent), _server_tls(config, path.parent)
    return HttpSettings(config.host, config.port, tokens, tls, path)


def _tokens(config: Http, folder: Path) -> dict[str, str]:
    tokens: dict[str, str] = {}
    for number, community in enumerate(config.communities):
        key = ("http", "communities", number)
        token = _secret(key, "token", community.token_env, community.token_file, folder)
        if token is None:
            raise ConfigError(key, "needs token_env or token_file")
        if len(token) < MIN_TOKEN_CHARACTERS or not re.fullmatch("[!-~]+", token):
            cause = (
                f"its token needs {MIN_TOKEN_CHARACTERS} or more ASCII characters, and no spaces"
            )
            raise ConfigError(key, cause)
        if community.id in tokens or token in tokens.values():
            raise ConfigError(key, "has the id or the token of an earlier community")
        tokens[community.id] = token
    return tokens


def _server_tls(config: Http, folder: Path) -> ssl.SSLContext | None:
    if not config.cert_file:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    key_file = folder / config.key_file if config.key_file else None
    with as_config_error("http", "cert_file"):
        load_certificate(context, folder / config.cert_file, key_file)
    return context


def _secret(
    table: Key, name: str, variable: str | None, file: str | None, folder: Path
) -> str | None:
    if variable and file:
        raise ConfigError(table, f"give {name}_env or {name}_file, not both")
    if file:
        with as_config_error(*table, f"{name}_file"):
            return read_secret(folder / file)
    if not variable:
        return None
    secret = os.environ.get(variable)
    if not secret or not secret.isprintable():
        # The name is not repeated, in case it is the secret itself.
        cause = "names an environment variable that is not set, or holds no printable text"
        raise ConfigError((*table, f"{name}_env"), cause)
    return secret


def _check_topics_apart(config: Mqtt) -> None:
    """Refuse overlapping topics, so that each belongs to one community and has one format."""
    inputs = [entry.topic for entry in config.inputs]
    outputs = [entry.topic.replace(MEMBER, "+") for entry in config.setpoints]
    for table, topics in (("inputs", inputs), ("setpoints", outputs)):
        levels = [topic.split("/") for topic in topics]
        for later, topic in enumerate(levels):
            for earlier in range(later):
                if _overlap(levels[earlier], topic):
                    cause = f"overlaps the topic of {key_text(('mqtt', table, earlier))}"
                    raise ConfigError(("mqtt", table, later, "topic"), cause)


def _overlap(first: list[str], second: list[str]) -> bool:
    for one, other in zip(first, second, strict=False):
        if "#" in (one, other):
            return True
        if one != other and "+" not in (one, other):
            return False
    shorter, longer = sorted((first, second), key=len)
    return longer[len(shorter) :] in ([], ["#"])  # `a/#` also matches `a`
