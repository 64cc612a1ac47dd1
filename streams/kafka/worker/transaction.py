"""Buffer the outputs and state changes of one batch of input until `commit` writes them."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import NamedTuple

from settlement.model import codec
from settlement.model.blocks import Event, Handoff, Output
from settlement.model.outputs import Rejected
from settlement.model.store import Store, UncommittedStore
from settlement.pipeline import STAGES
from streams.kafka.client.topics import Topics, handoff_topic, largest_batch
from streams.kafka.worker.checkpoint import Checkpoint
from streams.kafka.worker.local_copy import LocalCopy, StateRecord, cut
from streams.monitoring.tally import PendingMetrics
from streams.wire.events import json_bytes

SEQUENCE_HEADER, MORE_PARTS_HEADER = "sequence", "more"
_FULL_BYTES = 8_000_000
_RECORD_BYTES = 200  # what a state record costs besides its value, even as a tombstone

Headers = list[tuple[str, bytes]]
Outgoing = tuple[bytes | None, bytes | None, Headers]  # key, value, headers


class Shard(NamedTuple):
    """One stage on one partition: the unit of ownership, state and commits."""

    topics: Topics
    stage: str
    partition: int

    def __str__(self) -> str:
        return f"{self.stage}-{self.partition}"

    @property
    def log_fields(self) -> dict[str, object]:
        return {"stage": self.stage, "partition": self.partition}


class Effects:
    """One event's outputs and state changes, which count only once a transaction adopts them."""

    def __init__(self, stage: str, community: str, store: Store) -> None:
        self.community, self.tally = community, PendingMetrics(stage)
        self.store = UncommittedStore(store.get)
        self.records: list[tuple[str, str, list[bytes]]] = []  # by topic and community
        self.handoffs: list[bytes] = []
        self.give_way: Callable[[], None] = lambda: None  # called where long work may be paused
        self._stage = stage

    def process(self, event: Event) -> None:
        for result in self.tally.watch(event, STAGES[self._stage](event, self.store), self.store):
            self.add(result)
            self.give_way()

    def add(self, result: Event) -> None:
        if isinstance(result, Rejected):
            self.tally.rejected(result)
        if isinstance(result, Output):
            values = []
            for record in result.records():
                values.append(json_bytes(record))
                self.give_way()
            if max(map(len, values), default=0) + _RECORD_BYTES > largest_batch(result.topic):
                # The broker would refuse it on every attempt, and so stop the whole partition.
                raise ValueError(f"a record is too large for the topic {result.topic}")
            self.records.append((result.topic, result.community, values))
        else:
            assert isinstance(result, Handoff), f"a stage gave {type(result).__name__}"
            self.handoffs.append(codec.encode(result))


class Transaction:
    def __init__(self, shard: Shard, copy: LocalCopy, before: Checkpoint) -> None:
        self.shard = shard
        self.copy = copy
        self.checkpoint = before.model_copy(update={"offsets": dict(before.offsets)})
        self.messages: dict[tuple[str, int], list[Outgoing]] = defaultdict(list)
        self.state: list[StateRecord] = []
        self.consumed = 0
        self.written_s = 0.0  # how long the brokers took to commit it
        self.tallies: list[PendingMetrics] = []
        self._stores: dict[str, UncommittedStore] = {}
        self._bytes, self._deadline = 0, math.inf
        self.spent: dict[str, list[float]] = defaultdict(list)  # by each community in this step
        self.opened, self.computed_s = monotonic(), 0.0
        self.recipients: set[str] = set()  # the communities that its messages are for

    @property
    def full(self) -> bool:
        """Whether it should take no more, for its size or for the time that others have waited."""
        has_work = bool(self.consumed or self._bytes)
        return self.is_large or (has_work and monotonic() >= self._deadline)

    @property
    def is_large(self) -> bool:
        return self._bytes >= _FULL_BYTES

    def fill(self, step: "Step", most_s: float = math.inf) -> None:
        self._deadline = monotonic() + most_s
        self.spent.clear()
        step(self)

    def prepare(self) -> None:
        """Turn the changes of all its steps into state records. No step may follow."""
        for community, store in self._stores.items():
            for key, value in store.changes.items():
                self.state.extend(self.copy.records_for(community, key, value))
        self.checkpoint.digest = self.copy.digest_after(self.state)

    def store(self, community: str) -> UncommittedStore:
        """Return a community's store for reading. Changes go through `write`, which counts them."""
        if community not in self._stores:
            self._stores[community] = UncommittedStore(partial(self.copy.get, community))
        return self._stores[community]

    def write(self, community: str, key: str, value: bytes | None) -> None:
        changes = self.store(community).changes
        before = _RECORD_BYTES + len(changes[key] or b"") if key in changes else 0
        changes[key] = value
        self._bytes += _RECORD_BYTES + len(value or b"") - before

    def effects(self, community: str) -> Effects:
        return Effects(self.shard.stage, community, self.store(community))

    def adopt(self, effects: Effects) -> None:
        self.tallies.append(effects.tally)
        for key, value in effects.store.changes.items():
            self.write(effects.community, key, value)
        for topic, community, values in effects.records:
            for value in values:
                self.send(topic, community, value, [])
        for encoded in effects.handoffs:
            self._hand_off(effects.community, encoded)

    def publish(self, result: Output | Handoff) -> None:
        effects = self.effects(result.community)
        effects.add(result)
        self.adopt(effects)

    def send(self, topic: str, community: str, value: bytes, headers: Headers) -> None:
        """Queue a message for the community's partition, or for this shard's if it has none."""
        partition = self.shard.topics.home(community) if community else self.shard.partition
        self.messages[topic, partition].append((community.encode() or None, value, headers))
        self.recipients.add(community)
        self._bytes += len(value)

    def _hand_off(self, community: str, encoded: bytes) -> None:
        parts = cut(encoded)
        for number, part in enumerate(parts, 1):
            headers = [(SEQUENCE_HEADER, b"%d" % self.checkpoint.sent)]
            if number < len(parts):
                headers.append((MORE_PARTS_HEADER, b"1"))
            self.send(handoff_topic(self.shard.stage), community, part, headers)
            self.checkpoint.sent += 1


Step = Callable[[Transaction], None]
"""A piece of a transaction's work. It runs in the compute thread and touches no broker."""
