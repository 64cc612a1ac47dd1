"""What intake does with each input message: process it, pass it on, leave it or reject it."""

from collections import deque
from itertools import takewhile

from settlement.model import messages
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.outputs import Rejected
from streams.kafka.client.batches import Received
from streams.kafka.client.inputs import SOURCE_HEADER, ParsedInput, arrival_of, goes_by_readings
from streams.kafka.client.order import Mark
from streams.kafka.client.topics import HISTORY, ORDER
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.transaction import Transaction
from streams.wire.batches import plain_singles
from streams.wire.events import Origin
from streams.wire.gathering import Gatherer

_SINGLE_BYTES, _WORTH_IT = 1000, 16


def route(waiting: deque[Received], transaction: Transaction, parking: Parking) -> None:
    """Take messages until the transaction is full: one too large to commit would never pass."""
    (topics, _, partition), checkpoint = transaction.shard, transaction.checkpoint
    router, ours_beside_readings = _Router(transaction, parking), False
    mark = Mark(partitions=topics.partitions, before=dict(checkpoint.offsets))
    one_by_one = 0
    while waiting and not transaction.full:
        if not one_by_one:
            run = list(takewhile(router.may_be_single, waiting))
            if router.take_singles(run):
                mark.took(f"readings/{partition}", run[-1].offset + 1)
                transaction.consumed += len(run)
                for _ in run:
                    waiting.popleft()
                continue
            one_by_one = max(len(run), 1)
        received, one_by_one = waiting.popleft(), one_by_one - 1
        topic = topics.short(received.topic)
        ours_beside_readings |= router.take(topic, received) and topic not in ("readings", HISTORY)
        mark.took(f"{topic}/{received.partition}", received.offset + 1)
        transaction.consumed += received.partition == partition
    router.gatherer.finish()
    checkpoint.offsets |= dict(mark.runs)
    if ours_beside_readings:
        transaction.send(ORDER, "", mark.encode(), [])


class _Router:
    def __init__(self, transaction: Transaction, parking: Parking) -> None:
        self.gatherer = Gatherer(lambda event: parking.take(event, transaction))
        self._parking = parking
        self._transaction = transaction
        self._topics, _, self._partition = transaction.shard
        self._readings = self._topics.name("readings")

    def may_be_single(self, received: Received) -> bool:
        value = received.value or b""
        plain = len(value) < _SINGLE_BYTES and b'"type"' not in value and not received.headers
        return plain and received.topic == self._readings

    def take_singles(self, run: list[Received]) -> bool:
        """By columns, and all or none. `take` would give the same records."""
        if len(run) < _WORTH_IT:
            return False
        values, offsets = (m.value or b"" for m in run), (m.offset for m in run)
        blocks = plain_singles(values, f"{self._readings}/{self._partition}", offsets)
        if any(self._topics.home(block.community) != self._partition for block in blocks):
            return False
        for block in blocks:
            self.gatherer.take(block, Origin(block.sources[0], 0), CURRENT_FORMAT)
        return bool(blocks)

    def take(self, topic: str, received: Received) -> bool:
        """Whether it was for one of this partition's communities."""
        arrival = arrival_of(topic, received)
        if arrival.is_rejected:
            # Every intake task sees all of `control`; only one may speak.
            if received.partition == self._partition:
                self._accept(arrival)
            return False
        if self._topics.home(arrival.community) != self._partition:
            if topic != "control":
                self._forward(arrival.topic, received, arrival)
            return False
        if goes_by_readings(topic, received, arrival):
            self._forward("readings", received, arrival)
        else:
            self._accept(arrival)
        return True

    def _accept(self, arrival: ParsedInput) -> None:
        for result in arrival.results:
            if isinstance(result, Rejected):
                self._transaction.publish(result)
            elif isinstance(result, messages.ResumeMessage):
                self._parking.resume(result.community, self._transaction)
            elif not isinstance(result, messages.ReceiptMessage):  # which is for the next `replay`
                self.gatherer.take(result, arrival.origin, arrival.version)

    def _forward(self, topic: str, received: Received, arrival: ParsedInput) -> None:
        value, headers = received.value or b"", [(SOURCE_HEADER, str(arrival.origin).encode())]
        if topic != arrival.topic:  # `control` allows more padding than `readings`
            value = arrival.results[-1].model_dump_json().encode()
        self._transaction.send(topic, arrival.community, value, headers)
