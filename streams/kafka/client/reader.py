"""A read-committed reader of whole fetches, outside the consumer group.

It asks for exactly what its caller wants, when it wants it, so nothing is fetched twice or dropped
at a rebalance. It outlasts a change of leader by itself.
"""

import asyncio
import random
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager, closing
from time import monotonic
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from streams.errors import InputError
from streams.kafka.client.batches import Received, committed
from streams.kafka.client.connection import KAFKA_ERRORS, Connection, NotAllowedError

FETCH_BYTES = 1_000_000
_TIMEOUT_S = 30
_STALE_LEADER_S = 4.0  # how long a broker that was away may wrongly believe that it is leader
_RETRY_S = 0.2
_READ_COMMITTED, _EARLIEST, _LATEST = 1, -2, -1
_OUT_OF_RANGE = errors.OffsetOutOfRangeError.errno

_ByTopic = list[tuple[str, list[Any]]]


class LostDataError(InputError):
    """Records that a stage still needs are gone. The worker stops rather than bill wrongly."""

    def __init__(self, place: TopicPartition, offset: int) -> None:
        super().__init__(
            f"{place.topic}/{place.partition} does not continue at offset {offset}, where this "
            "stage stopped: records have expired, or a topic was deleted. Restore it, or make a "
            "new prefix with `wattpool rebuild`"
        )


class Fetched(NamedTuple):
    messages: list[Received]
    position: int  # the next offset to fetch, past any markers and aborted records
    decided: int  # the last stable offset: below it, every transaction has ended
    written: int  # the high watermark


class Reader:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._servers = set(connection.servers)
        self._leaders: dict[TopicPartition, str] = {}
        self._links: dict[str, AIOKafkaConnection] = {}

    def close(self) -> None:
        while self._links:
            self._links.popitem()[1].close()
        self._leaders.clear()

    async def brokers(self) -> set[str]:
        """Return the addresses of the brokers that the cluster considers alive."""
        return set((await self._metadata([]))[0].values())

    async def start_of(self, place: TopicPartition) -> int:
        return (await self._offsets([place], _EARLIEST))[place]

    async def first_since(self, place: TopicPartition, time_s: float) -> int:
        """Return the offset of the first record written at or after a time, or else the end."""
        end = await self.end_of(place)  # asked first, so that nothing slips in between
        found = (await self._offsets([place], int(time_s * 1000)))[place]
        return end if found < 0 else found

    async def ends_of(self, places: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        """Return each partition's last stable offset, below which every transaction has ended."""
        return await self._offsets(places, _LATEST)

    async def end_of(self, place: TopicPartition) -> int:
        return (await self.ends_of([place]))[place]

    async def reaches(self, place: TopicPartition, offset: int) -> bool:
        deadline = monotonic() + _STALE_LEADER_S
        while await self.end_of(place) < offset:
            if monotonic() > deadline:
                return False
            self.close()
            await asyncio.sleep(_RETRY_S)
        return True

    async def read(self, place: TopicPartition, start: int, end: int) -> tuple[list[Received], int]:
        """Return one bounded batch from `start`, perhaps past `end`, and the next offset.

        The batch is empty if the range holds only transaction markers and aborted records.
        """
        deadline = monotonic() + _TIMEOUT_S
        while start < end:
            messages, position, *_ = (await self.fetch({place: start}, _RETRY_S))[place]
            if messages:
                return messages, position
            if position == start and monotonic() > deadline:
                raise TimeoutError
            start = position
        return [], start

    async def between(
        self, place: TopicPartition, start: int, end: int
    ) -> AsyncIterator[list[Received]]:
        while start < end:
            batch, start = await self.read(place, start, end)
            yield [message for message in batch if message.offset < end]

    async def fetch(
        self, offsets: Mapping[TopicPartition, int], wait_s: float = 0
    ) -> dict[TopicPartition, Fetched]:
        def request(topics: _ByTopic) -> FetchRequest:
            return FetchRequest(int(wait_s * 1000), 1, 4 * FETCH_BYTES, _READ_COMMITTED, topics)

        asked = {place: (offset, FETCH_BYTES) for place, offset in offsets.items()}
        found = {}
        for place, (error, written, decided, *rest) in (await self._ask(asked, request)).items():
            offset = offsets[place]
            if not error:
                aborted = next((part for part in rest if isinstance(part, list)), [])
                found[place] = Fetched(
                    *committed(place, rest[-1], aborted, offset), decided, written
                )
            elif offset < await self.start_of(place) or not await self.reaches(place, offset):
                raise LostDataError(place, offset)
            else:
                found[place] = Fetched([], offset, offset + 1, offset + 1)  # so it is asked again
        return found

    async def _offsets(
        self, places: Collection[TopicPartition], time_ms: int
    ) -> dict[TopicPartition, int]:
        asked = dict.fromkeys(places, (time_ms,))
        answers = await self._ask(asked, lambda topics: OffsetRequest(-1, _READ_COMMITTED, topics))
        return {place: offset for place, (_, _, offset, *_) in answers.items()}

    async def _ask(
        self, asked: Mapping[TopicPartition, tuple[int, ...]], request: Callable[[_ByTopic], Any]
    ) -> dict[TopicPartition, list[Any]]:
        """Ask each partition's leader, with retries. Each answer begins with an error code."""
        deadline = monotonic() + _TIMEOUT_S
        while True:
            try:
                return await self._ask_once(asked, request)
            except KAFKA_ERRORS:
                self.close()
                if monotonic() > deadline:
                    raise
                await asyncio.sleep(_RETRY_S)

    async def _ask_once(
        self, asked: Mapping[TopicPartition, tuple[int, ...]], request: Callable[[_ByTopic], Any]
    ) -> dict[TopicPartition, list[Any]]:
        if asked.keys() - self._leaders.keys():
            await self._find_leaders(asked)
        by_leader: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for place, question in asked.items():
            by_leader[self._leaders[place]][place.topic].append((place.partition, *question))
        for server in by_leader:
            if not (server in self._links and self._links[server].connected()):
                self._links[server] = await self._connection.link_to(server)
        sent = (self._links[s].send(request(list(t.items()))) for s, t in by_leader.items())
        answers = {}
        for response in await asyncio.gather(*sent, return_exceptions=True):
            if isinstance(response, BaseException):
                raise response
            for topic, partitions in response.topics:
                for partition, *answer in partitions:
                    if answer[0] != _OUT_OF_RANGE:
                        _raise_for(answer[0], topic)
                    answers[TopicPartition(topic, partition)] = answer
        if len(answers) < len(asked):
            raise errors.KafkaError("the broker did not answer for every partition")
        return answers

    async def _metadata(self, topics: list[str]) -> tuple[dict[int, str], list[Any]]:
        link = next((link for link in self._links.values() if link.connected()), None)
        if link is None:
            servers = random.sample(sorted(self._servers), len(self._servers))
            server, link = await self._connection.first_to_answer(servers)
            self._links[server] = link
        metadata = await link.send(MetadataRequest(topics, allow_auto_topic_creation=False))
        brokers = {node: f"{host}:{port}" for node, host, port, *_ in metadata.brokers}
        self._servers = {*self._connection.servers, *brokers.values()}
        return brokers, metadata.topics

    async def _find_leaders(self, places: Collection[TopicPartition]) -> None:
        brokers, topics = await self._metadata(sorted({place.topic for place in places}))
        for error, topic, *_, partitions in topics:
            _raise_for(error, topic)
            led = ((n, brokers[leader]) for _, n, leader, *_ in partitions if leader in brokers)
            self._leaders |= {TopicPartition(topic, n): address for n, address in led}
        for topic, partition in set(places) - self._leaders.keys():
            raise errors.LeaderNotAvailableError(f"{topic}/{partition}")


def _raise_for(code: int, topic: str) -> None:
    if code == errors.TopicAuthorizationFailedError.errno:
        raise NotAllowedError(f"Read on the topic {topic}")
    if code:
        raise errors.for_code(code)(topic)


@asynccontextmanager
async def open_reader(connection: Connection) -> AsyncIterator[Reader]:
    with closing(Reader(connection)) as reader:
        yield reader
