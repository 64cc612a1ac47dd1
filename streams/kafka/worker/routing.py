"""What intake does with each input message: process it, pass it on, leave it or reject it."""

from collections import deque
from itertools import takewhile

from settlement.model import messages
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.outputs import Rejected
from streams.kafka.client.batches import Received
from streams.kafka.client.inputs import SOURCE_HEADER, OrderRecord, needs_forwarding, parse_input
from streams.kafka.client.topics import HISTORY, ORDER
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.transaction import Transaction
from streams.wire.batches import parse_singles
from streams.wire.events import Gatherer, Origin, ParsedInput

_SINGLE_BYTES, _MIN_BULK_MESSAGES = 1000, 16


def route(waiting: deque[Received], transaction: Transaction, parking: Parking) -> None:
    """Route waiting messages until the transaction is full, as an oversized one cannot commit."""
    (topics, _, partition), checkpoint = transaction.shard, transaction.checkpoint
    router, needs_order_record = _Router(transaction, parking), False
    order = OrderRecord(
        partitions=topics.partitions, before=dict(checkpoint.offsets), rules=CURRENT_FORMAT
    )
    one_by_one = 0
    while waiting and not transaction.full:
        if not one_by_one:
            run = list(takewhile(router.may_be_single, waiting))
            if router.take_singles(run):
                order.took(f"readings/{partition}", run[-1].offset + 1)
                transaction.consumed += len(run)
                for _ in run:
                    waiting.popleft()
                continue
            one_by_one = max(len(run), 1)
        received, one_by_one = waiting.popleft(), one_by_one - 1
        topic = topics.short(received.topic)
        needs_order_record |= router.take(topic, received) and topic not in ("readings", HISTORY)
        order.took(f"{topic}/{received.partition}", received.offset + 1)
        transaction.consumed += received.partition == partition
    router.gatherer.finish()
    checkpoint.offsets |= dict(order.runs)
    if needs_order_record:
        transaction.send(ORDER, "", order.encode(), [])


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
        """Parse one-reading messages in bulk, all or none, and return whether that succeeded."""
        if len(run) < _MIN_BULK_MESSAGES:
            return False
        values, offsets = (m.value or b"" for m in run), (m.offset for m in run)
        blocks = parse_singles(values, f"{self._readings}/{self._partition}", offsets)
        if any(self._topics.home(block.community) != self._partition for block in blocks):
            return False
        for block in blocks:
            origin = Origin(block.sources[0], 0)
            self._accept(ParsedInput("readings", origin, [block], CURRENT_FORMAT, 0))
        return bool(blocks)

    def take(self, topic: str, received: Received) -> bool:
        """Route one message, and return whether it is for one of this partition's communities."""
        parsed = parse_input(topic, received)
        if parsed.is_rejected:
            # Every intake task reads all of `control`, and only one may publish the rejection.
            if received.partition == self._partition:
                self._accept(parsed)
            return False
        if self._topics.home(parsed.community) != self._partition:
            if topic != "control":
                self._forward(parsed.topic, received, parsed)
            return False
        if needs_forwarding(topic, received, parsed):
            self._forward("readings", received, parsed)
        else:
            self._accept(parsed)
        return True

    def _accept(self, parsed: ParsedInput) -> None:
        for result in parsed.results:
            if isinstance(result, Rejected):
                self._transaction.publish(result)
            elif isinstance(result, messages.ResumeMessage):
                self._parking.resume(result.community, self._transaction)
            elif not isinstance(result, messages.ReceiptMessage):  # only `replay` reads receipts
                self.gatherer.take(result, parsed)

    def _forward(self, topic: str, received: Received, parsed: ParsedInput) -> None:
        value, headers = received.value or b"", [(SOURCE_HEADER, str(parsed.origin).encode())]
        if topic != parsed.topic:  # `control` allows more padding than `readings`
            value = parsed.results[-1].model_dump_json().encode()
        self._transaction.send(topic, parsed.community, value, headers)
