"""A plain read-committed reader of offset ranges, outside the consumer group."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Protocol

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streams.errors import InputError
from streams.kafka.client.connection import Connection

BATCH_MESSAGES = 10_000
BATCH_BYTES = 2_000_000
_TIMEOUT_S = 30
_CLOSE_TIMEOUT_S = 2


class Received(Protocol):
    """What Faust's messages and aiokafka's records have in common."""

    topic: str
    partition: int
    offset: int
    timestamp: float
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


class LostDataError(InputError):
    """Going on would give wrong bills, so the worker stops."""

    def __init__(self, place: TopicPartition, offset: int) -> None:
        super().__init__(
            f"{place.topic}/{place.partition} does not continue at offset {offset}, where this "
            "stage stopped: records have expired, or a topic was deleted. Restore it, or replay "
            "the inputs under another --prefix"
        )


def header(message: Received, name: str) -> bytes | None:
    return next((value for key, value in message.headers if key == name), None)


def size(message: Received) -> int:
    headers = sum(len(key) + len(value or b"") for key, value in message.headers)
    return len(message.key or b"") + len(message.value or b"") + headers


class Reader:
    def __init__(self, consumer: AIOKafkaConsumer) -> None:
        self._consumer = consumer

    async def start_of(self, place: TopicPartition) -> int:
        async with asyncio.timeout(_TIMEOUT_S):
            return int((await self._consumer.beginning_offsets([place]))[place])

    async def first_since(self, place: TopicPartition, time_s: float) -> int:
        """The offset of the first record written at or after that time; else the end."""
        end = await self.end_of(place)  # asked first, so that nothing slips in between
        async with asyncio.timeout(_TIMEOUT_S):
            found = (await self._consumer.offsets_for_times({place: int(time_s * 1000)}))[place]
        return int(found.offset) if found else end

    async def ends_of(self, places: list[TopicPartition]) -> dict[TopicPartition, int]:
        """The offsets below which every transaction is decided."""
        async with asyncio.timeout(_TIMEOUT_S):
            return dict(await self._consumer.end_offsets(places))

    async def end_of(self, place: TopicPartition) -> int:
        return (await self.ends_of([place]))[place]

    async def read(self, place: TopicPartition, start: int, end: int) -> tuple[list[Received], int]:
        """One bounded batch from `start`, perhaps past `end`, and the offset to go on from.

        The batch is empty if the range holds only transaction markers and aborted records.
        """
        if await self._consumer.position(place) != start:
            self._consumer.seek(place, start)
        self._consumer.resume(place)
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                return await self._fetch(place, end)
        except OffsetOutOfRangeError:
            raise LostDataError(place, start) from None
        finally:
            self._consumer.pause(place)

    async def _fetch(self, place: TopicPartition, end: int) -> tuple[list[Received], int]:
        while True:
            fetched = await self._consumer.getmany(place, timeout_ms=10, max_records=BATCH_MESSAGES)
            position = await self._consumer.position(place)
            if fetched or position >= end:
                return fetched.get(place, []), position


@asynccontextmanager
async def open_reader(
    connection: Connection, places: list[TopicPartition]
) -> AsyncIterator[Reader]:
    consumer = AIOKafkaConsumer(
        **connection.for_aiokafka(),
        isolation_level="read_committed",
        enable_auto_commit=False,
        auto_offset_reset="none",
        # A waiting fetch holds up the requests for end offsets behind it on the connection.
        fetch_max_wait_ms=10,
    )
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            await consumer.start()
        consumer.assign(places)
        consumer.pause(*places)
        for place in places:
            consumer.seek(place, 0)
        yield Reader(consumer)
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(consumer.stop(), _CLOSE_TIMEOUT_S)
