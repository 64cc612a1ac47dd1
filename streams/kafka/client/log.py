"""Read committed records from topics synchronously.

It uses the workers' reader: kafka-python needs a further library for each kind of compression.
"""

import asyncio
from collections.abc import Coroutine, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from aiokafka import TopicPartition

from streams.kafka.client.batches import Received
from streams.kafka.client.connection import KAFKA_ERRORS, Connection, NoAnswerError
from streams.kafka.client.reader import Fetched, Reader

_Result = TypeVar("_Result")


class Log:
    def __init__(self, connection: Connection, runner: asyncio.Runner, reader: Reader) -> None:
        self._connection, self._runner, self._reader = connection, runner, reader

    def start_of(self, place: TopicPartition) -> int:
        return self._run(self._reader.start_of(place))

    def ends_of(self, places: list[TopicPartition]) -> dict[TopicPartition, int]:
        return self._run(self._reader.ends_of(places))

    def between(self, place: TopicPartition, start: int, end: int) -> Iterator[Received]:
        while start < end:
            batch, start = self._run(self._reader.read(place, start, end))
            yield from (message for message in batch if message.offset < end)

    def fetch(self, place: TopicPartition, offset: int, wait_s: float) -> Fetched:
        return self._run(self._reader.fetch({place: offset}, wait_s))[place]

    def all_of(self, place: TopicPartition) -> Iterator[Received]:
        return self.between(place, self.start_of(place), self.ends_of([place])[place])

    def _run(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        try:
            return self._runner.run(work)
        except KAFKA_ERRORS as error:
            where = self._connection.bootstrap
            raise NoAnswerError(f"Kafka at {where}: {str(error) or 'no answer'}") from None


@contextmanager
def open_log(connection: Connection) -> Iterator[Log]:
    with asyncio.Runner() as runner, closing(Reader(connection)) as reader:
        yield Log(connection, runner, reader)
