"""One party's access to the question and answer topics, on one community's partition."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import TypeVar

from pydantic import ValidationError

from streams.kafka.client.admin import partitions_of
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import open_log
from streams.kafka.client.producer import await_acks, open_producer
from streams.kafka.client.topics import ANSWERS, QUESTIONS, Topics, full_name
from streams.kafka.exchange.messages import Envelope

_Kind = TypeVar("_Kind", bound=Envelope)


class ExchangeTopics:
    def __init__(self, connection: Connection, prefix: str, community: str, *, asks: bool) -> None:
        """Set up a coordinator (`asks`), which reads only new messages, or a plant, reading all."""
        self._connection, self._key, self._asks = connection, community.encode(), asks
        topics = Topics(prefix, partitions_of(connection, full_name(prefix, QUESTIONS)))
        names = (QUESTIONS, ANSWERS) if asks else (ANSWERS, QUESTIONS)
        self._out, self._in = (topics.place(name, topics.home(community)) for name in names)

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self._connection.explaining_errors():
            self._producer = open_producer(self._connection)
        with closing(self._producer), open_log(self._connection) as self._log:
            end = self._log.ends_of([self._in])[self._in]
            self._offset = end if self._asks else self._log.start_of(self._in)
            yield

    def send(self, message: Envelope) -> None:
        (topic, partition), value = self._out, message.encode()
        with self._connection.explaining_errors():
            await_acks([self._producer.send(topic, value, self._key, partition=partition)])

    def receive(self, kind: type[_Kind], plant: str, wait_s: float) -> Iterator[_Kind]:
        """Yield a plant's messages up to the end of the topic, skipping unparsable ones."""
        while True:
            fetched = self._log.fetch(self._in, self._offset, wait_s)
            self._offset = fetched.position
            for received in fetched.messages:
                with suppress(ValidationError):
                    message = kind.model_validate_json(received.value or b"")
                    if (message.community.encode(), message.plant) == (self._key, plant):
                        yield message
            if fetched.position >= fetched.decided:
                return
