"""What intake does with each input message: process it, pass it on, leave it or reject it."""

import re
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from settlement.model import messages
from settlement.model.inputs import Forecasts, Readings, Registers
from settlement.model.messages import Message
from settlement.model.outputs import Rejected
from streams.kafka.client.reader import Received, header
from streams.kafka.worker.transaction import Transaction
from streams.wire.batches import plain_batch
from streams.wire.events import Origin, event_of
from streams.wire.parsing import parse

SOURCE_HEADER = "wattpool-source"
_SOURCE = re.compile(rb"([\w.-]{1,249}/\d{1,9}):(\d{1,18})")


class _Run(NamedTuple):
    """One community's consecutive single messages of one kind, which make one block."""

    readings: list[messages.ReadingMessage]
    forecasts: list[messages.ForecastMessage]
    registers: list[messages.RegisterMessage]
    origins: list[Origin]


def route(topic: str, waiting: deque[Received], transaction: Transaction) -> None:
    """Take messages until the transaction is full: one too large to commit would never pass."""
    router = _Router(topic, transaction)
    while waiting and not transaction.full:
        received = waiting.popleft()
        router.take(received)
        transaction.checkpoint.advance(topic, received.partition, received.offset + 1)
        transaction.consumed += received.partition == transaction.shard.partition
    router.finish()


class _Router:
    def __init__(self, topic: str, transaction: Transaction) -> None:
        self._topic = topic
        self._transaction = transaction
        self._topics, _, self._partition = transaction.shard
        self._runs: dict[str, _Run] = {}

    def take(self, received: Received) -> None:
        origin = _origin(received)
        block = plain_batch(received.value, origin) if self._topic == "readings" else None
        results = [block] if block else parse(self._topic, received.value, str(origin))
        last = results[-1]
        if isinstance(last, Rejected):
            # Every intake task sees all of `control`; only one may speak.
            if received.partition == self._partition:
                self._transaction.publish(last)
        elif self._topics.home(last.community) == self._partition:
            self._accept(results, origin)
        elif self._topic != "control":
            self._forward(self._topic, last.community, received.value or b"", origin)

    def finish(self) -> None:
        for community in list(self._runs):
            self._end_run(community)

    def _accept(self, results: Sequence[Message | Readings | Rejected], origin: Origin) -> None:
        for result in results:
            match result:
                case messages.ReadingMessage():
                    self._run(result.community, origin).readings.append(result)
                case messages.ForecastMessage():
                    self._run(result.community, origin).forecasts.append(result)
                case messages.RegisterMessage():
                    self._run(result.community, origin, registers=True).registers.append(result)
                case Rejected():
                    self._transaction.publish(result)
                case messages.FlushMessage() | messages.TickMessage() if self._topic == "control":
                    # `control` is read ahead of `readings`; these must wait their turn there.
                    value = result.model_dump_json().encode()
                    self._forward("readings", result.community, value, origin)
                case _:
                    self._end_run(result.community)
                    self._transaction.process(event_of(result, origin))

    def _forward(self, topic: str, community: str, value: bytes, origin: Origin) -> None:
        self._transaction.send(topic, community, value, [(SOURCE_HEADER, str(origin).encode())])

    def _run(self, community: str, origin: Origin, *, registers: bool = False) -> _Run:
        if community in self._runs and bool(self._runs[community].registers) != registers:
            self._end_run(community)
        run = self._runs.get(community) or self._runs.setdefault(community, _Run([], [], [], []))
        run.origins.append(origin)
        return run

    def _end_run(self, community: str) -> None:
        run = self._runs.pop(community, None)
        if run and run.readings:
            readings = Readings.of(community, run.readings, run.origins, separate=True)
            self._transaction.process(readings)
        elif run and run.registers:
            self._transaction.process(Registers.of(community, run.registers, run.origins))
        elif run:
            self._transaction.process(Forecasts.of(community, run.forecasts, run.origins))


def _origin(received: Received) -> Origin:
    """Where the message was first found, if it has been forwarded."""
    if received.headers and (first := _SOURCE.fullmatch(header(received, SOURCE_HEADER) or b"")):
        return Origin(first[1].decode(), int(first[2]))
    return Origin(f"{received.topic}/{received.partition}", received.offset)
