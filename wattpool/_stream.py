"""The four stages in memory, behind the topics' messages and records."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import orjson

from settlement.errors import InputError
from settlement.model.blocks import Input, Output
from settlement.model.faults import unknown_name
from settlement.model.inputs import Configure
from settlement.model.messages import INPUT_TOPICS
from settlement.model.store import MemoryStore
from settlement.pipeline import memory_stores, process
from streams.inputs.config_file import Config, config_of
from streams.wire.batches import plain_batch
from streams.wire.events import NO_EVENTS, Origin, event_of
from streams.wire.parsing import parse


class Stream:
    """What the workers do on Kafka, with no broker. For one thread at a time.

    `config` is a path or a dict. A fault in it raises `InputError`.
    """

    def __init__(self, config: Config) -> None:
        terms = config_of(config)
        self._community = terms.id
        self._stores: dict[str, dict[str, MemoryStore]] = defaultdict(memory_stores)
        self._sent = Counter[str]()
        self._process(Configure(community=terms.id, config=terms, source="config"))

    def send(self, topic: str, message: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
        """Take a message of `readings`, `forecasts` or `control`; return the topics' records.

        `community` may be left out. As on Kafka, a message that cannot be used gives a record of
        `rejected`. Only what could not be published at all raises `InputError`.
        """
        if not isinstance(topic, str) or topic not in INPUT_TOPICS:
            raise InputError(f"topic: {unknown_name(str(topic), INPUT_TOPICS)}")
        origin = Origin(f"{topic}/0", self._sent[topic])
        value = self._encoded(message, origin)
        self._sent[topic] += 1
        block = plain_batch(value, origin) if topic == "readings" else None
        outputs: list[Output] = []
        for result in [block] if block else parse(topic, value, str(origin)):
            if isinstance(result, Output):
                outputs.append(result)
            elif not isinstance(result, NO_EVENTS):
                outputs += self._process(event_of(result, origin))
        return [(output.topic, record) for output in outputs for record in output.records()]

    def _process(self, event: Input) -> list[Output]:
        return list(process(event, self._stores[event.community]))

    def _encoded(self, message: Mapping[str, Any], origin: Origin) -> bytes:
        if not isinstance(message, Mapping):
            raise InputError(f"{origin}: a message is a dict, not {type(message).__name__}")
        fields = {"community": self._community, **message}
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
