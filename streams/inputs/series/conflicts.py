"""Decide which of several values for one time counts, and count the conflicts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from settlement.model.inputs import ESTIMATED, SUBSTITUTE
from settlement.numerics.arrays import Bools, Floats, Ints

_MOST_KINDS = 1000


def is_firm(rows: NDArray[np.void]) -> Bools:
    """Mark the rows that are a measurement or an operator's substitute, not an estimate."""
    firm: Bools = rows["flags"] & (ESTIMATED | SUBSTITUTE) != ESTIMATED
    return firm


def precedence_order(rows: NDArray[np.void], *keys: Ints) -> Ints:
    """Return a sort order by `keys`, the last key first, that ends each tie with its winner.

    The last value counts, unless the operator dates it earlier or it is only an estimate.
    """
    order = np.lexsort((is_firm(rows), *keys))
    if not (updated_s := rows["updated_s"][order]).any():
        return order
    # A value without a date replaces whatever came before it.
    columns = np.stack([is_firm(rows), *keys])[:, order]
    anew = (updated_s == 0) | np.append(True, np.diff(columns).any(axis=0))
    return order[np.lexsort((updated_s, np.cumsum(anew)))]


class Superseded(NamedTuple):
    """Rows or spans that were superseded, each with the one that was used, and both values."""

    used: NDArray[np.void]
    dropped: NDArray[np.void]
    used_wh: Floats
    dropped_wh: Floats


@dataclass
class ConflictCount:
    """The number of conflicting values of one meter and pair of files, with the earliest."""

    count: int
    start_s: int
    used_wh: int
    dropped_wh: int


class Conflicts:
    def __init__(self) -> None:
        # By meter, source used and source dropped.
        self.found: dict[tuple[str, int, int], ConflictCount] = {}

    def add(self, lost: Superseded, meters: list[str]) -> None:
        order = np.argsort(lost.dropped["start_s"], kind="stable")
        kinds = np.column_stack([lost.used["meter"], lost.used["source"], lost.dropped["source"]])
        kinds, first, counts = np.unique(
            kinds[order], axis=0, return_index=True, return_counts=True
        )
        for (meter, used, dropped), at, count in zip(
            kinds.tolist(), order[first], counts.tolist(), strict=True
        ):
            values = round(lost.used_wh[at]), round(lost.dropped_wh[at])
            tally = ConflictCount(count, int(lost.dropped["start_s"][at]), *values)
            if earlier := self.found.get(key := (meters[meter], used, dropped)):
                tally = min(earlier, tally, key=lambda one: one.start_s)
                tally.count = earlier.count + count
            if earlier or len(self.found) < _MOST_KINDS:
                self.found[key] = tally
