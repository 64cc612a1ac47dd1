"""Read a topic from its beginning, as a consumer that sees only committed records.

It uses the workers' reader: kafka-python needs a further library for each kind of compression.
"""

import asyncio
from collections.abc import AsyncGenerator, Iterator

import orjson
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from streams.errors import InputError
from streams.kafka.client.admin import partitions_of
from streams.kafka.client.connection import Connection
from streams.kafka.client.reader import Received, open_reader
from streams.kafka.client.topics import full_name, topic_settings

_FOLLOW_S = 0.2

_Batches = AsyncGenerator[list[Received], None]


def topic_named(prefix: str, topic: str) -> str:
    """The full name, from either a short or a full one."""
    return full_name(prefix, topic) if topic in topic_settings() else topic


def read_topic(
    connection: Connection, name: str, *, follow: bool, partition: int | None = None
) -> Iterator[bytes | None]:
    """The values, in order within each partition, up to the present end unless `follow`."""
    numbers = range(partitions_of(connection, name)) if partition is None else [partition]
    places = [TopicPartition(name, number) for number in numbers]
    batches = _batches(connection, places, follow=follow)
    # Closing the runner closes the generator, and with it the connections.
    with asyncio.Runner() as runner:
        while (batch := runner.run(_next(batches, connection))) is not None:
            yield from (message.value for message in batch)


def json_line(value: bytes | None) -> bytes:
    """An input topic may hold anything. What is not JSON is shown as a JSON string."""
    if value is None:
        return b"null\n"
    try:
        orjson.loads(value)
    except orjson.JSONDecodeError:
        return orjson.dumps(value.decode(errors="replace")) + b"\n"
    return value.replace(b"\n", b" ").replace(b"\r", b" ") + b"\n"


async def _next(batches: _Batches, connection: Connection) -> list[Received] | None:
    try:
        return await anext(batches, None)
    except (KafkaError, TimeoutError) as error:
        raise InputError(f"Kafka at {connection.bootstrap}: {str(error) or 'no answer'}") from None


async def _batches(
    connection: Connection, places: list[TopicPartition], *, follow: bool
) -> _Batches:
    async with open_reader(connection, places) as reader:
        offsets = {place: await reader.start_of(place) for place in places}
        while True:
            for place, end in sorted((await reader.ends_of(places)).items()):
                while offsets[place] < end:
                    batch, position = await reader.read(place, offsets[place], end)
                    offsets[place] = min(position, end)
                    yield [message for message in batch if message.offset < end]
            if not follow:
                return
            await asyncio.sleep(_FOLLOW_S)
