"""The life of one stage on one partition: open, restore, step, and reopen after a Kafka error."""

import asyncio
import logging
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

from aiokafka import AIOKafkaProducer, TopicPartition

from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.client.connection import KAFKA_ERRORS, Connection
from streams.kafka.client.reader import Reader, open_reader
from streams.kafka.client.topics import STAGE_INPUTS, state_topic
from streams.kafka.worker.checkpoint import Checkpoint
from streams.kafka.worker.commit import commit, fencing_producer
from streams.kafka.worker.compute import compute
from streams.kafka.worker.feed import Feed, Inbox
from streams.kafka.worker.handoffs import HandoffSteps
from streams.kafka.worker.intake import IntakeSteps, side_inputs
from streams.kafka.worker.local_copy import LocalCopy
from streams.kafka.worker.restore import restore, resume_offset
from streams.kafka.worker.transaction import Shard, Step, Transaction
from streams.monitoring import metrics

log = logging.getLogger(__name__)

_REOPEN_DELAY_S = 1.0
_LAST_COMMIT_S = 5.0


class ShardTask:
    """`owned` is clear during a rebalance, when opening could fence the rightful owner."""

    def __init__(
        self, connection: Connection, shard: Shard, folder: Path, owned: asyncio.Event
    ) -> None:
        self.inbox = Inbox()
        self.shard = shard
        self.restored = False
        self._connection = connection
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
        await cancel(self.running)

    async def _run(self) -> None:
        while True:
            await self._owned.wait()
            try:
                await self._serve()
            except KAFKA_ERRORS as error:
                log.warning("reopening after %r", error, extra=self.shard.log_fields)
                metrics.REOPENED.labels(self.shard.stage).inc()
                await asyncio.sleep(_REOPEN_DELAY_S)

    async def _serve(self) -> None:
        shard = self.shard
        sides = side_inputs(shard) if shard.stage == "intake" else {}
        async with (
            fencing_producer(self._connection, shard) as producer,
            open_reader(self._connection, [self._input, self._state, *sides]) as reader,
            self._local_copy() as copy,
        ):
            checkpoint = await restore(reader, self._state, copy)
            steps = await self._steps(reader, checkpoint)
            if checkpoint.offsets:
                # Kafka forgets an idle group's offsets, and the lag would then count from zero.
                await self._commit(producer, Transaction(shard, copy, checkpoint))
            with self._serving():
                async for step in steps:
                    checkpoint = await self._take(step, producer, copy, checkpoint)

    @contextmanager
    def _serving(self) -> Iterator[None]:
        log.info("restored", extra=self.shard.log_fields)
        self.restored = True
        try:
            with metrics.PARTITIONS.labels(self.shard.stage).track_inprogress():
                yield
        finally:
            self.restored = False

    @asynccontextmanager
    async def _local_copy(self) -> AsyncIterator[LocalCopy]:
        copy = await compute(LocalCopy.claim, self._folder, str(self.shard))
        try:
            yield copy
        finally:
            await asyncio.shield(compute(copy.close))

    async def _steps(self, reader: Reader, checkpoint: Checkpoint) -> AsyncIterable[Step]:
        _, stage, partition = self.shard
        checkpointed = checkpoint.offset(STAGE_INPUTS[stage], partition)
        offset = await resume_offset(reader, self._input, checkpointed)
        if stage == "intake":
            feed = Feed(stage, self._input, self.inbox, reader, offset, sequence=None)
            return IntakeSteps(self.shard, feed, reader, checkpoint)
        return HandoffSteps(
            Feed(stage, self._input, self.inbox, reader, offset, checkpoint.received)
        )

    async def _take(
        self, step: Step, producer: AIOKafkaProducer, copy: LocalCopy, before: Checkpoint
    ) -> Checkpoint:
        transaction = Transaction(self.shard, copy, before)
        await compute(_fill, transaction, step)
        if transaction.messages or transaction.state or transaction.checkpoint != before:
            await self._commit(producer, transaction)
        return transaction.checkpoint

    async def _commit(self, producer: AIOKafkaProducer, transaction: Transaction) -> None:
        async with self._committing:
            with metrics.COMMIT_SECONDS.labels(self.shard.stage).time():
                await commit(producer, transaction)
            _count(transaction)


async def cancel(task: asyncio.Task[None]) -> None:
    # The clients swallow a cancellation that reaches them while they are closing.
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_LAST_COMMIT_S)


def _fill(transaction: Transaction, step: Step) -> None:
    with metrics.COMPUTE_SECONDS.labels(transaction.shard.stage).time():
        transaction.fill(step)


def _count(transaction: Transaction) -> None:
    stage = transaction.shard.stage
    metrics.MESSAGES.labels(stage).inc(transaction.consumed)
    for (topic, _), messages in transaction.messages.items():
        if topic in OUTPUT_TOPICS:
            metrics.RECORDS.labels(stage, topic).inc(len(messages))
    transaction.tally.publish()
