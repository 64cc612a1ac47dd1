"""A record of the topic `order`: how one transaction of intake took turns among its sources.

The brokers' stamps give the same order, but for messages that crossed within milliseconds. With
these records, `verify` and `rebuild` do not depend on that.
"""

from typing import Self

import orjson
from pydantic import BaseModel

from streams.errors import InputError

FORMAT_VERSION = 1


class Mark(BaseModel):
    """Sources are named as `topic/partition`."""

    format: int = FORMAT_VERSION
    partitions: int
    before: dict[str, int]  # the offsets below which all had been taken
    runs: list[tuple[str, int]] = []  # and then each of these sources, up to an offset
    upgraded: bool = False  # the first release took what lies below `before`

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
