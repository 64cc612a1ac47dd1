"""The life of one stage on one partition: open, restore, step, and reopen after a Kafka error."""

import asyncio
import logging
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError

from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.checkpoint import Checkpoint
from streams.kafka.commit import commit, fencing_producer
from streams.kafka.compute import compute
from streams.kafka.connection import Connection
from streams.kafka.feed import Feed, Inbox
from streams.kafka.handoffs import HandoffSteps
from streams.kafka.intake import IntakeSteps, side_inputs
from streams.kafka.local_copy import LocalCopy
from streams.kafka.reader import Reader, open_reader
from streams.kafka.restore import restore, resume_offset
from streams.kafka.topics import STAGE_INPUTS, state_topic
from streams.kafka.transaction import Shard, Step, Transaction
from streams.monitoring import metrics

log = logging.getLogger(__name__)

KAFKA_ERRORS = (KafkaError, TimeoutError, ConnectionError)
_REOPEN_DELAY_S = 1.0
_LAST_COMMIT_S = 5.0


class ShardTask:
    """`owned` is clear during a rebalance, when opening could fence the rightful owner."""

    def __init__(
        self, connection: Connection, shard: Shard, folder: Path, owned: asyncio.Event
    ) -> None:
        self.inbox = Inbox()
        self._connection = connection
        self._shard = shard
        self._folder = folder
        self._owned = owned
        self._input = TopicPartition(shard.topics.name(STAGE_INPUTS[shard.stage]), shard.partition)
        self._state = TopicPartition(shard.topics.name(state_topic(shard.stage)), shard.partition)
        self._committing = asyncio.Lock()
        self.running = asyncio.create_task(self._run(), name=str(shard))

    async def stop(self) -> None:
        self.inbox.close()
        # A transaction left open would hold up read-committed consumers until it is aborted.
        with suppress(TimeoutError):
            await asyncio.wait_for(self._committing.acquire(), _LAST_COMMIT_S)
        # The clients swallow a cancellation that reaches them while they are closing.
        while not self.running.done():
            self.running.cancel()
            await asyncio.wait([self.running], timeout=_LAST_COMMIT_S)

    async def _run(self) -> None:
        while True:
            await self._owned.wait()
            try:
                await self._serve()
            except KAFKA_ERRORS as error:
                log.warning("%s: reopening after %r", self._shard, error)
                metrics.REOPENED.labels(self._shard.stage).inc()
                await asyncio.sleep(_REOPEN_DELAY_S)

    async def _serve(self) -> None:
        shard = self._shard
        sides = side_inputs(shard) if shard.stage == "intake" else {}
        async with (
            fencing_producer(self._connection, shard) as producer,
            open_reader(self._connection, [self._input, self._state, *sides]) as reader,
            self._local_copy() as copy,
        ):
            checkpoint = await restore(reader, self._state, copy)
            steps = await self._steps(reader, checkpoint)
            with metrics.PARTITIONS.labels(shard.stage).track_inprogress():
                async for step in steps:
                    checkpoint = await self._take(step, producer, copy, checkpoint)

    @asynccontextmanager
    async def _local_copy(self) -> AsyncIterator[LocalCopy]:
        copy = await compute(LocalCopy.claim, self._folder, str(self._shard))
        try:
            yield copy
        finally:
            await asyncio.shield(compute(copy.close))

    async def _steps(self, reader: Reader, checkpoint: Checkpoint) -> AsyncIterable[Step]:
        _, stage, partition = self._shard
        checkpointed = checkpoint.offset(STAGE_INPUTS[stage], partition)
        offset = await resume_offset(reader, self._input, checkpointed)
        if stage == "intake":
            feed = Feed(stage, self._input, self.inbox, reader, offset, sequence=None)
            return IntakeSteps(self._shard, feed, reader, checkpoint)
        return HandoffSteps(
            Feed(stage, self._input, self.inbox, reader, offset, checkpoint.received)
        )

    async def _take(
        self, step: Step, producer: AIOKafkaProducer, copy: LocalCopy, before: Checkpoint
    ) -> Checkpoint:
        transaction = Transaction(self._shard, copy, before)
        await compute(_fill, transaction, step)
        if transaction.messages or transaction.checkpoint != before:
            async with self._committing:
                with metrics.COMMIT_SECONDS.labels(self._shard.stage).time():
                    await commit(producer, transaction)
            _count(transaction)
        return transaction.checkpoint


def _fill(transaction: Transaction, step: Step) -> None:
    with metrics.COMPUTE_SECONDS.labels(transaction.shard.stage).time():
        transaction.fill(step)


def _count(transaction: Transaction) -> None:
    stage = transaction.shard.stage
    metrics.MESSAGES.labels(stage).inc(transaction.consumed)
    for (topic, _), messages in transaction.messages.items():
        if topic in OUTPUT_TOPICS:
            metrics.RECORDS.labels(stage, topic).inc(len(messages))
    for code, count in transaction.rejected.items():
        metrics.REJECTED.labels(stage, code).inc(count)
