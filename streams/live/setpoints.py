"""Follow the `setpoints` topic, and keep those whose intervals are not over."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from datetime import timedelta
from typing import NamedTuple
from urllib.parse import quote

import orjson
from aiokafka import TopicPartition

from settlement.model.base import MAX_ID_LENGTH
from settlement.model.records import SetpointRecord
from streams.kafka.client.connection import KAFKA_ERRORS, Connection
from streams.kafka.client.reader import LostDataError, Reader, open_reader
from streams.kafka.client.topics import Topics
from streams.live.config import MEMBER, SetpointRoute

log = logging.getLogger(__name__)

LOOK_BACK_S = 49 * 3600  # a plant's may be written at the start of the day before
_POLL_S = 0.2
_RETRY_S = 1.0


class Setpoint(NamedTuple):
    topic: str
    payload: bytes
    end_s: float
    due_s: float  # a topic retains only one, so those of a day's schedule go out one by one


class SetpointRouter:
    def __init__(self, routes: Sequence[SetpointRoute]) -> None:
        self._routes = routes
        self._current: dict[tuple[str, float], Setpoint] = {}
        self._unsent: dict[tuple[str, float], Setpoint] = {}
        self._changed = asyncio.Event()

    async def to_send(self) -> AsyncIterator[Setpoint]:
        """Yield all current setpoints, as the last connection may have lost some, then new ones."""
        self._unsent = dict(self._current)
        while True:
            self._changed.clear()
            for key in [key for key, s in self._unsent.items() if s.due_s <= time.time()]:
                if setpoint := self._unsent.pop(key, None):
                    yield setpoint
            await self._changed.wait()

    def drop(self, setpoint: Setpoint) -> None:
        key = setpoint.topic, setpoint.end_s
        if self._current.get(key) == setpoint:  # else a revision has replaced it
            del self._current[key]

    async def follow(self, connection: Connection, topics: Topics) -> None:
        partitions = sorted({topics.home(route.community) for route in self._routes})
        places = [topics.place("setpoints", home) for home in partitions]
        offsets: dict[TopicPartition, int] = {}
        while True:
            try:
                async with open_reader(connection) as reader:
                    while True:
                        await self._catch_up(reader, places, offsets)
                        await asyncio.sleep(_POLL_S)
            except LostDataError:
                log.warning("the setpoints topic has lost records; reading what is left")
                offsets.clear()
            except KAFKA_ERRORS as error:
                log.warning("reading setpoints again after %r", error)
            await asyncio.sleep(_RETRY_S)

    async def _catch_up(
        self, reader: Reader, places: list[TopicPartition], offsets: dict[TopicPartition, int]
    ) -> None:
        for place, end in (await reader.ends_of(places)).items():
            if place not in offsets:
                offsets[place] = await _look_back(reader, place)
            while offsets[place] < end:
                batch, offsets[place] = await reader.read(place, offsets[place], end)
                for message in batch:
                    self._take(message.value)
        now = time.time()
        self._current = {key: s for key, s in self._current.items() if s.end_s > now}
        self._unsent = {key: s for key, s in self._unsent.items() if s.end_s > now}
        # Only now, so that a revision already in the log replaces the one before it unsent.
        self._changed.set()

    def _take(self, value: bytes | None) -> None:
        try:
            record = SetpointRecord.model_validate_json(value or b"")
            found = [_addressed(record, r) for r in self._routes if r.community == record.community]
        except (ValueError, OverflowError):
            log.warning("skipped a record on the setpoints topic that is no setpoint")
            return
        for setpoint in found:
            if setpoint.end_s > time.time():
                key = setpoint.topic, setpoint.end_s
                self._current[key] = self._unsent[key] = setpoint


async def _look_back(reader: Reader, place: TopicPartition) -> int:
    """Return the offset of the first setpoint that could still be current."""
    first = await reader.first_since(place, time.time() - LOOK_BACK_S)
    start = await reader.start_of(place)
    # The times of removed records are gone with them. Only an older one that is left clears them.
    if start > 0 and first <= start:
        log.warning(
            "%s/%d has had records removed, and has none left that is over %d hours old: current "
            "setpoints may be missing. Keep the topic for three days",
            place.topic,
            place.partition,
            LOOK_BACK_S // 3600,
        )
    return max(first, start)


def _addressed(record: SetpointRecord, route: SetpointRoute) -> Setpoint:
    if not 0 < len(record.member) <= MAX_ID_LENGTH:
        raise ValueError("not a member's id")
    # Percent-encoding leaves no `/`, `+`, `#` or `$`, and gives no two ids the same level.
    topic = route.topic.replace(MEMBER, quote(record.member, safe=""))
    end = record.start + timedelta(minutes=route.interval_minutes)
    payload = orjson.dumps(record.model_dump() | {"end": end}, option=orjson.OPT_UTC_Z)
    return Setpoint(
        topic, payload, end.timestamp(), record.start.timestamp() if record.plant else 0
    )
