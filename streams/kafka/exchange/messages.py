"""The coordinator's questions and the plants' answers: one for each method of `Party`."""

from datetime import date
from typing import Any, Literal

import numpy as np
import orjson
from pydantic import BaseModel

from settlement.numerics.arrays import Floats

VERSION = 1
_LARGEST = 1e15

Ask = Literal[
    "open", "offer", "least_cost", "bid", "hold", "decide", "schedule", "account", "close"
]
# Refusals give no detail, since a reason would disclose a plant's limits or charging sessions.
Refusal = Literal["unsolvable", "has no schedule", "was restarted", "is of another release"]


class Envelope(BaseModel):
    version: int = VERSION
    community: str
    plant: str
    day: date
    talk: str  # the negotiation's id, new whenever the day's negotiation begins again
    number: int  # the question's number within the negotiation
    data: dict[str, Any] = {}

    def encode(self) -> bytes:
        return orjson.dumps(dict(self), default=np.ndarray.tolist)

    def figures(self, name: str, *shape: int) -> Floats:
        """Return an array from `data`. Raises `ValueError` for a wrong shape or huge values."""
        try:
            values = np.array(self.data[name], np.float64)
        except (KeyError, TypeError):
            raise ValueError(f"`{name}` is missing, or is not numbers") from None
        if not values.size:
            values = values.reshape(shape)  # in JSON an empty table has no columns
        if values.shape != shape or not (np.abs(values) < _LARGEST).all():
            raise ValueError(f"`{name}` has the wrong shape or size")
        return values

    def figures_if_given(self, name: str, *shape: int) -> Floats | None:
        return None if self.data.get(name) is None else self.figures(name, *shape)

    def figure(self, name: str) -> float:
        return float(self.figures(name))


class Question(Envelope):
    ask: str


class Answer(Envelope):
    refusal: Refusal | None = None
