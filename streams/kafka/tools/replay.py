"""Publish files: as one delivery, or as the meters would have."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from kafka import KafkaProducer

from settlement.model.blocks import Input
from settlement.model.inputs import Readings
from settlement.model.invoicing import InvoiceOrder
from settlement.model.messages import InvoiceMessage, Message
from streams.kafka.client.connection import Connection
from streams.kafka.client.producer import acknowledged, open_producer
from streams.kafka.client.topics import Topics
from streams.wire.events import messages_for

_ROWS_PER_MESSAGE = 500  # on average; smaller messages cost more than their rows
_MOST_ROWS_HELD = 600_000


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


def delivery_name() -> str:
    """A new one each time, so that no flush ever completes a replay that was broken off."""
    return f"replay-{secrets.token_hex(8)}"


def order_invoices(
    connection: Connection, topics: Topics, community: str, order: InvoiceOrder
) -> None:
    message = InvoiceMessage(community=community, type="invoice", **dict(order))
    send_control(connection, topics, message)


def send_control(connection: Connection, topics: Topics, message: Message) -> None:
    value = message.model_dump_json().encode()
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        _send(producer, topics, message.community, [("control", value)])


def replay(connection: Connection, topics: Topics, events: Iterable[Input]) -> int:
    """Returns the number of readings published, once all is acknowledged."""
    count = 0
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        for event in in_large_blocks(events):
            # Terms and forecasts are thus in the log before the readings to which they apply.
            _send(producer, topics, event.community, messages_for(event))
            count += len(event) if isinstance(event, Readings) else 0
    return count


def in_large_blocks(events: Iterable[Input]) -> Iterator[Input]:
    """A message carries one file, so with a file for each meter a block must cover more time."""
    held: list[Readings] = []
    for event in events:
        if isinstance(event, Readings) and event.delivery:
            held.append(event)
            rows = sum(map(len, held))
            files = int(np.count_nonzero(np.bincount(np.concatenate([b.source for b in held]))))
            if rows >= min(files * _ROWS_PER_MESSAGE, _MOST_ROWS_HELD):
                yield from _as_one(held)
        else:
            yield from _as_one(held)
            yield event
    yield from _as_one(held)


def _as_one(held: list[Readings]) -> Iterator[Readings]:
    """Empties the list. Its blocks share their names; `Readings.joined` would reorder the files."""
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
    acknowledged([producer.send(topics.name(t), v, key, partition=partition) for t, v in messages])
