"""Publish a delivery from files, as the meters and their operator would have."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from kafka import KafkaProducer

from settlement.model.blocks import Input
from settlement.model.inputs import Readings
from settlement.model.messages import MAX_INPUT_BYTES
from streams.kafka.client.connection import Connection
from streams.kafka.client.topics import ENVELOPE_BYTES, Topics
from streams.wire.events import messages_for

_DELIVERY_TIMEOUT_S = 60


@dataclass
class Pacer:
    """Lets readings through at `speed` times the rate at which they were measured."""

    speed: float
    _first: tuple[int, float] | None = None  # the first interval, and when it was let through

    def __call__(self, events: Iterable[Input]) -> Iterator[Input]:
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


def replay(connection: Connection, topics: Topics, events: Iterable[Input]) -> int:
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


def _producer(connection: Connection) -> KafkaProducer:
    return KafkaProducer(
        **connection.for_kafka_python(),
        enable_idempotence=True,
        allow_auto_create_topics=False,
        max_request_size=MAX_INPUT_BYTES["control"] + ENVELOPE_BYTES,
        delivery_timeout_ms=_DELIVERY_TIMEOUT_S * 1000,
    )
