"""The search for on/off decisions, in which plants show only what trades would cost them.

A plant in turn makes its best bid beside the others', until none gains. That can leave the wrong
turbine on, since two plants would have to change at once. So one plant is then tempted with other
prices, the rest answer its new bid, and the cheapest combination of all bids so far is kept.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.plants.bids import Bid
from settlement.plants.party import Party

_PRICES = 160
_NEGLIGIBLE = 1e-4  # of the plants' costs
_CLOSE_ENOUGH = 1e-3  # to the bound
_BIDS_PER_PLANT, _BIDS_PER_PAIR = 48, 12  # whichever gives fewer
_ROUNDS = 3
_NEAR = 0.005  # a trial that loses by less is followed up
_KEPT_BIDS = 12  # of each plant, to be combined
_DEPTH_KWH = 1e5  # of a market that no plant can move

_Patterns = tuple[int, ...]


class Auction:
    """Each party must have made an offer. `tariffs` is [buy | sell, plant, interval]."""

    def __init__(
        self, parties: Sequence[Party], tariffs: Floats, size: float, iterate: Callable[[], object]
    ) -> None:
        self._parties, self._size, self._iterate = parties, size, iterate
        self._tried_before, self._polished_before = set[_Patterns](), set[_Patterns]()
        self._is_rigid = False  # no plant has vehicles or storage
        self._cheap, self._dear = tariffs[1].min(axis=0), tariffs[0].max(axis=0)
        self._prices = _price_levels(float(tariffs.min()), float(tariffs.max()))
        self._bids: list[list[Bid]] = [[party.bid(self._prices, None)] for party in parties]
        self._random = np.random.RandomState(np.random.PCG64(0))
        self._left = len(parties) * min(_BIDS_PER_PLANT, _BIDS_PER_PAIR * len(parties))

    def decide(self, bound: float) -> bool:
        """Leave every party holding its part of the best combination. Whether fractions remain."""
        everyone = range(len(self._parties))
        best = [0] * len(everyone)  # the first bids, of fractions, only stand in for the rest
        for plant in everyone:
            best[plant] = self._bid(plant, self._others(best, plant))
        best, turn = self._settled(best), 0
        while self._left > 0 and self._cost(best) - bound > _CLOSE_ENOUGH * self._size:
            lap, plant = divmod(turn, len(everyone))
            turn += 1
            if lap >= 2 and plant not in self._switching:
                self._left -= not self._switching
            elif self._gains(found := self._tried(best, plant, lap), best):
                best = self._settled(found)
        return self._hold(best)

    def _tried(self, best: list[int], plant: int, lap: int) -> list[int]:
        softly = lap >= 2 and lap % 3 != 1
        trial = [*best]
        trial[plant] = self._bid(
            plant, self._softened(best, plant) if softly else self._tempting(best, lap)
        )
        patterns = self._patterns(trial)
        if patterns == self._patterns(best) or patterns in self._tried_before:
            return best
        self._tried_before.add(patterns)
        others = [p for p in self._random.permutation(len(best)).tolist() if p != plant]
        if self._is_rigid:  # the first to answer would fill the gap, though another is cheaper
            answers = {p: self._answered(trial, p) for p in others if p in self._switching}
            ranked = sorted(answers, key=lambda p: self._cost(answers[p]))
            trial, others = answers[ranked[0]] if ranked else trial, ranked[1:3]
        for answering in (*others, plant):
            trial = self._answered(trial, answering)
        near = self._cost(trial) - self._cost(best) < _NEAR * self._size
        if near and not self._is_rigid and self._patterns(trial) not in self._polished_before:
            trial = self._settled(self._polished(trial))
        return min(self._combined(trial, best), self._combined(best, trial), key=self._cost)

    def _polished(self, chosen: list[int]) -> list[int]:
        """A bid holds storage still, so only ADMM can move several plants' together."""
        if self._is_rigid:
            return chosen
        self._polished_before.add(self._patterns(chosen))
        self._is_rigid = not self._hold(chosen)
        if self._is_rigid:
            return chosen
        self._iterate()
        polished = [self._bid(plant, None) for plant in range(len(chosen))]
        return min(chosen, polished, key=self._cost)

    def _hold(self, chosen: list[int]) -> bool:
        parts = zip(self._parties, chosen, self._cleared(chosen), strict=True)
        return sum(party.hold(number, traded) for party, number, traded in parts) > 0

    def _gains(self, found: list[int], before: list[int]) -> bool:
        return self._cost(found) < self._cost(before) - _NEGLIGIBLE * self._size

    def _patterns(self, chosen: list[int]) -> _Patterns:
        return tuple(bids[n].pattern for bids, n in zip(self._bids, chosen, strict=True))

    @property
    def _switching(self) -> list[int]:
        return [p for p, bids in enumerate(self._bids) if len({bid.pattern for bid in bids}) > 1]

    def _bid(self, plant: int, others: Floats | None) -> int:
        self._left -= 1
        self._bids[plant].append(self._parties[plant].bid(self._prices, others))
        return len(self._bids[plant]) - 1

    def _answered(self, chosen: list[int], plant: int) -> list[int]:
        answer = [*chosen]
        answer[plant] = self._bid(plant, self._others(chosen, plant))
        return min(chosen, answer, key=self._cost)

    def _settled(self, chosen: list[int]) -> list[int]:
        """Round and round, until a round gains nothing."""
        for _ in range(_ROUNDS):
            before = chosen
            for plant in range(len(chosen)):
                chosen = self._answered(chosen, plant)
            if not self._gains(chosen := self._polished(chosen), before):
                break
        return chosen

    def _tempting(self, chosen: list[int], lap: int) -> Floats:
        """Today's prices, but the lowest or the highest: first all day, later for a part of it."""
        prices, intervals = self._prices[self._sum(chosen).argmax(axis=1)], len(self._cheap)
        first, length = (
            self._random.randint(intervals),
            self._random.randint(intervals // 6, intervals),
        )
        part = (first + np.arange(intervals if lap < 2 else length)) % intervals
        prices[part] = (self._dear if lap % 2 else self._cheap)[part]
        nearest = self._prices[np.abs(self._prices - prices[:, None]).argmin(axis=1)]
        market: Floats = -_DEPTH_KWH * np.abs(self._prices - nearest[:, None])
        return market

    def _softened(self, chosen: list[int], plant: int) -> Floats:
        """The others' bids, as if their storage could move some energy at the day's usual price."""
        clearing = self._sum(chosen).argmax(axis=1)
        usual = np.quantile(
            self._prices[clearing], self._random.uniform(0.25, 0.75), method="lower"
        )
        depth = np.abs(self._cleared(chosen)).mean() * self._random.uniform(0.1, 0.8)
        softened: Floats = self._others(chosen, plant) - depth * np.abs(self._prices - usual)
        return softened

    def _combined(self, chosen: list[int], rival: list[int]) -> list[int]:
        """Exchange the bids of two plants at a time for any of their earlier ones."""
        pools = [sorted({chosen[p], rival[p], *self._latest(p)}) for p in range(len(chosen))]
        tables = [np.array([self._bids[p][n].costs for n in pool]) for p, pool in enumerate(pools)]
        # A market clears at a price where some bid bends.
        slopes = np.diff(np.concatenate(tables)) / np.diff(self._prices)
        bends = (np.diff(slopes, prepend=np.inf, append=-np.inf) < -1e-5).any(axis=(0, 1))
        tables = [table[..., bends] for table in tables]
        places, improved = [pool.index(n) for pool, n in zip(pools, chosen, strict=True)], True
        while improved:
            improved = False
            for one, other in combinations(range(len(chosen)), 2):
                rest = sum(tables[p][n] for p, n in enumerate(places) if p not in (one, other))
                costs = ((rest + tables[one])[:, None] + tables[other]).max(axis=3).sum(axis=2)
                if costs.min() < costs[places[one], places[other]] - 1e-7 * self._size:
                    places[one], places[other] = divmod(int(costs.argmin()), len(pools[other]))
                    improved = True
        return [pool[place] for pool, place in zip(pools, places, strict=True)]

    def _latest(self, plant: int) -> list[int]:
        """Its last bid for each pattern."""
        last = {bid.pattern: number for number, bid in enumerate(self._bids[plant]) if number}
        return sorted(last.values())[-_KEPT_BIDS:]

    def _sum(self, chosen: list[int]) -> Floats:
        total: Floats = np.sum(
            [bids[n].costs for bids, n in zip(self._bids, chosen, strict=True)], axis=0
        )
        return total

    def _others(self, chosen: list[int], plant: int) -> Floats:
        return self._sum(chosen) - self._bids[plant][chosen[plant]].costs

    def _cost(self, chosen: list[int]) -> float:
        """By duality, the market clears at the price that makes the bids' sum greatest."""
        return float(self._sum(chosen).max(axis=1).sum())

    def _cleared(self, chosen: list[int]) -> Floats:
        """Each plant's trades: its bid's slope at that price, such that they add up to nothing."""
        costs = np.array([bids[n].costs for bids, n in zip(self._bids, chosen, strict=True)])
        slopes, intervals = np.diff(costs) / np.diff(self._prices), np.arange(costs.shape[1])
        level = costs.sum(axis=0).argmax(axis=1).clip(1, len(self._prices) - 2)
        below, above = slopes[:, intervals, level - 1], slopes[:, intervals, level]
        part = (below.sum(axis=0) / (below - above).sum(axis=0).clip(1e-9)).clip(0, 1)
        traded: Floats = below + part * (above - below)
        return traded


def _price_levels(low: float, high: float) -> Floats:
    """Close together between the grid's prices, and a few beyond, which limits can bring about."""
    span = max(high - low, abs(high) / 10, 1e-3)
    beyond, low, high = span * 2.0 ** np.arange(-3, 6), low - span / 10, high + span / 10
    return np.concatenate([low - beyond[::-1], np.linspace(low, high, _PRICES), high + beyond])
