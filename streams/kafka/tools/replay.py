"""Publish files to Kafka, as one delivery or as live meters would have.

Receipts track what was published, so that an old replay repeats and reverts nothing.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from kafka import KafkaProducer

from settlement.checks import checked_schedule
from settlement.intake.restating.deliveries import CONTROL_KINDS
from settlement.model.base import ConfigError
from settlement.model.blocks import Input
from settlement.model.config import Community
from settlement.model.inputs import Flush, Readings
from settlement.model.messages import ConfigureMessage, Message, ReceiptMessage, RemoveMessage
from settlement.numerics.arrays import run_starts
from streams.kafka.client.connection import Connection, await_acks, open_producer
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import Topics
from streams.kafka.tools.control import control_messages, removed_error
from streams.wire.events import messages_for, opening_of

_ROWS_PER_MESSAGE = 500  # on average; smaller messages cost more than their rows
_MAX_BUFFERED_ROWS = 600_000
_BEFORE_FLUSH_S = 0.25  # so that its stamp on `control` is later than the last reading's
_ENTRIES_PER_MESSAGE = 500  # each may have three names of the greatest length


def paced(events: Iterable[Input], speed: float) -> Iterator[Input]:
    """Let readings through at `speed` times the rate at which they were measured."""
    began: tuple[int, float] | None = None  # the first interval, and when it was let through
    for event in events:
        if not isinstance(event, Readings):
            yield event
            continue
        firsts = run_starts(event.start_s).tolist()
        for first, end in pairwise([*firsts, len(event)]):
            start_s = int(event.start_s[first])
            began = began or (start_s, time.monotonic())
            due = began[1] + (start_s - began[0]) / speed
            time.sleep(max(0.0, due - time.monotonic()))
            yield event.take(slice(first, end))


def send_control(connection: Connection, topics: Topics, message: Message) -> None:
    value = message.model_dump_json(exclude_defaults=True).encode()
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        _send(producer, topics, message.community, [("control", value)])


def send_removal(connection: Connection, topics: Topics, community: str) -> None:
    message = RemoveMessage(community=community, type="remove", confirm=community)
    send_control(connection, topics, message)


def replay(connection: Connection, topics: Topics, events: Iterable[Input]) -> int:
    """Publish the events, wait for acknowledgement, and return the number of readings."""
    count, opened = 0, {""}
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        for event in in_large_blocks(events):
            if event.delivery not in opened and not isinstance(event, CONTROL_KINDS):
                _send(producer, topics, event.community, [opening_of(event)])
            opened.add(event.delivery)
            messages = messages_for(event)
            if isinstance(event, Flush) and not event.delivery:
                time.sleep(_BEFORE_FLUSH_S)
                messages = (("control", value) for _, value in messages)
            # Terms and forecasts are thus in the log before the readings to which they apply.
            _send(producer, topics, event.community, messages)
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


@dataclass
class Published:
    """The digests of a community's files and configurations, oldest first."""

    files: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    last_start_s: int = 0  # the start of the files' latest reading, if a receipt gives it
    has_dated: bool = False  # a configuration had `effective_from`, so terms may be scheduled

    def note(self, message: ConfigureMessage | ReceiptMessage) -> None:
        if isinstance(message, ConfigureMessage):
            self.has_dated |= bool(message.effective_from)
            with suppress(ConfigError):  # intake has rejected it
                self.terms.append(checked_schedule(message.config).digest)
            return
        self.files += message.files
        self.terms += message.terms
        if message.withdrawn:
            self.files = [digest for digest in self.files if digest not in message.withdrawn]
            self.last_start_s = 0
        if message.last_start:
            self.last_start_s = max(self.last_start_s, int(message.last_start.timestamp()))

    def has_replaced(self, config: Community) -> bool:
        digest = checked_schedule(config).digest
        return digest in self.terms and digest != self.terms[-1]


def published(connection: Connection, topics: Topics, community: str) -> Published:
    found = Published()
    with open_log(connection) as log:
        for message in control_messages(log, topics, "receipt", "configure", "remove"):
            match message:
                case RemoveMessage() if message.community == community:
                    raise removed_error(community)
                case ReceiptMessage() | ConfigureMessage() if message.community == community:
                    found.note(message)
    return found


def publish_receipt(connection: Connection, topics: Topics, community: str, **lists: Any) -> None:
    """Publish the fields of a receipt, cutting long lists into several messages."""
    last_start = lists.pop("last_start", None)
    for first in range(0, max(map(len, lists.values())), _ENTRIES_PER_MESSAGE):
        part = {name: some[first : first + _ENTRIES_PER_MESSAGE] for name, some in lists.items()}
        receipt = ReceiptMessage(community=community, type="receipt", last_start=last_start, **part)
        send_control(connection, topics, receipt)
