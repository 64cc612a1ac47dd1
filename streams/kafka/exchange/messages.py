"""The coordinator's questions and the plants' answers: one for each method of `Participant`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import date
from typing import Any, Literal, TypeVar

import numpy as np
import orjson
from pydantic import BaseModel, ValidationError

from settlement.numerics.arrays import Floats
from streams.kafka.client.admin import partitions_of
from streams.kafka.client.connection import Connection, await_acks, open_producer
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import ANSWERS, QUESTIONS, Topics, full_name

VERSION = 1
_LARGEST = 1e15

Ask = Literal[
    "open",
    "offer",
    "least_cost",
    "curves",
    "choose",
    "bid",
    "hold",
    "decide",
    "schedule",
    "account",
    "close",
]
# Refusals give no detail, since a reason would disclose a plant's limits or charging sessions.
Refusal = Literal["unsolvable", "has no schedule", "was restarted", "is of another release"]


class Envelope(BaseModel):
    version: int = VERSION
    community: str
    plant: str
    day: date
    talk: str  # the negotiation's id, new whenever the day's negotiation begins again
    number: int  # the question's number within the negotiation
    data: dict[str, Any] = {}

    def encode(self) -> bytes:
        return orjson.dumps(dict(self), default=np.ndarray.tolist)

    def figures(self, name: str, *shape: int) -> Floats:
        """Return an array from `data`. Raises `ValueError` for a wrong shape or huge values."""
        try:
            values = np.array(self.data[name], np.float64)
        except (KeyError, TypeError):
            raise ValueError(f"`{name}` is missing, or is not numbers") from None
        if not values.size:
            values = values.reshape(shape)  # in JSON an empty table has no columns
        if values.shape != shape or not (np.abs(values) < _LARGEST).all():
            raise ValueError(f"`{name}` has the wrong shape or size")
        return values

    def figures_if_given(self, name: str, *shape: int) -> Floats | None:
        return None if self.data.get(name) is None else self.figures(name, *shape)

    def figure(self, name: str) -> float:
        return float(self.figures(name))


class Question(Envelope):
    ask: str


class Answer(Envelope):
    refusal: Refusal | None = None


_Kind = TypeVar("_Kind", bound=Envelope)


class ExchangeTopics:
    """One party's access to the question and answer topics, on one community's partition."""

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
