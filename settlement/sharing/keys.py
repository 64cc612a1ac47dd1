"""Regulators' allocation keys: how much of an interval's pooled surplus each member may take.

Arrays are [player, interval]. The market then serves those claims pro rata.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats, Ints


class Coalitions(NamedTuple):
    """Consecutive coalitions: c has the players from `starts[c]` up to `starts[c + 1]`."""

    starts: Ints

    def sum(self, values: Floats) -> Floats:
        """Return for each player the sum of the values over its coalition."""
        return np.repeat(np.add.reduceat(values, self.starts[:-1]), np.diff(self.starts), axis=0)

    def parts(self, whole: Floats, weights: Floats) -> Floats:
        total = self.sum(weights)
        return whole * weights / np.where(total > 0, total, 1)


class Pool(NamedTuple):
    coalitions: Coalitions
    need_wh: Ints
    surplus_wh: Floats  # of the player's coalition
    share: Floats  # [player, 1], relative to the others'


Key = Callable[[Pool], Ints]
_FLOAT_ERROR_WH = 1e-6


def static(pool: Pool) -> Ints:
    """Cap each need c at its share w of the surplus G: min(c, wG). The rest is exported."""
    allotted = np.floor(pool.coalitions.parts(pool.surplus_wh, pool.share) + _FLOAT_ERROR_WH)
    return np.minimum(pool.need_wh, allotted.astype(np.int64))


def dynamic(pool: Pool) -> Ints:
    """Claim every need c in full, which the market serves pro rata: c × min(1, G/Σc)."""
    return pool.need_wh


def redistributed(pool: Pool) -> Ints:
    """Apply the static key, and redistribute leftovers until nobody can use any more."""
    served = pool.need_wh == 0
    while True:
        left = pool.surplus_wh - pool.coalitions.sum(np.where(served, pool.need_wh, 0.0))
        allotted = pool.coalitions.parts(left, pool.share * ~served)
        newly = ~served & (allotted >= pool.need_wh)
        if not newly.any():
            claims = np.where(served, pool.need_wh, np.ceil(allotted - _FLOAT_ERROR_WH))
            return claims.astype(np.int64)
        served |= newly
