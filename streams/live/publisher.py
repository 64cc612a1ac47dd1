"""Write to Kafka, and return only when every in-sync replica has the records."""

import asyncio
import logging
from collections.abc import Sequence

from aiokafka import AIOKafkaProducer

from streams.kafka.client.connection import KAFKA_ERRORS, Connection, close_producer
from streams.kafka.client.topics import ENVELOPE_BYTES, Topics
from streams.live.payloads import MAX_PAYLOAD_BYTES, Accepted, Outcome

log = logging.getLogger(__name__)

Headers = list[tuple[str, bytes]]


class KafkaUnavailableError(Exception):
    """Kafka did not acknowledge a write. It may have happened, and repeating it does no harm."""


class Publisher:
    def __init__(self, connection: Connection, topics: Topics, timeout_s: float) -> None:
        self._connection = connection
        self._topics = topics
        self._timeout_s = timeout_s
        self._producer: AIOKafkaProducer | None = None
        self._starting = asyncio.Lock()
        self._closing: set[asyncio.Task[None]] = set()

    async def write(self, outcomes: Sequence[Outcome], headers: Headers | None = None) -> None:
        producer = None
        try:
            async with asyncio.timeout(self._timeout_s):
                producer = await self._started()
                deliveries = [await self._send(producer, outcome, headers) for outcome in outcomes]
                # Shielded, as aiokafka may share one future among the records of a batch.
                await asyncio.gather(*map(asyncio.shield, deliveries))
        # An AssertionError is how aiokafka reports a producer that has failed in the background.
        except (*KAFKA_ERRORS, AssertionError) as error:
            log.warning("Kafka did not acknowledge a write: %r", error)
            if producer is self._producer:
                self._discard_producer()
            raise KafkaUnavailableError from error

    async def close(self) -> None:
        self._discard_producer()
        await asyncio.gather(*self._closing, return_exceptions=True)

    async def _started(self) -> AIOKafkaProducer:
        async with self._starting:
            if self._producer is None:
                producer = AIOKafkaProducer(
                    **self._connection.for_aiokafka(),
                    acks="all",
                    enable_idempotence=True,
                    max_request_size=MAX_PAYLOAD_BYTES + ENVELOPE_BYTES,
                )
                try:
                    await producer.start()
                except BaseException:
                    self._close_later(producer)
                    raise
                self._producer = producer
            return self._producer

    async def _send(
        self, producer: AIOKafkaProducer, outcome: Outcome, headers: Headers | None
    ) -> asyncio.Future[object]:
        if isinstance(outcome, Accepted):
            topic, value = outcome.topic, outcome.value
        else:
            topic, value = "rejected", outcome.model_dump_json().encode()
        key = outcome.community or ""
        delivery: asyncio.Future[object] = await producer.send(
            self._topics.name(topic),
            value,
            key.encode() or None,
            self._topics.home(key),
            headers=headers,
        )
        return delivery

    def _discard_producer(self) -> None:
        """Discard the producer, which keeps what it could not send and may have failed for good."""
        if self._producer is not None:
            self._close_later(self._producer)
            self._producer = None

    def _close_later(self, producer: AIOKafkaProducer) -> None:
        closing = asyncio.create_task(close_producer(producer))
        self._closing.add(closing)
        closing.add_done_callback(self._closing.discard)
