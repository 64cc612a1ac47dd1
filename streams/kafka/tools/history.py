"""A prefix's inputs again, in the order in which intake took them. It needs no state."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.batches import Received
from streams.kafka.client.inputs import ParsedInput, arrival_of, goes_by_readings, place_in_order
from streams.kafka.client.log import Log
from streams.kafka.client.order import Mark
from streams.kafka.client.topics import HISTORY, ORDER, SCHEDULES, Topics, state_topic

Taken = tuple[Received, ParsedInput]
_INPUTS = ("readings", "forecasts", "control")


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
    """As it stands when this is made. `counts` has the partitions of the topics that exist."""

    def __init__(self, log: Log, prefix: str, counts: dict[str, int]) -> None:
        for topic in _INPUTS:
            if topic not in counts:
                raise InputError(f"there is no topic {prefix}.{topic}, and so no inputs to go by")
        self._log, self._counts = log, counts
        self.topics = Topics(prefix, counts["readings"])
        self._marks_ends = log.ends_of(self._places(ORDER))  # first, so that all it names is there
        self._ends = log.ends_of([p for topic in (*_INPUTS, HISTORY) for p in self._places(topic)])
        for place in filter(log.start_of, self._ends):
            raise InputError(
                f"the beginning of {place.topic}/{place.partition} has expired, so the bills "
                "cannot be worked out again. Only the original files can start a new prefix"
            )
        self.topics = Topics(prefix, self._homes())
        # By source and destination: the last message that was astray, and the last sent on.
        self._astray: dict[tuple[str, int], int] = {}
        self._forwarded: dict[tuple[str, int], int] = {}

    @property
    def has_grown(self) -> bool:
        ends = self._log.ends_of(list(self._ends)).items()
        return any(any(self._log.between(place, self._ends[place], end)) for place, end in ends)

    def schedules(self) -> Iterator[Taken]:
        """To go ahead of the rest: what plants have agreed cannot be asked of them again."""
        for place in self._places(SCHEDULES):
            for message in self._log.all_of(place):
                if not (arrival := arrival_of(SCHEDULES, message)).is_rejected:
                    yield message, arrival

    def by_partition(self) -> Iterator[Iterator[Taken]]:
        """Each community is in one of them. Use each up before the next."""
        return map(self._taken, range(max(self._counts[topic] for topic in _INPUTS)))

    def not_yet_forwarded(self) -> Iterator[Taken]:
        """After `by_partition`: what lies on another partition than its community's."""
        behind = {at for at, last in self._astray.items() if last > self._forwarded.get(at, -1)}
        places = [p for p in self._ends if any(f"{p.topic}/{p.partition}" == n for n, _ in behind)]
        for message in self._merged(self._log.between(p, 0, self._ends[p]) for p in places):
            arrival = arrival_of(self.topics.short(message.topic), message)
            way = _name(message), self.topics.home(arrival.community)
            if self._is_astray(message, arrival) and message.offset > self._forwarded.get(way, -1):
                yield message, arrival

    def _taken(self, partition: int) -> Iterator[Taken]:
        for message, first_release in self._in_order(partition):
            arrival = arrival_of(topic := self.topics.short(message.topic), message)
            home = message.partition if arrival.is_rejected else self.topics.home(arrival.community)
            if topic != HISTORY and arrival.origin.place != _name(message):
                self._forwarded[arrival.origin.place, home] = arrival.origin.offset
            if self._is_astray(message, arrival):
                self._astray[_name(message), home] = message.offset
            elif home == partition:
                yield message, arrival._replace(version=1) if first_release else arrival

    def _is_astray(self, message: Received, arrival: ParsedInput) -> bool:
        topic = self.topics.short(message.topic)
        if topic == "control" or arrival.is_rejected:
            return goes_by_readings(topic, message, arrival)
        return self.topics.home(arrival.community) != message.partition

    def _in_order(self, partition: int) -> Iterator[tuple[Received, bool]]:
        """And whether the first release took it, which left no marks."""
        control, history = self.topics.name("control"), self.topics.name(HISTORY)
        cursors = {
            f"{self.topics.short(p.topic)}/{p.partition}": _Cursor(self._log.between(p, 0, end))
            for p, end in self._ends.items()
            if p.partition == partition or p.topic == control
        }
        end = Mark(partitions=0, before=dict.fromkeys(cursors, 2**63))
        for number, mark in enumerate(chain(self._marks(partition), [end])):
            before = (cursors[name].until(offset) for name, offset in mark.before.items())
            for message in self._merged(before, any_stamp=number == 0):
                # Its topics had the producers' stamps. This release may never have run on them.
                unstamped = not message.stamped_by_broker and message.topic != history
                yield message, mark.upgraded or (number == 0 and unstamped)
            for name, offset in mark.runs:
                yield from ((message, False) for message in cursors[name].until(offset))

    def _merged(
        self, sources: Iterable[Iterator[Received]], *, any_stamp: bool = False
    ) -> Iterator[Received]:
        short = self.topics.short
        return heapq.merge(
            *sources, key=lambda m: place_in_order(short(m.topic), m, any_stamp=any_stamp)
        )

    def _marks(self, partition: int) -> Iterator[Mark]:
        if (place := self.topics.place(ORDER, partition)) in self._marks_ends:
            start, end = self._log.start_of(place), self._marks_ends[place]
            yield from (Mark.decode(m.value or b"") for m in self._log.between(place, start, end))

    def _homes(self) -> int:
        """The number of partitions that the workers went by, whatever has been added since."""
        for place in self._marks_ends:
            for mark in self._marks(place.partition):
                return mark.partitions
        ends = self._log.ends_of(self._places(state_topic("intake")))
        return max((p.partition + 1 for p in ends if ends[p]), default=self.topics.partitions)

    def _places(self, topic: str) -> list[TopicPartition]:
        return [self.topics.place(topic, number) for number in range(self._counts.get(topic, 0))]


def _name(message: Received) -> str:
    return f"{message.topic}/{message.partition}"
