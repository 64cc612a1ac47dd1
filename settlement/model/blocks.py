"""Events as the stages see them: columnar blocks, not an object per reading or bill.

There are three families: `inputs`, `handoffs` between stages, and `outputs`.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from settlement.model.base import added
from settlement.model.formats import CURRENT_FORMAT, FORMATS, FormatRules
from settlement.model.records import Record

BLOCK_TYPES: dict[str, type["Block"]] = {}


class Block(BaseModel):
    """A model that `codec` can store. The class name is part of the stored format."""

    model_config = ConfigDict(arbitrary_types_allowed=True, extra="forbid", defer_build=True)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        assert cls.__name__ not in BLOCK_TYPES, f"two blocks are called {cls.__name__}"
        BLOCK_TYPES[cls.__name__] = cls

    @property
    def array_bytes(self) -> int:
        return sum(value.nbytes for _, value in self if isinstance(value, np.ndarray))

    def fields_for(self, kind: type["Block"]) -> dict[str, Any]:
        """Return this block's values for the fields that the block type `kind` also has."""
        return {name: value for name, value in self if name in kind.model_fields}


class Event(Block):
    community: str


class VersionedEvent(Event):
    """An event that is settled by the rules of the format under which it first arrived."""

    version: int = CURRENT_FORMAT

    @property
    def rules(self) -> FormatRules:
        return FORMATS[self.version]


class Input(VersionedEvent):
    """An event that goes to the intake stage. See `settlement.model.inputs`."""

    delivery: str = ""  # it waits for the `Flush` of this delivery; live input has none
    order_on_readings: bool = added(False)  # it steers billing, and a meter could have sent it


class Handoff(VersionedEvent):
    """An event that one stage passes to the next. See `settlement.model.handoffs`."""


class Output(Event):
    """An event that goes to a public topic. See `settlement.model.outputs`."""

    topic: ClassVar[str]

    def records(self) -> Iterator[dict[str, Any]]:
        """Yield the topic's records, ready for JSON. A block of columns overrides this."""
        return (record.model_dump(mode="json") for record in self.listed_records())

    def listed_records(self) -> list[Record]:
        """Return the records of a block whose one field has a record or a list of them."""
        (held,) = (value for name, value in self if name != "community")
        return held if isinstance(held, list) else [held]
