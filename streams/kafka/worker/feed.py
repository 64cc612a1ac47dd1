"""A partition's input in order and without gaps, whatever Faust delivers.

At a rebalance Faust clears its queues and seeks back, so it both drops and repeats messages.
"""

import asyncio
from collections import deque
from contextlib import suppress

from aiokafka import TopicPartition

from streams.kafka.client.reader import (
    BATCH_BYTES,
    BATCH_MESSAGES,
    LostDataError,
    Reader,
    Received,
    header,
    size,
)
from streams.monitoring import metrics

SEQUENCE_HEADER = "sequence"
IDLE_S = 1.0
_LULL_S = 0.002
_LINGER_ROUNDS = 125


class Inbox:
    """The bounded queue from a Faust agent to one partition's task."""

    def __init__(self) -> None:
        self._messages: deque[Received] = deque()
        self._bytes = 0
        self._closed = False
        self._arrived = asyncio.Event()
        self._room = asyncio.Event()

    @property
    def full(self) -> bool:
        return len(self._messages) >= BATCH_MESSAGES or self._bytes >= BATCH_BYTES

    async def put(self, message: Received) -> None:
        while self.full and not self._closed:
            self._room.clear()
            await self._room.wait()
        self._messages.append(message)
        self._bytes += size(message)
        self._arrived.set()

    def close(self) -> None:
        """Release an agent that waits for room."""
        self._closed = True
        self._room.set()

    def peek(self) -> Received | None:
        return self._messages[0] if self._messages else None

    def pop(self) -> Received:
        message = self._messages.popleft()
        self._bytes -= size(message)
        self._room.set()
        return message

    async def wait(self, seconds: float) -> None:
        if not self._messages:
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._arrived.wait()

    async def linger(self) -> None:
        """Let a burst finish, so that it shares one transaction."""
        for _ in range(_LINGER_ROUNDS):
            count = len(self._messages)
            await asyncio.sleep(_LULL_S)
            if self.full or len(self._messages) == count:
                return


class Feed:
    """`sequence` is the next handoff's number. Readings have none, and go by their offsets."""

    def __init__(
        self,
        stage: str,
        place: TopicPartition,
        inbox: Inbox,
        reader: Reader,
        offset: int,
        sequence: int | None,
    ) -> None:
        self._reread = metrics.REREAD.labels(stage)
        self._place = place
        self._inbox = inbox
        self._reader = reader
        self._offset = offset
        self._sequence = sequence
        self._behind = False

    async def take(self, *, wait: bool = True) -> list[Received]:
        """The next messages; none if there were none for a while, or without `wait` are none."""
        if not self._behind:
            await self._inbox.wait(IDLE_S if wait else 0)
            if self._inbox.peek():
                await self._inbox.linger()
        batch = self._delivered()
        self._behind = False
        return batch or await self._fetched()

    def _delivered(self) -> list[Received]:
        batch = []
        while message := self._inbox.peek():
            if message.offset >= self._offset:
                if not self._is_next(message):
                    break
                self._advance(message)
                batch.append(message)
            self._inbox.pop()
        return batch

    async def _fetched(self) -> list[Received]:
        end = await self._reader.end_of(self._place)
        if self._offset >= end:
            return []
        batch, position = await self._reader.read(self._place, self._offset, end)
        for message in batch:
            if self._sequence is not None and not self._is_next(message):
                raise LostDataError(self._place, self._offset)
            self._advance(message)
        self._offset, self._behind = position, position < end
        self._reread.inc(len(batch))
        return batch

    def _is_next(self, message: Received) -> bool:
        if self._sequence is None:
            return message.offset == self._offset
        return header(message, SEQUENCE_HEADER) == b"%d" % self._sequence

    def _advance(self, message: Received) -> None:
        self._offset = message.offset + 1
        if self._sequence is not None:
            self._sequence += 1
