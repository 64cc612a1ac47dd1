"""How far one stage has come on one partition. Every transaction ends with this record."""

import secrets
from typing import Self

import orjson
from pydantic import BaseModel, Field

from streams.errors import InputError

CHECKPOINT_KEY = b"checkpoint"
FORMAT_VERSION = 1


class Checkpoint(BaseModel):
    format: int = FORMAT_VERSION
    # Drawn once, so a local copy of an earlier topic with the same name is recognised.
    lineage: str = Field(default_factory=lambda: secrets.token_hex(16))
    offsets: dict[str, int] = {}  # the next one to process, by `topic/partition`
    received: int = 0  # the sequence number of the next handoff message in
    sent: int = 0  # and of the next one out
    parked: int = 0  # events that were consumed, and are not yet done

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

    def advance(self, topic: str, partition: int, offset: int) -> None:
        self.offsets[f"{topic}/{partition}"] = offset
