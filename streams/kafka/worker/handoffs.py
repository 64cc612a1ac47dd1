"""The steps of a stage after intake: each handoff of the stage before, in order."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import closing

from settlement.model import codec
from settlement.model.blocks import Handoff
from streams.kafka.client.reader import Received, header
from streams.kafka.client.topics import STAGE_INPUTS
from streams.kafka.worker.feed import Feed
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.transaction import MORE_PARTS_HEADER, Step, Transaction


class HandoffSteps:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._waiting: deque[Received] = deque()
        self._parking = Parking()
        self._parts: list[bytes] = []

    async def __aiter__(self) -> AsyncIterator[Step]:
        with closing(self._parking):
            while True:
                self._waiting.extend(await self._feed.take(wait=not self._parking.can_go_on))
                # A small handoff can turn into megabytes of bills, so a batch may take many steps.
                while self._waiting:
                    yield self._step
                if self._parking.can_go_on:
                    yield self._parking.go_on

    def _step(self, transaction: Transaction) -> None:
        checkpoint, topic = transaction.checkpoint, STAGE_INPUTS[transaction.shard.stage]
        while self._waiting and not transaction.full:
            message = self._waiting.popleft()
            self._parts.append(message.value or b"")
            if header(message, MORE_PARTS_HEADER):
                continue  # the checkpoint stays before the first part until the last has come
            self._parking.take(codec.decode_as(Handoff, b"".join(self._parts)), transaction)
            transaction.consumed += len(self._parts)
            checkpoint.received += len(self._parts)
            checkpoint.advance(topic, message.partition, message.offset + 1)
            self._parts.clear()
