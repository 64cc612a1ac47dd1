"""The coordinator's book of all bids so far, and what any choice of them would cost."""

from collections.abc import Sequence

import numpy as np

from settlement.numerics.arrays import Bools, Floats
from settlement.plants.alliance import Bid, Commits, Participant
from settlement.plants.solvers.bids import BidMarket, Clearing

_KEPT_BIDS = 12  # of each plant, to be combined
_LEAST_GAIN, _NOTABLE_GAIN = 1e-6, 0.01  # in money
_REVERSALS = 6

Chosen = tuple[int, ...]  # the number of a bid for each plant
Patterns = tuple[int, ...]


class Book:
    def __init__(self, parties: Sequence[Participant], market: BidMarket) -> None:
        self._parties, self._market = parties, market
        self._bids: list[list[Bid]] = [[] for _ in parties]
        self._clearings: dict[Chosen, Clearing] = {}
        self._first_usable = [0] * len(parties)
        self._commits = Commits.TURBINES  # what the next bids decide
        self._directions: dict[Chosen, Bools] = {}

    def open(self, commits: Commits) -> Chosen:
        """Set all earlier bids aside, and begin from the plants' last offers.

        If bids commit more than turbines, the offers must have too.
        """
        self._commits, with_modes = commits, commits >= Commits.MODES
        chosen = self.as_offered()
        self._first_usable = [number + (not with_modes) for number in chosen]
        # Turbines that run in fractions only stand in for the plants that have yet to bid.
        for plant in range(0 if with_modes else len(chosen)):
            chosen = self.with_bid(chosen, plant, self.facing(chosen, plant))
        return chosen

    def as_offered(self) -> Chosen:
        chosen = (0,) * len(self._parties)
        for plant in range(len(chosen)):
            chosen = self.with_bid(chosen, plant, None)
        return chosen

    def with_bid(
        self, chosen: Chosen, plant: int, others: Floats | None, unlike: int | None = None
    ) -> Chosen:
        party, bids = self._parties[plant], self._bids[plant]
        bids.append(party.bid(self._market.prices, others, self._commits, unlike))
        return (*chosen[:plant], len(bids) - 1, *chosen[plant + 1 :])

    def hold(self, chosen: Chosen, *, directions: bool) -> bool:
        """Fix the chosen bids, and optionally flow directions; return if any plant is flexible."""
        traded = list(self._signs(chosen)) if directions else [None] * len(chosen)
        parts = zip(self._parties, chosen, traded, strict=True)
        return sum(party.hold(number, trades) for party, number, trades in parts) > 0

    def hold_reversed(self, chosen: Chosen, plant: int, interval: int) -> None:
        """Hold the chosen bids and their directions of flow, but for one that is reversed."""
        signs = self._signs(chosen).copy()
        signs[plant, interval] *= -1
        for party, number, own in zip(self._parties, chosen, signs, strict=True):
            party.hold(number, own)

    def doubtful_directions(self, chosen: Chosen) -> list[tuple[int, int]]:
        """List the plants and intervals in which relaying energy would gain the most."""
        costs = self._by_direction(chosen)
        mixed = costs.min(axis=1).sum(axis=0)
        gains = self.tables(chosen).sum(axis=0).max(axis=1) - mixed.max(axis=1)
        intervals = np.argsort(-gains)[: min(int((gains > _NOTABLE_GAIN).sum()), _REVERSALS)]
        # The plant that would relay is the one to which both directions cost the same.
        apart = np.ptp(costs[:, :, intervals, mixed[intervals].argmax(axis=1)], axis=1)
        return list(zip(apart.argmin(axis=0).tolist(), intervals.tolist(), strict=True))

    def combined(self, chosen: Chosen, rival: Chosen, least_gain: float) -> Chosen:
        """Improve a choice by swapping bids for earlier ones of the same plants."""
        pools = [sorted({chosen[p], rival[p], *self._latest(p)}) for p in range(len(chosen))]
        places = self._market.cheapest_of(
            [np.array([self._bids[p][n].costs for n in pool]) for p, pool in enumerate(pools)],
            [pool.index(number) for pool, number in zip(pools, chosen, strict=True)],
            least_gain,
        )
        found = tuple(pool[place] for pool, place in zip(pools, places, strict=True))
        return min(chosen, found, key=self.cost)

    def patterns(self, chosen: Chosen) -> Patterns:
        return tuple(bid.pattern for bid in self._of(chosen))

    @property
    def switching(self) -> list[int]:
        """List the plants that have bid more than one pattern of on/off decisions."""
        return [p for p, bids in enumerate(self._bids) if len({bid.pattern for bid in bids}) > 1]

    def tables(self, chosen: Chosen) -> Floats:
        """Return the bids' costs. If they tell directions, each keeps to one in each interval.

        Otherwise a bid may be cleared as partly giving and partly taking, and so relay energy.
        """
        if not self.tells_directions(chosen):
            return np.array([bid.costs for bid in self._of(chosen)])
        giving, taking = self._by_direction(chosen).swapaxes(0, 1)
        costs: Floats = np.where(self._takes(chosen)[..., None], taking, giving)
        return costs

    def facing(self, chosen: Chosen, plant: int) -> Floats:
        return self._market.facing(self.tables(chosen), self.cleared(chosen), plant)

    def cost(self, chosen: Chosen) -> float:
        return self.cleared(chosen).cost

    def cleared(self, chosen: Chosen) -> Clearing:
        if chosen not in self._clearings:
            self._clearings[chosen] = self._market.clear(self.tables(chosen))
        return self._clearings[chosen]

    def tells_directions(self, chosen: Chosen) -> bool:
        return all(bid.surcharges is not None for bid in self._of(chosen))

    def _of(self, chosen: Chosen) -> list[Bid]:
        return [bids[number] for bids, number in zip(self._bids, chosen, strict=True)]

    def _by_direction(self, chosen: Chosen) -> Floats:
        """Return the bids' costs as [plant, give | take, interval, price]."""
        costs: Floats = np.array([bid.surcharges for bid in self._of(chosen)])
        costs += np.array([bid.costs for bid in self._of(chosen)])[:, None]
        return costs

    def _takes(self, chosen: Chosen) -> Bools:
        """Choose the directions that together cost the least, as [plant, interval]."""
        if chosen not in self._directions:
            costs = self._by_direction(chosen)
            takes = self._market.clear(costs.min(axis=1)).traded > 0
            for interval, first in enumerate(takes.T.astype(int).tolist()):
                pools = list(costs[:, :, [interval]])
                takes[:, interval] = self._market.cheapest_of(pools, first, _LEAST_GAIN)
            self._directions[chosen] = takes
        return self._directions[chosen]

    def _signs(self, chosen: Chosen) -> Floats:
        """Return trades that have the chosen bids' directions."""
        if self.tells_directions(chosen):
            return np.where(self._takes(chosen), 1.0, -1.0)
        return self.cleared(chosen).traded

    def _latest(self, plant: int) -> list[int]:
        """Return the numbers of a plant's latest bid for each pattern."""
        numbers = range(self._first_usable[plant], len(self._bids[plant]))
        last = {self._bids[plant][number].pattern: number for number in numbers}
        return sorted(last.values())[-_KEPT_BIDS:]
