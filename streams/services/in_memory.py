"""Settle messages into records, without a ledger or a broker."""

import time
from collections import Counter, defaultdict

from settlement.model.blocks import Input, Output
from settlement.model.config import Community
from settlement.model.inputs import Configure
from settlement.model.store import MemoryStore
from settlement.pipeline import memory_stores, process
from streams.wire.batches import parse_batch
from streams.wire.events import NO_EVENTS, Origin, event_of
from streams.wire.parsing import parse


class MemoryTopics:
    """The input topics and the four stages behind them, with no broker."""

    def __init__(self, terms: Community) -> None:
        self.stores: dict[str, dict[str, MemoryStore]] = defaultdict(memory_stores)
        self._sent = Counter[str]()
        self.process(Configure(community=terms.id, config=terms, source="config"))

    def next_origin(self, topic: str) -> Origin:
        return Origin(f"{topic}/0", self._sent[topic])

    def send(self, topic: str, value: bytes, key: bytes | None = None) -> list[Output]:
        """Take a message, stamped with the time now, and return all that comes of it."""
        origin = self.next_origin(topic)
        self._sent[topic] += 1
        block = parse_batch(value, origin, key) if topic == "readings" else None
        outputs: list[Output] = []
        for result in [block] if block else parse(topic, value, str(origin), key):
            if isinstance(result, Output):
                outputs.append(result)
            elif not isinstance(result, NO_EVENTS):
                outputs += self.process(event_of(result, origin, int(time.time()), topic))
        return outputs

    def process(self, event: Input) -> list[Output]:
        return list(process(event, self.stores[event.community]))
