"""The steps of a stage after intake, which consume the previous stage's handoffs in order."""

from collections import deque
from collections.abc import AsyncIterator

from settlement.model import codec
from settlement.model.blocks import Handoff
from streams.kafka.client.batches import Received
from streams.kafka.client.inputs import Feed
from streams.kafka.client.reader import LostDataError
from streams.kafka.client.topics import STAGE_INPUTS
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.transaction import MORE_PARTS_HEADER, SEQUENCE_HEADER, Step, Transaction


class HandoffSteps:
    def __init__(self, feed: Feed, parking: Parking) -> None:
        self._feed, self._parking = feed, parking
        self._waiting: deque[Received] = deque()
        self._parts: list[bytes] = []

    async def __aiter__(self) -> AsyncIterator[Step]:
        while True:
            self._waiting.extend(await self._feed.take(self._parking.poll_s()))
            yield self._step
            # A small handoff can turn into megabytes of bills, so a batch may take many steps.
            while self._waiting:
                yield self._step
            if self._parking.has_its_turn():
                yield self._parking.continue_work

    def _step(self, transaction: Transaction) -> None:
        (topics, stage, partition), checkpoint = transaction.shard, transaction.checkpoint
        topic = STAGE_INPUTS[stage]
        while self._waiting and not transaction.full:
            message = self._waiting.popleft()
            # Offsets have holes, so only the numbers show that nothing has expired unread.
            if message.header(SEQUENCE_HEADER) != b"%d" % (checkpoint.received + len(self._parts)):
                stopped_at = checkpoint.offset(topic, partition) or 0
                raise LostDataError(topics.place(topic, partition), stopped_at)
            self._parts.append(message.value or b"")
            if message.header(MORE_PARTS_HEADER):
                continue  # the checkpoint stays before the first part until the last has come
            self._parking.take(codec.decode_as(Handoff, b"".join(self._parts)), transaction)
            transaction.consumed += len(self._parts)
            checkpoint.received += len(self._parts)
            checkpoint.advance_to({(topic, partition): message.offset + 1})
            self._parts.clear()
        if not (self._waiting or self._parts):
            checkpoint.advance_to(self._feed.positions)
