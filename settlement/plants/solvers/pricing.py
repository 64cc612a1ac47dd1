"""Look for the prices at which the plants' own best days prove the most about the alliance's cost.

This is column generation. The plants bid against some prices, and a linear programme then finds
the prices at which the cheapest of each plant's bids so far add up to the most.
"""

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.numerics.programme import Programme
from settlement.plants.solvers.bids import breakpoints


class PriceSearch:
    """Prices are [plant, interval]. Two plants' prices differ by no more than their fees."""

    def __init__(self, levels: Floats, fees: Floats, first: Floats, step: float) -> None:
        self._levels, self._fees, self._step = levels, fees + fees.T, step
        self._bids = np.zeros((len(fees), 0, len(first), len(levels)))
        self._best_total = -np.inf
        self.best = self.asked = np.tile(first, (len(fees), 1))

    def take(self, bids: Floats) -> None:
        """Note each plant's bid at the prices `asked`, and choose the next ones near the best."""
        self._bids = np.concatenate([self._bids, bids[:, None]], axis=1)
        total = sum(map(self._cheapest, self._bids, self.asked))
        if total > self._best_total:
            self._best_total, self.best = total, self.asked
        self.asked = self._most_promising()

    def _cheapest(self, bids: Floats, prices: Floats) -> float:
        levels = [self._levels] * len(prices)
        return float(min(sum(map(np.interp, prices, levels, bid)) for bid in bids))

    def _most_promising(self) -> Floats:
        programme, low, high = Programme(), self.best - self._step, self.best + self._step
        prices = programme.variables(low.shape, low=low, high=high)
        one, other = np.triu_indices(len(low), 1)
        fees = self._fees[one, other, None]
        programme.require((1, prices[one]), (-1, prices[other]), low=-fees, high=fees)

        plants, count, intervals, _ = self._bids.shape
        cheapest = programme.variables((plants, 1), low=-np.inf, cost=-1)
        costs = programme.variables((plants, count, intervals), low=-np.inf)
        programme.add(
            programme.require((1, cheapest.repeat(count, 1)), high=0)[..., None], (-1, costs)
        )

        # A bid is concave, so it is the least of its segments. Only those within reach matter.
        levels = self._levels
        near = (levels[1:] >= low[:, None, :, None]) & (levels[:-1] <= high[:, None, :, None])
        begins = breakpoints(self._bids, levels)[..., :-1] | np.diff(near, prepend=False)
        plant, bid, interval, level = segments = np.nonzero(near & begins)
        slopes = (np.diff(self._bids) / np.diff(levels))[segments]
        programme.require(
            (1, costs[plant, bid, interval]),
            (-slopes, prices[plant, interval]),
            high=self._bids[segments] - slopes * levels[level],
        )
        return programme.solve()[prices]
