"""The steps of intake: side inputs first, then readings, parked work, and sometimes the clock."""

import heapq
import time
from collections import deque
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from functools import partial

from aiokafka import TopicPartition

from settlement.intake.stage import wants_ticks
from settlement.model.messages import TickMessage
from streams.kafka.client.reader import Reader, Received
from streams.kafka.worker.checkpoint import Checkpoint
from streams.kafka.worker.feed import Feed
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.restore import resume_offset
from streams.kafka.worker.routing import route
from streams.kafka.worker.transaction import Shard, Step, Transaction

TICK_S = 60


def side_inputs(shard: Shard) -> dict[TopicPartition, str]:
    """All of `control`: forwarding a configuration would let its readings overtake it."""
    topics = shard.topics
    sides = [("control", partition) for partition in range(topics.partitions)]
    sides.append(("forecasts", shard.partition))
    return {TopicPartition(topics.name(topic), partition): topic for topic, partition in sides}


def send_ticks(transaction: Transaction) -> None:
    """The clock goes through `readings`, so that it has one place among them for good."""
    now = datetime.now(UTC).replace(microsecond=0)
    for community in transaction.copy.communities():
        if wants_ticks(transaction.store(community)):
            tick = TickMessage(community=community, type="tick", at=now)
            transaction.send("readings", community, tick.model_dump_json().encode(), [])


class IntakeSteps:
    def __init__(self, shard: Shard, feed: Feed, reader: Reader, checkpoint: Checkpoint) -> None:
        self._feed = feed
        self._reader = reader
        self._restored = checkpoint
        self._sides = side_inputs(shard)
        self._offsets: dict[TopicPartition, int] = {}
        self._parking = Parking()

    async def __aiter__(self) -> AsyncIterator[Step]:
        for place, topic in self._sides.items():
            checkpointed = self._restored.offset(topic, place.partition)
            self._offsets[place] = await resume_offset(self._reader, place, checkpointed)
        next_tick = time.monotonic()
        while True:
            # Taken first: whatever was acknowledged before these readings is then below the ends.
            readings = deque(await self._feed.take(wait=not self._parking.can_go_on))
            async for step in self._catch_up():
                yield step
            while readings:
                yield partial(route, "readings", readings, parking=self._parking)
            if self._parking.can_go_on:
                yield self._parking.go_on
            if time.monotonic() >= next_tick:
                next_tick = time.monotonic() + TICK_S
                yield send_ticks

    async def _catch_up(self) -> AsyncIterator[Step]:
        ends = await self._reader.ends_of(list(self._sides))
        if self._behind("forecasts", ends):
            # Likewise, a configuration acknowledged before these forecasts has to precede them.
            ends |= await self._reader.ends_of(
                [p for p, t in self._sides.items() if t == "control"]
            )
        for topic in ("control", "forecasts"):
            while places := self._behind(topic, ends):
                batches = [await self._read(place, ends[place]) for place in places]
                merged = deque(heapq.merge(*batches, key=lambda message: message.timestamp))
                while merged:
                    yield partial(route, topic, merged, parking=self._parking)

    def _behind(self, topic: str, ends: dict[TopicPartition, int]) -> list[TopicPartition]:
        return [p for p, t in self._sides.items() if t == topic and self._offsets[p] < ends[p]]

    async def _read(self, place: TopicPartition, end: int) -> list[Received]:
        batch, position = await self._reader.read(place, self._offsets[place], end)
        self._offsets[place] = min(position, end)
        return [message for message in batch if message.offset < end]
