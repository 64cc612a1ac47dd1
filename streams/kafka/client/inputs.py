"""Parse a partition's input messages, and merge its input topics into one deterministic order.

The brokers stamp every input with the time at which they appended it, and the inputs are taken in
the order of those stamps. A message is only taken once each other source has shown a later one, or
has been found empty afterwards. So a worker that keeps up and one that is days behind agree.
"""

import asyncio
import logging
import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Self

import orjson
from aiokafka import TopicPartition
from pydantic import BaseModel

from settlement.model import messages
from settlement.model.formats import CURRENT_FORMAT, FORMATS
from settlement.model.handoffs import Substitution
from settlement.model.inputs import Readings, Recall
from settlement.model.outputs import Rejected
from settlement.model.records import ScheduleRecord
from streams.errors import InputError
from streams.kafka.client.batches import Received, name_of
from streams.kafka.client.reader import Fetched, Reader
from streams.kafka.client.topics import HISTORY, ORDER, SCHEDULES, Topics
from streams.wire.batches import parse_batch
from streams.wire.events import Origin, ParsedInput
from streams.wire.forms import community_in
from streams.wire.parsing import parse

log = logging.getLogger(__name__)

SOURCE_HEADER, TOPIC_HEADER, METHOD_HEADER = "wattpool-source", "wattpool-topic", "wattpool-method"
RECEIVED_HEADER = "wattpool-received"
_SOURCE = re.compile(rb"([\w.-]{1,249}/\d{1,9}):(\d{1,18})")
_VERSIONS: dict[bytes | None, int] = {b"%d" % version: version for version in FORMATS}
_RANKS = {HISTORY: 0, "control": 1, "forecasts": 2, "readings": 3}  # within one millisecond
_ORDER_SENSITIVE = (
    messages.FlushMessage,
    messages.TickMessage,
    messages.RestateMessage,
    messages.InvoiceMessage,
    messages.PostMessage,
)
# A delivery's terms take effect only at its flush, so they are sorted early against clock skew.
_DELIVERY, _DELIVERY_LEAD_MS = re.compile(rb'"delivery": ?"'), 60_000
_LULL_S, _LINGER_S, _BURST_MESSAGES, _BURST_BYTES = 0.002, 0.25, 10_000, 1_000_000
_OPEN_TRANSACTION_S = 5.0  # how long another producer's transaction may hold up the rest
ORDER_FORMAT = 2


def parse_input(topic: str, received: Received, version: int = CURRENT_FORMAT) -> ParsedInput:
    """Parse a message by the rules of a format. One from `history` names its own."""
    origin = Origin(name_of(received), received.offset)
    received_s = received.timestamp_ms // 1000
    if received.headers and (first := _SOURCE.fullmatch(received.header(SOURCE_HEADER) or b"")):
        origin = Origin(first[1].decode(), int(first[2]))
    if topic == HISTORY:
        named = (received.header(TOPIC_HEADER) or b"").decode(errors="replace")
        topic = named if named in (*messages.INPUT_TOPICS, SCHEDULES, ORDER) else "readings"
        version = _VERSIONS.get(received.header(METHOD_HEADER), 2)  # format 2 wrote no header
        if re.fullmatch(rb"\d{1,11}", stamp := received.header(RECEIVED_HEADER) or b""):
            received_s = int(stamp)
    rules = FORMATS[version]
    key = received.key if rules.reads_forms else None
    try:
        block: Readings | Recall | None = None
        if topic == "readings":
            block = parse_batch(received.value, origin, key)
        elif topic == SCHEDULES:
            schedule = ScheduleRecord.model_validate_json(received.value or b"")
            block = Recall(community=schedule.community, schedule=schedule)
        elif topic == ORDER:
            made = Substitution.model_validate_json(received.value or b"")
            block = Recall(community=made.community, substitution=made)
        results: Sequence[messages.Message | Readings | Recall | Rejected]
        results = [block] if block else parse(topic, received.value, str(origin), key, rules)
    except Exception:  # a fault of ours, which must not cost the other communities their bills
        log.exception("cannot read %s", origin)
        results = [
            Rejected.one(community_in(key), "invalid", "wattpool cannot read it", str(origin))
        ]
    return ParsedInput(topic, origin, results, version, received_s)


def needs_forwarding(topic: str, received: Received, parsed: ParsedInput) -> bool:
    """Whether a `control` message must be forwarded to `readings`, for lack of a broker's time."""
    unstamped = topic == "control" and not received.stamped_by_broker
    return unstamped and isinstance(parsed.results[-1], _ORDER_SENSITIVE)


def sources_of(topics: Topics, partition: int) -> list[TopicPartition]:
    """List intake's input partitions: `readings` first, and every partition of `control`."""
    local = [topics.place(topic, partition) for topic in ("readings", "forecasts", HISTORY)]
    return local + topics.places("control")


def merge_key(topic: str, message: Received, *, any_stamp: bool = False) -> tuple[int, ...]:
    """Return a message's merge key. Producers' timestamps are untrusted, so those sort first."""
    time_ms = message.timestamp_ms if message.stamped_by_broker or any_stamp else 0
    if topic == HISTORY:
        time_ms = -_DELIVERY_LEAD_MS
    elif topic != "readings" and _DELIVERY.search(message.value or b"", 0, 500):
        time_ms -= _DELIVERY_LEAD_MS
    return time_ms, _RANKS[topic], message.timestamp_ms, message.partition


@dataclass
class _Source:
    topic: str
    position: int
    waiting: deque[Received] = field(default_factory=deque)
    received: int = 0  # the fetch round that last brought messages or a position
    complete: int = 0  # the last fetch round in which it was read to its end
    open_since: float | None = None

    def next_merge_key(self) -> tuple[int, ...]:
        return merge_key(self.topic, self.waiting[0])

    def note(self, fetched: Fetched, round_number: int) -> None:
        self.position, self.received = fetched.position, round_number
        self.waiting.extend(fetched.messages)
        if fetched.messages or fetched.decided == fetched.written:
            self.open_since = None
        elif self.open_since is None:
            self.open_since = monotonic()
        given_up = self.open_since and monotonic() - self.open_since > _OPEN_TRANSACTION_S
        if self.position >= (fetched.decided if given_up else fetched.written):
            self.complete = round_number


class Feed:
    """Merges several partitions' messages in order. Only the first partition is long-polled."""

    def __init__(self, reader: Reader, topics: Topics, offsets: dict[TopicPartition, int]) -> None:
        self._reader, self._round = reader, 0
        self._sources = {p: _Source(topics.short(p.topic), at) for p, at in offsets.items()}

    @property
    def positions(self) -> dict[tuple[str, int], int]:
        """The next offset of each drained source, past any markers, since those may expire."""
        return {
            (source.topic, place.partition): source.position
            for place, source in self._sources.items()
            if not source.waiting
        }

    @property
    def has_caught_up(self) -> bool:
        return all(not s.waiting and s.complete == s.received for s in self._sources.values())

    async def take(self, wait_s: float) -> list[Received]:
        (first, main), *_ = self._sources.items()
        sides = [source for source in self._sources.values() if source is not main]
        held = any(side.waiting or side.complete < side.received for side in sides)
        if any(source.open_since for source in sides):
            await asyncio.sleep(10 * _LULL_S)
        if not main.waiting:
            await self._burst(first, _LULL_S if held else wait_s)
        if others := [p for p, s in self._sources.items() if not s.waiting and s is not main]:
            await self._fetch(others, 0)
        return self._merge_ready()

    async def _burst(self, place: TopicPartition, wait_s: float) -> None:
        """Keep fetching until a burst of messages ends, so that it shares one transaction."""
        came = await self._fetch([place], wait_s)
        deadline, count, size = monotonic() + _LINGER_S, 0, 0
        while came and monotonic() < deadline:
            count, size = count + len(came), size + sum(len(m.value or b"") for m in came)
            if count >= _BURST_MESSAGES or size >= _BURST_BYTES:
                return
            came = await self._fetch([place], _LULL_S)

    async def _fetch(self, places: Iterable[TopicPartition], wait_s: float) -> list[Received]:
        self._round += 1
        answers = await self._reader.fetch({p: self._sources[p].position for p in places}, wait_s)
        for place, fetched in answers.items():
            self._sources[place].note(fetched, self._round)
        return [message for fetched in answers.values() for message in fetched.messages]

    def _merge_ready(self) -> list[Received]:
        taken: list[Received] = []
        full = [source for source in self._sources.values() if source.waiting]
        empty = (source.complete for source in self._sources.values() if not source.waiting)
        confirmed = min(empty, default=self._round + 1)
        while full:
            source = min(full, key=_Source.next_merge_key) if full[1:] else full[0]
            if source.received >= confirmed and source.topic != HISTORY:
                break
            count = len(source.waiting) if len(full) == 1 else 1
            taken += (source.waiting.popleft() for _ in range(count))
            if not source.waiting:
                full.remove(source)
                confirmed = min(confirmed, source.complete)
        return taken


class OrderRecord(BaseModel):
    """A record of the topic `order`: how one intake transaction interleaved its sources.

    Each is named `topic/partition`. The brokers' stamps give the same order, but for messages that
    crossed within milliseconds. With these records, `verify` and `rebuild` do not depend on that.
    """

    format: int = ORDER_FORMAT
    partitions: int
    before: dict[str, int]  # each source's offset at the start of the transaction
    runs: list[tuple[str, int]] = []  # the sources consumed next, each with its end offset
    upgraded: bool = False  # workers of format 1 consumed what lies below `before`
    rules: int = 2  # the format by which all from `before` on was settled; version 1 did not say

    def took(self, source: str, end: int) -> None:
        if self.runs and self.runs[-1][0] == source:
            self.runs.pop()
        self.runs.append((source, end))

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, value: bytes) -> Self:
        fields = orjson.loads(value)
        if fields["format"] > ORDER_FORMAT:
            raise InputError(f"the topic `order` has format {fields['format']}; upgrade wattpool")
        return cls.model_validate(fields)
