"""The checkpoint of one stage on one partition, which every transaction writes last."""

from collections.abc import Mapping
from typing import Self

import orjson
from pydantic import BaseModel

from settlement.model.formats import CURRENT_FORMAT
from streams.errors import InputError

CHECKPOINT_KEY = b"checkpoint"
FORMAT_VERSION = CURRENT_FORMAT


class Checkpoint(BaseModel):
    format: int = FORMAT_VERSION
    offsets: dict[str, int] = {}  # the next one to process, by `topic/partition`
    received: int = 0  # the sequence number of the next handoff message in
    sent: int = 0  # the sequence number of the next handoff message to send
    parked: int = 0  # events that were consumed, and are not yet done
    # Format 2 adds the rest.
    digest: int | None = None  # the whole state's checksum, which proves a local copy current
    cluster: str = ""
    topic_ids: dict[str, str] = {}  # of the topics that the offsets and numbers above refer to
    partitions: int = 0
    aside: int = 0  # communities that are set aside
    causes: dict[str, str] = {}  # why the first few of them were set aside
    # Format 3 adds the rest.
    slow: int = 0  # communities that are behind with slow events, and not set aside
    slow_since: dict[str, int] = {}  # of the first few of them, in seconds since the epoch

    @classmethod
    def decode(cls, value: bytes) -> Self:
        fields = orjson.loads(value)
        if fields["format"] > FORMAT_VERSION:
            raise InputError(
                f"the state in Kafka has format {fields['format']}, and this wattpool reads up "
                f"to {FORMAT_VERSION}; upgrade this worker"
            )
        return cls.model_validate(fields)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    def offset(self, topic: str, partition: int) -> int | None:
        return self.offsets.get(f"{topic}/{partition}")

    def advance_to(self, offsets: Mapping[tuple[str, int], int]) -> None:
        self.offsets |= {f"{topic}/{number}": at for (topic, number), at in offsets.items()}

    def note(self) -> str:
        """Return the metadata to commit with the group offset, for workers and commands to read."""
        return self.model_dump_json(include={"parked", "aside", "causes", "slow", "slow_since"})

    @classmethod
    def from_note(cls, note: str | None) -> Self:
        try:
            return cls.model_validate_json(note or "")
        except ValueError:  # an operator has reset the offsets, or an earlier release wrote them
            return cls()
