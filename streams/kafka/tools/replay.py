"""Publish files to Kafka, as one delivery or as live meters would have."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from kafka import KafkaProducer

from settlement.model.blocks import Input
from settlement.model.inputs import Readings
from settlement.model.messages import Message
from streams.kafka.client.connection import Connection
from streams.kafka.client.producer import await_acks, open_producer
from streams.kafka.client.topics import Topics
from streams.wire.events import messages_for

_ROWS_PER_MESSAGE = 500  # on average; smaller messages cost more than their rows
_MAX_BUFFERED_ROWS = 600_000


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


def send_control(connection: Connection, topics: Topics, message: Message) -> None:
    value = message.model_dump_json(exclude_defaults=True).encode()
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        _send(producer, topics, message.community, [("control", value)])


def replay(connection: Connection, topics: Topics, events: Iterable[Input]) -> int:
    """Publish the events, wait for acknowledgement, and return the number of readings."""
    count = 0
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        for event in in_large_blocks(events):
            # Terms and forecasts are thus in the log before the readings to which they apply.
            _send(producer, topics, event.community, messages_for(event))
            count += len(event) if isinstance(event, Readings) else 0
    return count


def in_large_blocks(events: Iterable[Input]) -> Iterator[Input]:
    """Join a delivery's blocks, since a message carries one file and small ones are costly."""
    held: list[Readings] = []
    for event in events:
        if isinstance(event, Readings) and event.delivery:
            if held and (held[0].sources, held[0].meters) != (event.sources, event.meters):
                yield from _drain_joined(held)
            held.append(event)
            rows = sum(map(len, held))
            files = int(np.count_nonzero(np.bincount(np.concatenate([b.source for b in held]))))
            if rows >= min(files * _ROWS_PER_MESSAGE, _MAX_BUFFERED_ROWS):
                yield from _drain_joined(held)
        else:
            yield from _drain_joined(held)
            yield event
    yield from _drain_joined(held)


def _drain_joined(held: list[Readings]) -> Iterator[Readings]:
    """Yield the blocks as one and empty the list. `Readings.joined` would reorder the files."""
    if held:
        names = ("meter", "start_s", "values", "flags", "source", "line")
        columns = {name: np.concatenate([getattr(block, name) for block in held]) for name in names}
        times = [np.zeros_like(b.line) if b.updated_s is None else b.updated_s for b in held]
        whole = held[0].model_copy(update=columns | {"updated_s": np.concatenate(times)})
        held.clear()
        yield whole


def _send(
    producer: KafkaProducer, topics: Topics, community: str, messages: Iterable[tuple[str, bytes]]
) -> None:
    key, partition = community.encode(), topics.home(community)
    await_acks([producer.send(topics.name(t), v, key, partition=partition) for t, v in messages])
