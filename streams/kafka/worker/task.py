"""The life of one stage on one partition: open, restore, step, and reopen after a Kafka error."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from aiokafka import AIOKafkaProducer

from settlement.model.formats import CURRENT_FORMAT
from settlement.model.records import OUTPUT_TOPICS
from streams.errors import InputError
from streams.kafka.client.admin import Identity
from streams.kafka.client.connection import KAFKA_ERRORS, Connection, refuse_if_not_allowed
from streams.kafka.client.inputs import Feed, OrderRecord, sources_of
from streams.kafka.client.reader import Reader, open_reader
from streams.kafka.client.topics import ORDER, STAGE_INPUTS, Topics, state_topic
from streams.kafka.worker.checkpoint import Checkpoint
from streams.kafka.worker.commit import commit, end_of_state, fencing_producer
from streams.kafka.worker.compute import Turns, compute
from streams.kafka.worker.handoffs import HandoffSteps
from streams.kafka.worker.intake import intake_steps
from streams.kafka.worker.local_copy import DamagedCopyError, LocalCopy
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.restore import adopt, restore, resume_offset
from streams.kafka.worker.status import StatusReporter
from streams.kafka.worker.transaction import Shard, Step, Transaction
from streams.monitoring import metrics

log = logging.getLogger(__name__)

_REOPEN_DELAY_S = 0.5
_LAST_COMMIT_S = 5.0
_HEAD_START_S = 0.5  # each stage's scheduling priority over the stage before it
_PARKED_DELAY_S = 0.1  # parked work lets steps pass that come this much later
_STEP_S = 0.03  # after this, a step ends, and other shards get the thread
_SWITCH_S = 0.001  # how long a thread keeps the GIL from another; Python's default is 5 ms
_TURNS = Turns()


@dataclass(frozen=True)
class WorkerSettings:
    connection: Connection
    topics: Topics
    identity: Identity
    stages: tuple[str, ...]
    folder: Path
    session_timeout_s: float
    event_timeout_s: float


class ShardTask:
    """Runs one stage on one partition. It opens only while `owned` is set, lest it fence others."""

    def __init__(self, settings: WorkerSettings, shard: Shard, owned: asyncio.Event) -> None:
        sys.setswitchinterval(_SWITCH_S)
        self.shard = shard
        self.last_step: float | None = None  # None until it is restored
        self._settings = settings
        self._owned = owned
        self._deadline: asyncio.Timeout | None = None
        self._committing = asyncio.Lock()
        self.running = asyncio.create_task(self._run(), name=str(shard))

    async def stop(self) -> None:
        # A transaction left open would hold up read-committed consumers until it is aborted.
        with suppress(TimeoutError):
            await asyncio.wait_for(self._committing.acquire(), _LAST_COMMIT_S)
        await cancel(self.running)

    def reopen(self) -> None:
        if self._deadline and not (self._deadline.expired() or self.running.done()):
            self._deadline.reschedule(0)

    async def _run(self) -> None:
        while True:
            await self._owned.wait()
            try:
                async with asyncio.timeout(None) as self._deadline:
                    await self._serve()
            except (*KAFKA_ERRORS, DamagedCopyError) as error:
                self._deadline = None
                refuse_if_not_allowed(error, self.shard.topics.prefix)
                log.warning("reopening after %r", error, extra=self.shard.log_fields)
                metrics.REOPENED.labels(self.shard.stage).inc()
                await asyncio.sleep(_REOPEN_DELAY_S)

    async def _serve(self) -> None:
        shard, settings = self.shard, self._settings
        async with (
            fencing_producer(settings.connection, shard) as producer,
            open_reader(settings.connection) as reader,
            self._local_copy() as copy,
        ):
            async with self._committing:
                end = await end_of_state(producer, shard)
            state = shard.topics.place(state_topic(shard.stage), shard.partition)
            try:
                found = await restore(reader, state, copy, end)
                checkpoint = await adopt(found, shard, settings.identity, reader)
            except InputError:
                # This fails if another owner has come since, under whom the topic has moved on.
                await end_of_state(producer, shard)
                raise
            opening = Transaction(shard, copy, checkpoint)
            feed = await self._feed(reader, opening.checkpoint)
            _record_format(found, opening)
            opening.prepare()
            # Commit even if idle: Kafka expires an idle group's offsets, which would skew the lag.
            await self._commit(producer, opening)
            checkpoint = opening.checkpoint
            exchange = settings.connection.bootstrap, shard.topics.prefix
            parking = Parking(settings.event_timeout_s, exchange=exchange)
            steps = intake_steps if shard.stage == "intake" else HandoffSteps
            reporter = StatusReporter(shard, parking)
            with self._serving(), closing(parking), closing(reporter):
                transaction = Transaction(shard, copy, checkpoint)
                async for step in steps(feed, parking):
                    async with _TURNS.turn(_head_start_s(shard, step, parking)):
                        is_due = await compute(_fill, transaction, step, parking, reporter)
                    if is_due:
                        has_moved = transaction.checkpoint != checkpoint
                        if transaction.messages or transaction.state or has_moved:
                            await self._commit(producer, transaction)
                            parking.note_commit(transaction.written_s)
                        checkpoint = transaction.checkpoint
                        transaction = Transaction(shard, copy, checkpoint)
                    self.last_step = monotonic()

    @contextmanager
    def _serving(self) -> Iterator[None]:
        log.info("restored", extra=self.shard.log_fields)
        self.last_step = monotonic()
        try:
            with metrics.PARTITIONS.labels(self.shard.stage).track_inprogress():
                yield
        finally:
            self.last_step = None

    @asynccontextmanager
    async def _local_copy(self) -> AsyncIterator[LocalCopy]:
        copy = await compute(LocalCopy.claim, self._settings.folder, str(self.shard))
        try:
            yield copy
        except DamagedCopyError:
            await compute(copy.wipe)
            raise
        finally:
            await asyncio.shield(compute(copy.close))

    async def _feed(self, reader: Reader, checkpoint: Checkpoint) -> Feed:
        topics, stage, partition = self.shard
        if stage == "intake":
            offsets = {}
            for place in sources_of(topics, partition):
                checkpointed = checkpoint.offset(topics.short(place.topic), place.partition)
                offsets[place] = await resume_offset(reader, place, checkpointed)
            return Feed(reader, topics, offsets)
        # Expired offsets may be only markers. Otherwise the next sequence number shows the loss.
        place = topics.place(STAGE_INPUTS[stage], partition)
        offset = checkpoint.offset(STAGE_INPUTS[stage], partition) or 0
        offset = await resume_offset(reader, place, max(offset, await reader.start_of(place)))
        return Feed(reader, topics, {place: offset})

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


def _record_format(found: Checkpoint | None, transaction: Transaction) -> None:
    """Record in `order` where this format begins on the partition, for `verify` and `rebuild`."""
    topics, stage, _ = transaction.shard
    if stage == "intake" and (found is None or found.format < CURRENT_FORMAT):
        before = found.offsets if found else {}
        order = OrderRecord(partitions=topics.partitions, before=before, rules=CURRENT_FORMAT)
        order.upgraded = found is not None and found.format == 1
        transaction.send(ORDER, "", order.encode(), [])


def _head_start_s(shard: Shard, step: Step, parking: Parking) -> float:
    if step == parking.continue_work:
        return -_PARKED_DELAY_S
    return _HEAD_START_S * list(STAGE_INPUTS).index(shard.stage)


def _fill(transaction: Transaction, step: Step, parking: Parking, reporter: StatusReporter) -> bool:
    """Take a step, and return whether the transaction is now to be committed."""
    started = monotonic()
    transaction.fill(step, _STEP_S * parking.stretch)
    if is_due := not parking.can_defer(transaction):
        transaction.prepare()
        reporter.add_to(transaction)
    transaction.computed_s += monotonic() - started
    return is_due


def _count(transaction: Transaction) -> None:
    stage = transaction.shard.stage
    metrics.COMPUTE_SECONDS.labels(stage).observe(transaction.computed_s)
    metrics.MESSAGES.labels(stage).inc(transaction.consumed)
    for (topic, _), messages in transaction.messages.items():
        if topic in OUTPUT_TOPICS:
            metrics.RECORDS.labels(stage, topic).inc(len(messages))
    for tally in transaction.tallies:
        tally.publish()
