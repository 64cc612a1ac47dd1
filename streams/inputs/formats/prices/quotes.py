"""Quotes, which every reader of a market's prices gives: prices by area, unit and auction."""

from array import array
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from settlement.intake.prices import STEP_S
from settlement.model.base import END_S, FIRST_S
from settlement.model.clock import DAY_S, HOUR_S

QUOTE = np.dtype(
    [("start_s", np.int64), ("end_s", np.int64), ("price", np.float64), ("line", np.int64)]
)
_LONGEST_S, _MOST_CURVES = 32 * DAY_S, 1000
_QUARTER_HOURS_FROM_S = 1_759_269_600  # 2025-10-01 in Brussels, for Europe's day-ahead auction


class Curve(NamedTuple):
    area: str  # empty if the file names none
    unit: str  # such as EUR/MWh
    rank: tuple[int, int] = (0, 0)  # of an area's prices for one time, the lowest counts


def auction_rank(sequence: int, start_s: int, step_s: int) -> tuple[int, int]:
    """Rank a price, lowest first: by auction, then by the resolution traded at the time."""
    return sequence, 0 if step_s == HOUR_S and start_s < _QUARTER_HOURS_FROM_S else step_s


class Quotes:
    def __init__(self) -> None:
        self.notes: list[str] = []
        self._rows: dict[Curve, array[float]] = defaultdict(lambda: array("d"))

    def add(self, curve: Curve, start_s: int, end_s: int, price: float, line: int) -> None:
        """Add one price to a curve. Raises `ValueError` for bad times, or for too many curves."""
        if not FIRST_S <= start_s < end_s <= min(start_s + _LONGEST_S, END_S):
            raise ValueError("a price needs a time, and an end up to 32 days after its start")
        if start_s % STEP_S or end_s % STEP_S:
            raise ValueError(f"its times are not on a multiple of {STEP_S // 60} minutes")
        self._rows[curve].extend((start_s, end_s, price, line))
        if len(self._rows) > _MOST_CURVES:
            raise ValueError(f"a file has at most {_MOST_CURVES:,} areas, units and auctions")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def curves(self) -> dict[Curve, NDArray[np.void]]:
        """Return each curve's prices as an array of `QUOTE`, by rising rank."""
        found = {}
        for curve in sorted(self._rows, key=lambda curve: curve.rank):
            columns = np.frombuffer(self._rows[curve]).reshape(-1, 4).T
            found[curve] = rows = np.zeros(columns.shape[1], QUOTE)
            rows["start_s"], rows["end_s"], rows["price"], rows["line"] = columns
        return found
