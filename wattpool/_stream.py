"""The four stages in memory, behind the topics' messages and records."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import orjson

from settlement.model.messages import INPUT_TOPICS
from streams.errors import InputError, check_choice
from streams.inputs.config_file import Config, config_of
from streams.services.in_memory import MemoryTopics


class Stream:
    """What the workers do on Kafka, with no broker. For one thread at a time.

    `config` is a path or a dict. A fault in it raises `InputError`.
    """

    def __init__(self, config: Config) -> None:
        terms = config_of(config)
        self._community = terms.id
        self._topics = MemoryTopics(terms)

    def send(
        self, topic: str, message: Mapping[str, Any] | bytes
    ) -> list[tuple[str, dict[str, Any]]]:
        """Take a message of `readings`, `forecasts` or `control`; return the topics' records.

        It is a dict, or the bytes of a message's value, and `community` may be left out. As on
        Kafka, a message that cannot be used gives a record of `rejected`.
        Only what could not be published at all raises `InputError`.
        """
        check_choice("topic", topic, INPUT_TOPICS)
        value = self._encoded(message, self._topics.next_origin(topic))
        # A message that names its community needs no key, and so no key contradicts it.
        is_named = isinstance(message, Mapping) and message.get("community") is not None
        outputs = self._topics.send(topic, value, None if is_named else self._community.encode())
        return [(output.topic, record) for output in outputs for record in output.records()]

    def _encoded(self, message: Mapping[str, Any] | bytes, origin: object) -> bytes:
        if isinstance(message, bytes):
            return message
        if not isinstance(message, Mapping):
            raise InputError(f"{origin}: a message is a dict, not {type(message).__name__}")
        is_envelope = message.keys() == {"schema", "payload"}
        fields = dict(message) if is_envelope else {"community": self._community, **message}
        try:
            value = orjson.dumps(fields, _plain, orjson.OPT_SERIALIZE_NUMPY)
        except orjson.JSONEncodeError as error:
            raise InputError(f"{origin}: the message cannot be written as JSON: {error}") from None
        if b"null" in value and _has_infinity(fields):  # which would pass for a missing value
            raise InputError(f"{origin}: the message cannot be written as JSON: it holds infinity")
        return value


def _plain(value: object) -> str | None:
    if isinstance(value, datetime):  # pandas has a kind of its own
        return value.isoformat()
    if type(value).__name__ == "NAType":  # missing, as NaN is; known by name to spare the import
        return None
    raise TypeError


def _has_infinity(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_has_infinity, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float | np.floating) and math.isinf(value)
