"""Publish files: as one delivery, or as the meters would have. A receipt then lists them."""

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
from settlement.model.messages import MAX_BATCH, MAX_INPUT_BYTES, InvoiceMessage, ReceiptMessage
from streams.kafka.client.connection import Connection
from streams.kafka.client.topics import ENVELOPE_BYTES, Topics
from streams.kafka.tools.tail import read_topic
from streams.wire.events import messages_for
from streams.wire.parsing import parse

_DELIVERY_TIMEOUT_S = 60
_BATCH_BYTES = 512 * 1024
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


def published_files(connection: Connection, topics: Topics, community: str) -> list[str]:
    """The digests on the community's receipts, oldest first."""
    digests: list[str] = []
    name, home = topics.name("control"), topics.home(community)
    for value in read_topic(connection, name, follow=False, partition=home):
        if value and b'"receipt"' in value:
            message = parse("control", value, name)[-1]
            if isinstance(message, ReceiptMessage) and message.community == community:
                digests += message.files
    return digests


def publish_receipt(
    connection: Connection, topics: Topics, community: str, digests: list[str]
) -> None:
    with connection.explaining_errors(), closing(_producer(connection)) as producer:
        for first in range(0, len(digests), MAX_BATCH):
            files = digests[first : first + MAX_BATCH]
            receipt = ReceiptMessage(community=community, type="receipt", files=files)
            _send(producer, topics, community, [("control", receipt.model_dump_json().encode())])


def order_invoices(
    connection: Connection, topics: Topics, community: str, order: InvoiceOrder
) -> None:
    message = InvoiceMessage(community=community, type="invoice", **dict(order))
    with connection.explaining_errors(), closing(_producer(connection)) as producer:
        _send(producer, topics, community, [("control", message.model_dump_json().encode())])


def replay(connection: Connection, topics: Topics, events: Iterable[Input]) -> int:
    """Returns the number of readings published, once all is acknowledged."""
    count = 0
    with connection.explaining_errors(), closing(_producer(connection)) as producer:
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
    sent = [producer.send(topics.name(t), value, key, partition=partition) for t, value in messages]
    for acknowledgement in sent:
        acknowledgement.get(timeout=_DELIVERY_TIMEOUT_S)


def _producer(connection: Connection) -> KafkaProducer:
    return KafkaProducer(
        **connection.for_kafka_python(),
        enable_idempotence=True,
        batch_size=_BATCH_BYTES,
        allow_auto_create_topics=False,
        max_request_size=MAX_INPUT_BYTES["control"] + ENVELOPE_BYTES,
        delivery_timeout_ms=_DELIVERY_TIMEOUT_S * 1000,
    )
