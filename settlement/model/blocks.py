"""Events as the stages see them: columnar blocks, not an object per reading or bill.

There are three families: `inputs`, `handoffs` between stages, and `outputs`.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

# Of the way in which readings are settled. Under 1, estimates had no limits, nothing was kept for
# a restatement, every tariff was pooled, every meter counted, no statement had lines, and `stable`
# took the best group first under every rule.
# An event that was stored under it is still settled so, or it would not verify.
METHOD_VERSION = 2
BLOCK_TYPES: dict[str, type["Block"]] = {}


class Block(BaseModel):
    """Anything that `codec` can store. The class name is part of the stored format."""

    model_config = ConfigDict(arbitrary_types_allowed=True, extra="forbid", defer_build=True)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        assert cls.__name__ not in BLOCK_TYPES, f"two blocks are called {cls.__name__}"
        BLOCK_TYPES[cls.__name__] = cls

    def fields_for(self, kind: type["Block"]) -> dict[str, Any]:
        """The values that a block of another kind takes over from this one."""
        return {name: value for name, value in self if name in kind.model_fields}


class Event(Block):
    community: str


class Input(Event):
    """Goes to intake. See `settlement.model.inputs`."""

    version: int = METHOD_VERSION
    delivery: str = ""  # it waits for the `Flush` of this delivery; live input has none


class Handoff(Event):
    """Goes to the next stage. See `settlement.model.handoffs`."""

    version: int = METHOD_VERSION


class Output(Event):
    """Goes to a public topic. See `settlement.model.outputs`."""

    topic: ClassVar[str]

    def records(self) -> Iterator[dict[str, Any]]:
        """The topic's records, ready for JSON."""
        raise TypeError(f"{type(self).__name__} names no records")
