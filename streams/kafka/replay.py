"""Publish a delivery from files, as the meters and their operator would have."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import orjson
from kafka import KafkaProducer

from settlement.model.base import SCHEMA_VERSION
from settlement.model.blocks import Event
from settlement.model.inputs import Configure, Flush, Forecasts, Prices, Readings
from streams.errors import InputError
from streams.kafka.connection import Connection
from streams.kafka.encoding import json_bytes
from streams.kafka.topics import ENVELOPE_BYTES, MAX_INPUT_BYTES, Topics

_BATCH_BYTES = 500_000
_DELIVERY_TIMEOUT_S = 60


@dataclass
class Pacer:
    """Lets readings through at `speed` times the rate at which they were measured."""

    speed: float
    _first: tuple[int, float] | None = None  # the first interval, and when it was let through

    def __call__(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            if isinstance(event, Readings):
                yield from self._intervals(event)
            else:
                yield event

    def _intervals(self, readings: Readings) -> Iterator[Readings]:
        firsts = np.flatnonzero(np.diff(readings.start_s, prepend=-1)).tolist()
        for first, end in pairwise([*firsts, len(readings)]):
            start_s = int(readings.start_s[first])
            self._first = self._first or (start_s, time.monotonic())
            due = self._first[1] + (start_s - self._first[0]) / self.speed
            time.sleep(max(0.0, due - time.monotonic()))
            yield readings.take(slice(first, end))


def replay(connection: Connection, topics: Topics, events: Iterable[Event]) -> int:
    """Returns the number of readings published."""
    count = 0
    with connection.explaining_errors(), closing(_producer(connection)) as producer:
        for event in events:
            key, partition = event.community.encode(), topics.home(event.community)
            deliveries = [
                producer.send(topics.name(topic), value, key, partition=partition)
                for topic, value in messages_for(event)
            ]
            # Terms and forecasts are thus in the log before the readings to which they apply.
            for delivery in deliveries:
                delivery.get(timeout=_DELIVERY_TIMEOUT_S)
            count += len(event) if isinstance(event, Readings) else 0
    return count


def messages_for(event: Event) -> Iterator[tuple[str, bytes]]:
    """The topics and values that carry one of a delivery's events."""
    head = {"schema_version": SCHEMA_VERSION, "community": event.community}
    match event:
        case Readings():
            yield from _batches("readings", head | {"more": True}, "readings", event.items())
        case Forecasts():
            yield from _batches("forecasts", head, "forecasts", event.items())
        case Prices():
            head |= {"type": "prices", "series": event.series}
            yield from _batches("control", head, "prices", event.items())
        case Configure():
            yield "control", _configuration(head, event)
        case Flush():
            yield "readings", orjson.dumps(head | {"type": "flush"})
        case _:
            raise TypeError(f"a delivery holds no {type(event).__name__}")


def _configuration(head: dict[str, Any], event: Configure) -> bytes:
    terms = event.model_dump(mode="json", include={"config", "effective_from"}, exclude_unset=True)
    value = orjson.dumps(head | {"type": "configure"} | terms)
    if len(value) > MAX_INPUT_BYTES["control"]:
        raise InputError(
            f"{event.source}: the configuration is {len(value):,} bytes as JSON; "
            f"the limit on Kafka is {MAX_INPUT_BYTES['control']:,}"
        )
    return value


def _batches(
    topic: str, head: dict[str, Any], field: str, items: Iterable[dict[str, Any]]
) -> Iterator[tuple[str, bytes]]:
    def message(rows: list[bytes]) -> tuple[str, bytes]:
        return topic, orjson.dumps(head | {field: orjson.Fragment(b"[%b]" % b",".join(rows))})

    rows: list[bytes] = []
    size = 0
    for item in items:
        rows.append(json_bytes(item))
        size += len(rows[-1])
        if size >= _BATCH_BYTES:
            yield message(rows)
            rows, size = [], 0
    if rows:
        yield message(rows)


def _producer(connection: Connection) -> KafkaProducer:
    return KafkaProducer(
        **connection.for_kafka_python(),
        enable_idempotence=True,
        allow_auto_create_topics=False,
        max_request_size=MAX_INPUT_BYTES["control"] + ENVELOPE_BYTES,
        delivery_timeout_ms=_DELIVERY_TIMEOUT_S * 1000,
    )
