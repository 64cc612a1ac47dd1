"""Commit a stage's work. This is the only module that commits, so each input counts exactly once.

Faust assigns partitions. It commits nothing: its own transactions can
split an event's outputs from its state and offset. For each stage and partition, in this order:

1. Start a producer whose transactional id is fixed. That fences the previous owner and settles
   its open transaction, so nothing can change the state topic behind our back.
2. Write a marker to that topic, and restore the state and the checkpoint up to it. Merely asking
   for the end could reach a broker that does not yet know that it has been replaced.
3. Compute a batch in memory, outside any transaction. Several turns of a backlog make one batch.
4. In one transaction, write the outputs, the changed state, the checkpoint and the group offset.
   Await every delivery first: aiokafka would commit in spite of a failed send.
5. Only then change the local copy.

After any failure the outcome is unknown, so all that is in memory is dropped and the partition
starts again at 1. The checkpoint says where to go on; the group offset only tells operators
how large the lag is. Its metadata names the communities that wait (see `parking.py`).
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from time import monotonic
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import IllegalOperation, KafkaError
from aiokafka.structs import OffsetAndMetadata

from streams.kafka.client.connection import REQUEST_TIMEOUT_S, Connection, close_producer
from streams.kafka.client.topics import STAGE_INPUTS, state_topic
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY
from streams.kafka.worker.compute import compute
from streams.kafka.worker.transaction import Outgoing, Shard, Transaction

_TIMEOUT_S = REQUEST_TIMEOUT_S + 2  # of each step; after it, opening again is quicker than retries
_NO_STATE: Outgoing = (b'["","",0]', None, [])
_BATCH_BYTES = 512 * 1024


@asynccontextmanager
async def fencing_producer(connection: Connection, shard: Shard) -> AsyncIterator[AIOKafkaProducer]:
    producer = AIOKafkaProducer(
        **(await connection.answering()).for_aiokafka(),
        transactional_id=f"{shard.topics.prefix}.{shard}",
        max_batch_size=_BATCH_BYTES,
        # A transaction that follows hard on another is told to retry.
        retry_backoff_ms=20,
    )
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            await producer.start()
        yield producer
    finally:
        await close_producer(producer)


async def end_of_state(producer: AIOKafkaProducer, shard: Shard) -> int:
    topics, stage, partition = shard
    with _failing_as_kafka():
        await producer.begin_transaction()
        end = await _send(producer, topics.name(state_topic(stage)), partition, [_NO_STATE])
        await asyncio.wait_for(producer.commit_transaction(), _TIMEOUT_S)
    return end


async def commit(producer: AIOKafkaProducer, transaction: Transaction) -> None:
    started = monotonic()
    with _failing_as_kafka():
        state_offset = await _write(producer, transaction)
    transaction.written_s = monotonic() - started
    await compute(transaction.copy.apply, transaction.state, state_offset)


@contextmanager
def _failing_as_kafka() -> Iterator[None]:
    try:
        yield
    except (AssertionError, IllegalOperation) as error:
        # This is how aiokafka reports a call on a producer that has failed in the background.
        raise KafkaError("the producer has failed") from error


async def _write(producer: AIOKafkaProducer, transaction: Transaction) -> int:
    """Write and commit a transaction. Return the offset of the batch that holds the checkpoint."""
    topics, stage, partition = transaction.shard
    state: list[Outgoing] = [(key, value, []) for key, value in transaction.state]
    state.append((CHECKPOINT_KEY, transaction.checkpoint.encode(), []))
    writes = {(state_topic(stage), partition): state} | transaction.messages

    await producer.begin_transaction()
    sends = [_send(producer, topics.name(t), p, messages) for (t, p), messages in writes.items()]
    state_offset, *_ = await asyncio.gather(*sends)
    offset = transaction.checkpoint.offset(STAGE_INPUTS[stage], partition)
    noted = OffsetAndMetadata(offset or 0, transaction.checkpoint.note())
    async with asyncio.timeout(_TIMEOUT_S):
        place = topics.place(STAGE_INPUTS[stage], partition)
        await producer.send_offsets_to_transaction({place: noted}, topics.prefix)
        await producer.commit_transaction()
    return state_offset


async def _send(
    producer: AIOKafkaProducer, topic: str, partition: int, messages: list[Outgoing]
) -> int:
    """Deliver the messages in order, and return the offset of their last batch."""

    async def deliver(batch: Any) -> int:
        async with asyncio.timeout(_TIMEOUT_S):
            delivery = await producer.send_batch(batch, topic, partition=partition)
            return int((await delivery).offset)

    batch = producer.create_batch()
    for key, value, headers in messages:
        while batch.append(key=key, value=value, headers=headers, timestamp=None) is None:
            await deliver(batch)
            batch = producer.create_batch()
    return await deliver(batch)
