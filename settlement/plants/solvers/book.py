"""The coordinator's book of all bids so far, and what any choice of them would cost."""

from collections.abc import Sequence

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.plants.party import Participant
from settlement.plants.solvers.bids import Bid
from settlement.plants.solvers.market import BidMarket, Clearing

_KEPT_BIDS = 12  # of each plant, to be combined

Chosen = tuple[int, ...]  # the number of a bid for each plant
Patterns = tuple[int, ...]


class Book:
    def __init__(self, parties: Sequence[Participant], market: BidMarket) -> None:
        self._parties, self._market = parties, market
        self._bids: list[list[Bid]] = [[] for _ in parties]
        self._clearings: dict[Chosen, Clearing] = {}
        self._first_usable = [0] * len(parties)
        self._with_modes = False

    def open(self, *, with_modes: bool) -> Chosen:
        """Set all earlier bids aside, and begin from the plants' last offers.

        With `with_modes`, bids also commit cycle-limited storage, and the offers must have too.
        """
        self._with_modes = with_modes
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
        bids.append(party.bid(self._market.prices, others, self._with_modes, unlike))
        return (*chosen[:plant], len(bids) - 1, *chosen[plant + 1 :])

    def hold(self, chosen: Chosen, *, directions: bool) -> bool:
        """Fix the chosen bids, and optionally flow directions; return if any plant is flexible."""
        traded = list(self.cleared(chosen).traded) if directions else [None] * len(chosen)
        parts = zip(self._parties, chosen, traded, strict=True)
        return sum(party.hold(number, trades) for party, number, trades in parts) > 0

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
        return tuple(bids[n].pattern for bids, n in zip(self._bids, chosen, strict=True))

    @property
    def switching(self) -> list[int]:
        """List the plants that have bid more than one pattern of on/off decisions."""
        return [p for p, bids in enumerate(self._bids) if len({bid.pattern for bid in bids}) > 1]

    def facing(self, chosen: Chosen, plant: int) -> Floats:
        return self._market.facing(self._tables(chosen), self.cleared(chosen), plant)

    def cost(self, chosen: Chosen) -> float:
        return self.cleared(chosen).cost

    def cleared(self, chosen: Chosen) -> Clearing:
        if chosen not in self._clearings:
            self._clearings[chosen] = self._market.clear(self._tables(chosen))
        return self._clearings[chosen]

    def _latest(self, plant: int) -> list[int]:
        """Return the numbers of a plant's latest bid for each pattern."""
        numbers = range(self._first_usable[plant], len(self._bids[plant]))
        last = {self._bids[plant][number].pattern: number for number in numbers}
        return sorted(last.values())[-_KEPT_BIDS:]

    def _tables(self, chosen: Chosen) -> Floats:
        return np.array([bids[n].costs for bids, n in zip(self._bids, chosen, strict=True)])
