"""Measure each stage's consumer lag from the brokers' offsets.

Every worker measures every stage from the group's offsets, and asks no task. So the lag keeps
rising whether a stage is slow, cannot open, or has no worker at all. Parked events are
past the offset, so each commit notes their number beside it, and what is set aside.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from streams.kafka.client.connection import Connection
from streams.kafka.client.reader import LostDataError, Reader, open_reader
from streams.kafka.client.topics import STAGE_INPUTS, Topics
from streams.kafka.worker.checkpoint import Checkpoint
from streams.monitoring import metrics

log = logging.getLogger(__name__)

POLL_S = 2.0
_TIMEOUT_S = 10
_CLOSE_TIMEOUT_S = 2
_FEW = 8


class Backlog:
    """The lag of one partition of a stage's input.

    Transaction markers and aborted records have offsets too, and no stage ever commits past the
    last of them. So the backlog starts at the first record that a stage would be given.
    """

    def __init__(self, place: TopicPartition) -> None:
        self.place = place
        self.offsets = 0
        self.noted = Checkpoint()
        self._head = 0
        self._head_is_record = False
        self._since = monotonic()

    @property
    def stalled_s(self) -> float:
        """The seconds for which the same message has been next in line."""
        return monotonic() - self._since if self.offsets else 0.0

    async def measure(self, reader: Reader, committed: int, end: int) -> None:
        moved = committed > self._head
        if moved:
            self._head, self._head_is_record = committed, False
        if moved or not self.offsets:
            self._since = monotonic()
        # Finding the first record fetches up to a megabyte, so a stage that is advancing skips it.
        if not moved or end - self._head <= _FEW:
            await self._find_record(reader, end)
        self.offsets = max(end - self._head, 0)

    async def _find_record(self, reader: Reader, end: int) -> None:
        if self._head_is_record or self._head >= end:
            return
        try:
            batch, position = await reader.read(self.place, self._head, end)
        except LostDataError:
            self._head = await reader.start_of(self.place)
        else:
            self._head, self._head_is_record = batch[0].offset if batch else position, bool(batch)


class LagWatcher:
    def __init__(self, connection: Connection, topics: Topics) -> None:
        self._connection = connection
        self._group = topics.prefix
        self._stages = {
            stage: [Backlog(place) for place in topics.places(topic)]
            for stage, topic in STAGE_INPUTS.items()
        }
        self._backlogs = {b.place: b for backlogs in self._stages.values() for b in backlogs}

    async def run(self) -> None:
        while True:
            try:
                await self._watch()
            except Exception as error:  # no fault of a measurement may stop the billing
                log.warning("cannot measure the lag: %r", error)
                self._publish()
                await asyncio.sleep(POLL_S)

    async def measure_once(self) -> dict[str, list[Backlog]]:
        """Return each stage's backlog on every partition."""
        async with self._admin() as admin, open_reader(self._connection) as reader:
            await self._measure(admin, reader)
            await self._measure(admin, reader)  # the second pass skips markers after a moved offset
        return self._stages

    async def _watch(self) -> None:
        async with self._admin() as admin, open_reader(self._connection) as reader:
            while True:
                await self._measure(admin, reader)
                self._publish()
                await asyncio.sleep(POLL_S)

    async def _measure(self, admin: AIOKafkaAdminClient, reader: Reader) -> None:
        places = list(self._backlogs)
        # In this order, work that moves on to the next stage meanwhile is not missed.
        async with asyncio.timeout(_TIMEOUT_S):
            done = await admin.list_consumer_group_offsets(self._group, partitions=places)
        ends = await reader.ends_of(places)
        for place, backlog in self._backlogs.items():
            offset, note = done[place]
            backlog.noted = Checkpoint.from_note(note)
            await backlog.measure(reader, offset, ends[place])

    def _publish(self) -> None:
        for stage, backlogs in self._stages.items():
            metrics.LAG.labels(stage).set(sum(backlog.offsets for backlog in backlogs))
            metrics.PARKED.labels(stage).set(sum(backlog.noted.parked for backlog in backlogs))
            metrics.SET_ASIDE.labels(stage).set(sum(backlog.noted.aside for backlog in backlogs))
            metrics.STALLED.labels(stage).set(max(backlog.stalled_s for backlog in backlogs))

    @asynccontextmanager
    async def _admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        admin = AIOKafkaAdminClient(**(await self._connection.answering()).for_aiokafka())
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await admin.start()
            yield admin
        finally:
            with suppress(TimeoutError):
                await asyncio.wait_for(admin.close(), _CLOSE_TIMEOUT_S)
