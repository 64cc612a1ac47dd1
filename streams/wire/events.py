"""Convert a parsed message to an event for intake, and an event to the messages that carry it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import orjson

from settlement.model import messages
from settlement.model.base import SCHEMA_VERSION
from settlement.model.blocks import Input
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.inputs import (
    Configure,
    Flush,
    Forecasts,
    IssueInvoices,
    MeterRows,
    Post,
    Prices,
    Readings,
    Recall,
    Receipt,
    Registers,
    Remove,
    Restate,
    Tick,
    Unschedule,
    Withdrawal,
)
from settlement.model.invoicing import InvoiceOrder
from settlement.model.messages import MAX_FILE_NAME, MAX_INPUT_BYTES, Message
from settlement.model.outputs import Rejected
from settlement.model.postings import PostingOrder
from streams.errors import InputError

NO_EVENTS = (messages.ReceiptMessage, messages.ResumeMessage)  # they mean nothing to the stages
_BATCH_BYTES = 500_000
_CLOCK_SKEW_S = 60  # between a worker, which writes its ticks to `readings`, and the broker
# The messages that are one row, each with the function that makes a block of such rows.
_BLOCK_OF: dict[type, Callable[..., Input]] = {
    messages.ReadingMessage: partial(Readings.of, separate=True),
    messages.ForecastMessage: Forecasts.of,
    messages.RegisterMessage: Registers.of,
}


class Origin(NamedTuple):
    place: str  # `topic/partition`
    offset: int

    def __str__(self) -> str:
        return f"{self.place}:{self.offset}"


class ParsedInput(NamedTuple):
    """A parsed input message. `results` has the rejections of its bad rows, then the message."""

    topic: str
    origin: Origin  # where it was first found, if it has been forwarded or rebuilt
    results: Sequence[Message | Readings | Recall | Rejected]
    version: int  # the format by whose rules it is settled
    received_s: int  # the broker's timestamp

    @property
    def community(self) -> str:
        return self.results[-1].community

    @property
    def is_rejected(self) -> bool:
        return isinstance(self.results[-1], Rejected)


def event_of(
    message: Message | Readings | Recall, origin: Origin, received_s: int, topic: str = "control"
) -> Input:
    """Convert a parsed message to its event. `received_s` is when it arrived on `topic`."""
    event = _event(message, origin)
    if isinstance(event, IssueInvoices | Post):
        event.received_s = received_s
    if isinstance(message, messages.Deliverable):
        event.delivery = message.delivery or ""
    event.order_on_readings = topic == "readings" and _is_order(event, received_s)
    return event


def _is_order(event: Input, received_s: int) -> bool:
    if isinstance(event, Tick):
        return event.at_s > received_s + _CLOCK_SKEW_S
    return bool(event.delivery) or not isinstance(event, Readings | Registers)


def _event(message: Message | Readings | Recall, origin: Origin) -> Input:
    community, source = message.community, str(origin)
    match message:
        case Readings() | Recall():
            return message
        case _ if type(message) in _BLOCK_OF:
            return _BLOCK_OF[type(message)](community, [message], [origin])
        case messages.ReadingBatch(readings=rows, more=more):
            block = Readings.of(community, rows, [origin] * len(rows), more=more)
            block.files = [message.file] * len(block.sources) if message.file else []
            return block
        case messages.ForecastBatch(forecasts=forecasts):
            named = Origin(message.file, origin.offset) if message.file else origin
            return Forecasts.of(community, forecasts, [named] * len(forecasts))
        case messages.PricesMessage():
            return Prices.of(message, message.file or source)
        case messages.WithdrawMessage():
            spans = [
                (s.name, int(s.start.timestamp()), int(s.end.timestamp())) for s in message.spans
            ]
            named_by = message.model_dump(include={"kind", "file", "occurrence"})
            return Withdrawal(community=community, spans=spans, source=source, **named_by)
        case messages.ReceiptMessage():
            return Receipt(**message.model_dump(include=set(Receipt.model_fields)))
        case messages.ConfigureMessage(config=config, effective_from=start):
            return Configure(
                community=community, config=config, effective_from=start, source=source
            )
        case messages.UnscheduleMessage(effective_from=start):
            return Unschedule(community=community, effective_from=start, source=source)
        case messages.RemoveMessage():
            return Remove(community=community, source=source)
        case messages.TickMessage(at=moment):
            return Tick(community=community, at_s=int(moment.timestamp()), source=source)
        case messages.FlushMessage():
            return Flush(community=community, source=source, restate=message.restate)
        case messages.RestateMessage():
            asked = message.model_dump(include={"first_month", "keep_terms", "reason"})
            return Restate(community=community, source=source, **asked)
        case messages.InvoiceMessage():
            order = InvoiceOrder(**message.model_dump(include=set(InvoiceOrder.model_fields)))
            return IssueInvoices(community=community, order=order, source=source)
        case messages.PostMessage(postings=postings, after=after):
            return Post(
                community=community,
                order=PostingOrder(postings=postings, after=after),
                source=source,
            )
    raise TypeError(f"no event for {type(message).__name__}")


def messages_for(event: Input) -> Iterator[tuple[str, bytes]]:
    """Yield the topic and value of each message needed to publish an event."""
    head = {"schema_version": SCHEMA_VERSION, "community": event.community}
    head |= {"delivery": event.delivery} if event.delivery else {}
    match event:
        case MeterRows() if event.delivery:
            topic = "readings" if isinstance(event, Readings) else "forecasts"
            # A later file's value must still come after an earlier one's.
            order = np.argsort(event.source, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(event.source[order])) + 1):
                named = head | {"file": event.file_names[event.source[rows[0]]][-MAX_FILE_NAME:]}
                yield from _batches(topic, named, topic, event.take(rows).items())
        case Readings():
            yield from _batches("readings", head | {"more": True}, "readings", event.items())
        case Forecasts():
            yield from _batches("forecasts", head, "forecasts", event.items())
        case Prices():
            head |= {"type": "prices", "series": event.series}
            head |= {"file": event.source[-MAX_FILE_NAME:]} if event.delivery else {}
            yield from _batches("control", head, "prices", event.items())
        case Withdrawal():
            head |= event.model_dump(include={"kind", "file", "occurrence"}) | {"type": "withdraw"}
            yield from _batches("control", head, "spans", event.items())
        case Configure():
            yield "control", _configuration(head, event)
        case Restate():
            yield "control", orjson.dumps(head | {"type": "restate"})
        case IssueInvoices() | Post():
            head |= {"type": "post" if isinstance(event, Post) else "invoice"}
            yield "control", orjson.dumps(head | event.order.model_dump(exclude_defaults=True))
        case Flush():
            restate = {"restate": True} if event.restate else {}
            yield "readings", orjson.dumps(head | {"type": "flush"} | restate)
        case _:
            raise TypeError(f"no message carries {type(event).__name__}")


def opening_of(event: Input) -> tuple[str, bytes]:
    """Return a message that opens an event's delivery on `control`: an empty list of prices."""
    head = {"community": event.community, "delivery": event.delivery}
    return "control", orjson.dumps(head | {"type": "prices", "series": "none", "prices": []})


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


def json_bytes(value: object) -> bytes:
    """Encode JSON compactly in memory, for values that are buffered by the thousand."""
    # orjson's result keeps its whole buffer: 16 kB for a bill of 600 bytes. A copy frees it.
    return memoryview(orjson.dumps(value)).tobytes()


class _Run(NamedTuple):
    """Consecutive single-row messages of one type and one community."""

    kind: type
    rows: list[object]
    origins: list[Origin]


class Gatherer:
    """Joins messages into blocks for `process`, which cost far less than one event each.

    No output depends on where the blocks are cut.
    """

    def __init__(self, process: Callable[[Input], None]) -> None:
        self._process, self._version = process, CURRENT_FORMAT
        self._runs: dict[str, _Run] = {}
        # Consecutive batches of one delivery make one block too, as each may be a small file's.
        self._batches: dict[str, list[Readings]] = {}

    def take(self, message: Message | Readings | Recall, parsed: ParsedInput) -> None:
        if parsed.version != self._version:
            self.finish()
            self._version = parsed.version
        if type(message) not in _BLOCK_OF:
            self._take_event(event_of(message, parsed.origin, parsed.received_s, parsed.topic))
            return
        run = self._runs.get(message.community)
        if not run or run.kind is not type(message):
            self.end(message.community)
            run = self._runs[message.community] = _Run(type(message), [], [])
        run.rows.append(message)
        run.origins.append(parsed.origin)

    def finish(self) -> None:
        for community in [*self._runs, *self._batches]:
            self.end(community)

    def end(self, community: str) -> None:
        if batches := self._batches.pop(community, None):
            joined = Readings.joined(batches)
            joined.delivery = batches[0].delivery
            joined.order_on_readings = batches[0].order_on_readings
            self._emit(joined)
        if run := self._runs.pop(community, None):
            self._emit(_BLOCK_OF[run.kind](community, run.rows, run.origins))

    def _take_event(self, event: Input) -> None:
        batches = self._batches.get(event.community)
        if not (batches and isinstance(event, Readings) and event.delivery == batches[0].delivery):
            self.end(event.community)
        if isinstance(event, Readings) and event.delivery:
            self._batches.setdefault(event.community, []).append(event)
        else:
            self._emit(event)

    def _emit(self, event: Input) -> None:
        event.version = self._version
        self._process(event)
