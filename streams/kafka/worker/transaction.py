"""All that one batch of input causes, gathered in memory until `commit` makes it real."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from settlement.model import codec
from settlement.model.blocks import Event, Handoff, Output
from settlement.model.outputs import Rejected
from settlement.pipeline import STAGES
from streams.kafka.client.topics import Topics, handoff_topic
from streams.kafka.worker.checkpoint import Checkpoint
from streams.kafka.worker.feed import SEQUENCE_HEADER
from streams.kafka.worker.local_copy import LocalCopy, StateRecord, cut
from streams.monitoring.tally import Tally
from streams.wire.encoding import json_bytes

MORE_PARTS_HEADER = "more"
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


class Changes:
    """The state that a transaction writes, and its size."""

    def __init__(self) -> None:
        self.values: dict[tuple[str, str], bytes | None] = {}  # by community and key; None deletes
        self.size = 0

    def set(self, community: str, key: str, value: bytes | None) -> None:
        if (community, key) in self.values:
            self.size -= _RECORD_BYTES + len(self.values[community, key] or b"")
        self.values[community, key] = value
        self.size += _RECORD_BYTES + len(value or b"")


@dataclass
class PendingStore:
    """A community's store, with this transaction's changes laid over the local copy."""

    community: str
    copy: LocalCopy
    changes: Changes

    def get(self, key: str) -> bytes | None:
        if (self.community, key) in self.changes.values:
            return self.changes.values[self.community, key]
        return self.copy.get(self.community, key)

    def put(self, key: str, value: bytes) -> None:
        self.changes.set(self.community, key, value)

    def delete(self, key: str) -> None:
        self.changes.set(self.community, key, None)


class Transaction:
    def __init__(self, shard: Shard, copy: LocalCopy, before: Checkpoint) -> None:
        self.shard = shard
        self.copy = copy
        self.checkpoint = before.model_copy(deep=True)
        self.messages: dict[tuple[str, int], list[Outgoing]] = defaultdict(list)
        self.state: list[StateRecord] = []
        self.consumed = 0
        self.tally = Tally(shard.stage)
        self._changes = Changes()
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes + self._changes.size >= _FULL_BYTES

    def fill(self, step: "Step") -> None:
        step(self)
        for (community, key), value in self._changes.values.items():
            self.state.extend(self.copy.records_for(community, key, value))

    def store(self, community: str) -> PendingStore:
        return PendingStore(community, self.copy, self._changes)

    def process(self, event: Event) -> None:
        store = self.store(event.community)
        for result in self.tally.watch(event, STAGES[self.shard.stage](event, store), store):
            if isinstance(result, Output):
                self.publish(result)
            else:
                assert isinstance(result, Handoff), f"a stage gave {type(result).__name__}"
                self._hand_off(result)

    def publish(self, output: Output) -> None:
        if isinstance(output, Rejected):
            self.tally.rejected(output)
        for record in output.records():
            self.send(output.topic, output.community, json_bytes(record), [])

    def send(self, topic: str, community: str, value: bytes, headers: Headers) -> None:
        """To the community's partition; without a community, to the shard's own."""
        partition = self.shard.topics.home(community) if community else self.shard.partition
        self.messages[topic, partition].append((community.encode() or None, value, headers))
        self._bytes += len(value)

    def _hand_off(self, event: Handoff) -> None:
        parts = cut(codec.encode(event))
        for number, part in enumerate(parts, 1):
            headers = [(SEQUENCE_HEADER, b"%d" % self.checkpoint.sent)]
            if number < len(parts):
                headers.append((MORE_PARTS_HEADER, b"1"))
            self.send(handoff_topic(self.shard.stage), event.community, part, headers)
            self.checkpoint.sent += 1


Step = Callable[[Transaction], None]
"""The work of one transaction. It runs in the compute thread and touches no broker."""
