"""What intake does with each input message: process it, pass it on, leave it or reject it."""

import re
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from settlement.model import messages
from settlement.model.blocks import Input
from settlement.model.inputs import Forecasts, Readings, Registers
from settlement.model.messages import Message
from settlement.model.outputs import Rejected
from streams.kafka.client.reader import Received, header
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.transaction import Transaction
from streams.wire.batches import plain_batch
from streams.wire.events import Origin, event_of
from streams.wire.parsing import parse

SOURCE_HEADER = "wattpool-source"
_IN_TURN = (
    messages.FlushMessage,
    messages.TickMessage,
    messages.RestateMessage,
    messages.InvoiceMessage,
)
_SOURCE = re.compile(rb"([\w.-]{1,249}/\d{1,9}):(\d{1,18})")


class _Run(NamedTuple):
    """One community's consecutive single messages of one kind, which make one block."""

    readings: list[messages.ReadingMessage]
    forecasts: list[messages.ForecastMessage]
    registers: list[messages.RegisterMessage]
    origins: list[Origin]


def route(
    topic: str, waiting: deque[Received], transaction: Transaction, parking: Parking | None = None
) -> None:
    """Take messages until the transaction is full: one too large to commit would never pass."""
    router = _Router(topic, transaction, parking or Parking())
    while waiting and not transaction.full:
        received = waiting.popleft()
        router.take(received)
        transaction.checkpoint.advance(topic, received.partition, received.offset + 1)
        transaction.consumed += received.partition == transaction.shard.partition
    router.finish()


class _Router:
    def __init__(self, topic: str, transaction: Transaction, parking: Parking) -> None:
        self._topic = topic
        self._parking = parking
        self._transaction = transaction
        self._topics, _, self._partition = transaction.shard
        self._runs: dict[str, _Run] = {}
        # Consecutive batches of one delivery make one block too, as each may be a small file's.
        self._batches: dict[str, list[Readings]] = {}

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
        for community in [*self._runs, *self._batches]:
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
                case messages.ReceiptMessage():
                    pass  # it is for the next `replay`
                case _ if self._topic == "control" and isinstance(result, _IN_TURN):
                    # `control` is read ahead of `readings`; these must wait their turn there.
                    value = result.model_dump_json().encode()
                    self._forward("readings", result.community, value, origin)
                case _:
                    self._take_event(event_of(result, origin))

    def _take_event(self, event: Input) -> None:
        batches = self._batches.get(event.community)
        if not (batches and isinstance(event, Readings) and event.delivery == batches[0].delivery):
            self._end_run(event.community)
        if isinstance(event, Readings) and event.delivery:
            self._batches.setdefault(event.community, []).append(event)
        else:
            self._process(event)

    def _process(self, event: Input) -> None:
        self._parking.take(event, self._transaction)

    def _forward(self, topic: str, community: str, value: bytes, origin: Origin) -> None:
        self._transaction.send(topic, community, value, [(SOURCE_HEADER, str(origin).encode())])

    def _run(self, community: str, origin: Origin, *, registers: bool = False) -> _Run:
        run = self._runs.get(community)
        if not run or bool(run.registers) != registers:
            self._end_run(community)
        run = self._runs.get(community) or self._runs.setdefault(community, _Run([], [], [], []))
        run.origins.append(origin)
        return run

    def _end_run(self, community: str) -> None:
        if batches := self._batches.pop(community, None):
            joined = Readings.joined(batches)
            joined.delivery = batches[0].delivery
            self._process(joined)
        run = self._runs.pop(community, None)
        if run and run.readings:
            readings = Readings.of(community, run.readings, run.origins, separate=True)
            self._process(readings)
        elif run and run.registers:
            self._process(Registers.of(community, run.registers, run.origins))
        elif run:
            self._process(Forecasts.of(community, run.forecasts, run.origins))


def _origin(received: Received) -> Origin:
    """Where the message was first found, if it has been forwarded."""
    if received.headers and (first := _SOURCE.fullmatch(header(received, SOURCE_HEADER) or b"")):
        return Origin(first[1].decode(), int(first[2]))
    return Origin(f"{received.topic}/{received.partition}", received.offset)
