"""Read topics from a plain loop, as a consumer that sees only committed records.

It uses the workers' reader: kafka-python needs a further library for each kind of compression.
"""

import asyncio
import time
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import orjson
from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.admin import partitions_of
from streams.kafka.client.batches import Received
from streams.kafka.client.connection import KAFKA_ERRORS, Connection
from streams.kafka.client.reader import Reader
from streams.kafka.client.topics import full_name, topic_settings

_FOLLOW_S = 0.2
_Result = TypeVar("_Result")


class Log:
    def __init__(self, connection: Connection, runner: asyncio.Runner) -> None:
        self._connection, self._runner, self._reader = connection, runner, Reader(connection)

    def start_of(self, place: TopicPartition) -> int:
        return self._run(self._reader.start_of(place))

    def ends_of(self, places: list[TopicPartition]) -> dict[TopicPartition, int]:
        return self._run(self._reader.ends_of(places))

    def between(self, place: TopicPartition, start: int, end: int) -> Iterator[Received]:
        while start < end:
            batch, start = self._run(self._reader.read(place, start, end))
            yield from (message for message in batch if message.offset < end)

    def all_of(self, place: TopicPartition) -> Iterator[Received]:
        return self.between(place, self.start_of(place), self.ends_of([place])[place])

    def close(self) -> None:
        self._reader.close()

    def _run(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        try:
            return self._runner.run(work)
        except KAFKA_ERRORS as error:
            where = self._connection.bootstrap
            raise InputError(f"Kafka at {where}: {str(error) or 'no answer'}") from None


@contextmanager
def open_log(connection: Connection) -> Iterator[Log]:
    with asyncio.Runner() as runner:
        log = Log(connection, runner)
        try:
            yield log
        finally:
            log.close()


def topic_named(prefix: str, topic: str) -> str:
    """The full name, from either a short or a full one."""
    return full_name(prefix, topic) if topic in topic_settings() else topic


def read_topic(
    connection: Connection, name: str, *, follow: bool, partition: int | None = None
) -> Iterator[bytes | None]:
    """The values, in order within each partition, up to the present end unless `follow`."""
    numbers = range(partitions_of(connection, name)) if partition is None else [partition]
    places = [TopicPartition(name, number) for number in numbers]
    with open_log(connection) as log:
        offsets = {place: log.start_of(place) for place in places}
        while True:
            for place, end in sorted(log.ends_of(places).items()):
                yield from (message.value for message in log.between(place, offsets[place], end))
                offsets[place] = max(offsets[place], end)
            if not follow:
                return
            time.sleep(_FOLLOW_S)


def json_line(value: bytes | None) -> bytes:
    """An input topic may hold anything. What is not JSON is shown as a JSON string."""
    if value is None:
        return b"null\n"
    try:
        orjson.loads(value)
    except orjson.JSONDecodeError:
        return orjson.dumps(value.decode(errors="replace")) + b"\n"
    return value.replace(b"\n", b" ").replace(b"\r", b" ") + b"\n"
