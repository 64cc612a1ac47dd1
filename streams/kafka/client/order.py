"""The record of the topic `order`: how one intake transaction interleaved its sources.

The brokers' stamps give the same order, but for messages that crossed within milliseconds. With
these records, `verify` and `rebuild` do not depend on that.
"""

from typing import Self

import orjson
from pydantic import BaseModel

from streams.errors import InputError

FORMAT_VERSION = 2


class OrderRecord(BaseModel):
    """The order in which one transaction consumed its sources, each named `topic/partition`."""

    format: int = FORMAT_VERSION
    partitions: int
    before: dict[str, int]  # each source's offset at the start of the transaction
    runs: list[tuple[str, int]] = []  # the sources consumed next, each with its end offset
    upgraded: bool = False  # workers of format 1 consumed what lies below `before`
    rules: int = 2  # the format by which all from `before` on was settled; version 1 did not say

    def took(self, source: str, end: int) -> None:
        if self.runs and self.runs[-1][0] == source:
            self.runs.pop()
        self.runs.append((source, end))

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, value: bytes) -> Self:
        fields = orjson.loads(value)
        if fields["format"] > FORMAT_VERSION:
            raise InputError(f"the topic `order` has format {fields['format']}; upgrade wattpool")
        return cls.model_validate(fields)
