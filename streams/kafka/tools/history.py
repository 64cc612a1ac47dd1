"""Reread a prefix's inputs in the order in which intake consumed them, without any stage state."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from aiokafka import TopicPartition

from settlement.model.blocks import Input
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.messages import ResumeMessage
from settlement.model.outputs import Rejected
from streams.errors import InputError
from streams.kafka.client.batches import Received, name_of
from streams.kafka.client.inputs import OrderRecord, merge_key, needs_forwarding, parse_input
from streams.kafka.client.log import Log
from streams.kafka.client.topics import HISTORY, ORDER, SCHEDULES, Topics, state_topic
from streams.wire.events import Gatherer, ParsedInput

Taken = tuple[Received, ParsedInput]
_INPUTS = ("readings", "forecasts", "control")
_BLOCK_MESSAGES = 10_000


@dataclass
class _Cursor:
    messages: Iterator[Received]
    ahead: Received | None = None

    def until(self, end: int) -> Iterator[Received]:
        while message := self.ahead or next(self.messages, None):
            self.ahead = message if message.offset >= end else None
            if self.ahead:
                return
            yield message


class InputHistory:
    """A prefix's inputs as of now. `counts` has the partition count of each existing topic."""

    def __init__(self, log: Log, prefix: str, counts: dict[str, int]) -> None:
        for topic in _INPUTS:
            if topic not in counts:
                raise InputError(f"there is no topic {prefix}.{topic}, and so no inputs to go by")
        self._log, self._counts = log, counts
        self.topics = Topics(prefix, counts["readings"])
        self._order_ends = log.ends_of(self._places(ORDER))  # first, so the inputs it names exist
        self._ends = log.ends_of([p for topic in (*_INPUTS, HISTORY) for p in self._places(topic)])
        for place in filter(log.start_of, self._ends):
            raise InputError(
                f"the beginning of {name_of(place)} has expired, so the bills "
                "cannot be worked out again. Only the original files can start a new prefix"
            )
        self.topics = Topics(prefix, self._original_partitions())
        # By source and destination: the offset of the last misrouted and last forwarded message.
        self._misrouted: dict[tuple[str, int], int] = {}
        self._forwarded: dict[tuple[str, int], int] = {}
        self._unreadable: set[tuple[str, int]] = set()  # what an earlier format rejected

    @property
    def has_grown(self) -> bool:
        ends = self._log.ends_of(list(self._ends)).items()
        return any(any(self._log.between(place, self._ends[place], end)) for place, end in ends)

    def events(self, only: str | None = None) -> Iterator[Input | Rejected]:
        """Yield the inputs as intake's events, and a rejection for each unreadable one."""
        ready: list[Input | Rejected] = []
        gatherer = Gatherer(ready.append)
        for number, (_, parsed) in enumerate(self.taken(only), 1):
            for result in parsed.results if only in (None, parsed.community) else ():
                if isinstance(result, Rejected):
                    ready.append(result)
                elif not isinstance(result, ResumeMessage):
                    gatherer.take(result, parsed)
            if number % _BLOCK_MESSAGES == 0:
                gatherer.finish()
            yield from ready
            ready.clear()
        gatherer.finish()
        yield from ready

    def taken(self, only: str | None = None) -> Iterator[Taken]:
        """Yield the inputs partition by partition. With `only`, read that community's alone."""
        yield from self._schedules()
        count = max(self._counts[topic] for topic in _INPUTS)
        for partition in range(count) if only is None else [self.topics.home(only)]:
            yield from self._consumed(partition)
        yield from self._not_yet_forwarded()

    def _schedules(self) -> Iterator[Taken]:
        """Yield the agreed schedules and the workers' substitutions, which go first."""
        for place in self._places(SCHEDULES):
            for message in self._log.all_of(place):
                if not (arrival := parse_input(SCHEDULES, message)).is_rejected:
                    yield message, arrival
        for place, end in self._order_ends.items():
            for message in self._log.between(place, self._log.start_of(place), end):
                if message.key:
                    yield message, parse_input(ORDER, message)

    def _not_yet_forwarded(self) -> Iterator[Taken]:
        """Yield the misrouted inputs that no worker has forwarded. Call it after `_consumed`."""
        behind = {at for at, last in self._misrouted.items() if last > self._forwarded.get(at, -1)}
        places = [p for p in self._ends if any(name_of(p) == n for n, _ in behind)]
        for message in self._merged(self._log.between(p, 0, self._ends[p]) for p in places):
            arrival = parse_input(self.topics.short(message.topic), message)
            way = name_of(message), self.topics.home(arrival.community)
            is_pending = message.offset > self._forwarded.get(way, -1)
            is_pending &= (name_of(message), message.offset) not in self._unreadable
            if self._is_misrouted(message, arrival) and is_pending:
                yield message, arrival

    def _consumed(self, partition: int) -> Iterator[Taken]:
        for message, version in self._in_intake_order(partition):
            arrival = parse_input(topic := self.topics.short(message.topic), message, version)
            if arrival.is_rejected and version != CURRENT_FORMAT:
                self._unreadable.add((name_of(message), message.offset))
            home = message.partition if arrival.is_rejected else self.topics.home(arrival.community)
            if topic != HISTORY and arrival.origin.place != name_of(message):
                self._forwarded[arrival.origin.place, home] = arrival.origin.offset
            if self._is_misrouted(message, arrival):
                self._misrouted[name_of(message), home] = message.offset
            elif home == partition:
                yield message, arrival

    def _is_misrouted(self, message: Received, arrival: ParsedInput) -> bool:
        topic = self.topics.short(message.topic)
        if topic == "control" or arrival.is_rejected:
            return needs_forwarding(topic, message, arrival)
        return self.topics.home(arrival.community) != message.partition

    def _in_intake_order(self, partition: int) -> Iterator[tuple[Received, int]]:
        """Yield a partition's messages in intake's order, each with the format that settled it."""
        control, version = self.topics.name("control"), CURRENT_FORMAT
        cursors = {
            f"{self.topics.short(p.topic)}/{p.partition}": _Cursor(self._log.between(p, 0, end))
            for p, end in self._ends.items()
            if p.partition == partition or p.topic == control
        }
        end = OrderRecord(partitions=0, before=dict.fromkeys(cursors, 2**63))
        for number, order in enumerate(chain(self._order_records(partition), [end])):
            before = (cursors[name].until(offset) for name, offset in order.before.items())
            for message in self._merged(before, any_stamp=number == 0):
                # Only format 1 ran on topics that have the producers' timestamps.
                unstamped = number == 0 and not message.stamped_by_broker
                yield message, 1 if order.upgraded or unstamped else version
            version = order.rules
            for name, offset in order.runs:
                yield from ((message, version) for message in cursors[name].until(offset))

    def _merged(
        self, sources: Iterable[Iterator[Received]], *, any_stamp: bool = False
    ) -> Iterator[Received]:
        short = self.topics.short
        return heapq.merge(
            *sources, key=lambda m: merge_key(short(m.topic), m, any_stamp=any_stamp)
        )

    def _order_records(self, partition: int) -> Iterator[OrderRecord]:
        if (place := self.topics.place(ORDER, partition)) in self._order_ends:
            start, end = self._log.start_of(place), self._order_ends[place]
            for message in self._log.between(place, start, end):
                if not message.key:
                    yield OrderRecord.decode(message.value or b"")

    def _original_partitions(self) -> int:
        """Return the partition count that the workers used, ignoring partitions added since."""
        for place in self._order_ends:
            for order in self._order_records(place.partition):
                return order.partitions
        ends = self._log.ends_of(self._places(state_topic("intake")))
        return max((p.partition + 1 for p in ends if ends[p]), default=self.topics.partitions)

    def _places(self, topic: str) -> list[TopicPartition]:
        return [self.topics.place(topic, number) for number in range(self._counts.get(topic, 0))]
