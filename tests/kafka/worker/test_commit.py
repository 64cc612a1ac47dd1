"""A producer that fails between two calls is Kafka's fault, which reopens the partition."""

import asyncio

import pytest

from streams.kafka.client.connection import KAFKA_ERRORS
from streams.kafka.worker.commit import end_of_state, fencing_producer
from streams.kafka.worker.transaction import Shard


def test_a_transaction_that_has_ended_under_a_send(installation):
    shard = Shard(installation.create_topics(1), "intake", 0)

    async def send_after_the_end():
        async with fencing_producer(installation.connection, shard) as producer:
            begin = producer.begin_transaction

            async def begin_and_lose():
                await begin()
                await producer.abort_transaction()

            producer.begin_transaction = begin_and_lose
            await end_of_state(producer, shard)

    with pytest.raises(KAFKA_ERRORS, match="the producer has failed"):
        asyncio.run(send_after_the_end())
