"""Rows on the community's intervals, as a column for each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from settlement.numerics.arrays import Bools, Ints

# The shape of each field in one row.
_FIELDS: dict[str, tuple[int, ...]] = dict.fromkeys(
    ("start_s", "issued_s", "updated_s", "line", "meter", "source", "flags"), ()
) | {"values": (3,)}
NARROWEST = np.dtype([(name, np.int8, shape) for name, shape in _FIELDS.items()])


@dataclass(frozen=True)
class IntervalRows:
    """Indexed by name as a structured array is, but each column is contiguous, and so quicker."""

    columns: dict[str, Ints]

    @classmethod
    def blank(cls, count: int) -> "IntervalRows":
        return cls({name: np.zeros((count, *shape), np.int64) for name, shape in _FIELDS.items()})

    @classmethod
    def unpacked(cls, parts: Sequence[NDArray[np.void]]) -> "IntervalRows":
        columns = {name: [part[name] for part in parts] for name in _FIELDS}
        return cls({name: np.concatenate(own, dtype=np.int64) for name, own in columns.items()})

    def __len__(self) -> int:
        return len(self["start_s"])

    def __getitem__(self, name: str) -> Ints:
        return self.columns[name]

    def __setitem__(self, name: str, values: Any) -> None:
        self.columns[name][...] = values

    def take(self, rows: Ints | Bools) -> "IntervalRows":
        return IntervalRows({name: column[rows] for name, column in self.columns.items()})

    def packed(self, at_least: np.dtype[np.void]) -> NDArray[np.void]:
        """Return a structured array, with fields only as much wider as these values need."""
        fields = []
        for name, shape in _FIELDS.items():
            lowest = min(int(self[name].min()), -int(self[name].max()) - 1)
            needed = np.min_scalar_type(lowest)  # which is negative, so all types have a sign
            fields.append((name, np.result_type(at_least[name].base, needed), shape))
        packed = np.empty(len(self), fields)
        for name, column in self.columns.items():
            packed[name].T[...] = column.T
        return packed
