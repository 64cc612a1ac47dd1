"""The tables and keys of the bridge's TOML file."""

import re
from ipaddress import IPv6Address
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from settlement.model.base import Id, Model

MEMBER = "{member}"


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must have no control characters")
    return text


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?", text, re.ASCII):
        try:
            IPv6Address(text.replace("%", " "))  # a zone could be any text
        except ValueError:
            raise ValueError("must be a host name or IP address, with no scheme or port") from None
    return text


def _topic_filter(topic: str) -> str:
    *levels, last = topic.split("/")
    if topic.startswith("$"):
        raise ValueError("must not start with $")
    if "#" in levels or any(len(x) > 1 and re.search("[+#]", x) for x in (*levels, last)):
        raise ValueError("+ stands for one whole level, and # for all the last ones")
    return topic


def _topic_template(topic: str) -> str:
    if topic.split("/").count(MEMBER) != 1 or re.search(
        r"[+#{}]|^\$", topic.replace(MEMBER, "m", 1)
    ):
        raise ValueError(f"must have {MEMBER} as one whole level, and no +, # or leading $")
    return topic


Text = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_printable)]
Host = Annotated[Text, AfterValidator(_host)]


class InputRoute(Model):
    """An MQTT topic, and the one community that it may write to."""

    topic: Annotated[Text, AfterValidator(_topic_filter)]
    community: Id
    format: Literal["json", "number", "dsmr"] = "json"
    meter: Id | None = None
    channel: Literal["import", "export", "load", "generation"] | None = None
    unit: Literal["Wh", "kWh", "MWh"] | None = None
    clock: Literal["meter", "arrival"] = "meter"

    @model_validator(mode="after")
    def _keys_fit_the_format(self) -> Self:
        allowed = {"json": (), "number": ("meter", "channel", "unit"), "dsmr": ("meter", "clock")}
        for key in ("meter", "channel", "unit", "clock"):
            given, belongs = key in self.model_fields_set, key in allowed[self.format]
            if given and not belongs:
                raise ValueError(f'{key} has no use with format = "{self.format}"')
            if self.format == "number" and belongs and not given:
                raise ValueError(f'format = "number" needs {key}')
        if self.meter and re.search("[+#]", self.topic):
            raise ValueError("the topic of one meter has no + or #")
        return self

    @property
    def timed_by_arrival(self) -> bool:
        return self.format == "number" or self.clock == "arrival"


class SetpointRoute(Model):
    community: Id
    topic: Annotated[Text, AfterValidator(_topic_template)]
    interval_minutes: Literal[5, 10, 15, 30, 60]


class Mqtt(Model):
    host: Host
    port: Annotated[int, Field(strict=True, ge=1, le=65535)] | None = None
    client_id: Text | None = None
    username: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    tls: StrictBool = False
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    inputs: list[InputRoute] = []
    setpoints: list[SetpointRoute] = []

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.inputs and not self.setpoints:
            raise ValueError("needs [[mqtt.inputs]] or [[mqtt.setpoints]]")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if (self.ca_file or self.cert_file or self.key_file) and not self.tls:
            raise ValueError("ca_file, cert_file and key_file need tls = true")
        return self

    @property
    def needs_session(self) -> bool:
        """Whether the broker must queue messages while the bridge is disconnected."""
        return any(not entry.timed_by_arrival for entry in self.inputs)


class HttpCommunity(Model):
    id: Id
    token_env: Text | None = None
    token_file: Text | None = None


class Http(Model):
    host: Host = "127.0.0.1"
    port: Annotated[int, Field(strict=True, ge=0, le=65535)] = 8470
    cert_file: Text | None = None
    key_file: Text | None = None
    communities: list[HttpCommunity] = Field(min_length=1)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Metrics(Model):
    host: Host = "127.0.0.1"
    port: Annotated[int, Field(strict=True, ge=0, le=65535)]


class BridgeConfig(Model):
    kafka_timeout_seconds: Annotated[float, Field(strict=True, ge=1, le=300)] = 10
    mqtt: Mqtt | None = None
    http: Http | None = None
    metrics: Metrics | None = None
