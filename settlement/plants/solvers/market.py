"""Clears the plants' bids against each other, with the fees between the plants."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.numerics.programme import Programme
from settlement.plants.solvers.bids import NOISE_KWH, breakpoints

_PRICES = 160


class Clearing(NamedTuple):
    cost: float
    traded: Floats  # [plant, interval]
    prices: Floats  # [interval]
    trades: Floats | None = None  # [buyer, seller, interval], if there are fees between pairs


class BidMarket:
    """A market that clears bids given as [plant, interval, price], on its grid of `prices`."""

    def __init__(self, tariffs: Floats, fees: Floats) -> None:
        self.prices = _price_levels(float(tariffs.min()), float(tariffs.max()))
        self._fees = fees + fees.T

    def clear(self, bids: Floats) -> Clearing:
        return self._with_fees(bids) if self._fees.any() else self._at_one_price(bids)

    def bid_at(self, prices: Floats, depth: float) -> Floats:
        """Return the bid of a trader who buys `depth` below these prices and sells it above."""
        nearest = self.prices[np.abs(self.prices - prices[:, None]).argmin(axis=1)]
        bid: Floats = -depth * np.abs(self.prices - nearest[:, None])
        return bid

    def facing(self, bids: Floats, clearing: Clearing, plant: int) -> Floats:
        """Sum the other plants' bids, fees included, keeping their trades with each other."""
        others = np.delete(np.arange(len(bids)), plant)
        if clearing.trades is not None:
            elsewhere = clearing.trades[:, others].sum(axis=1)
            bids = self._charged(bids - elsewhere[..., None] * self.prices, self._fees[plant])
        total: Floats = bids[others].sum(axis=0)
        return total

    def cheapest_of(self, pools: list[Floats], places: list[int], least_gain: float) -> list[int]:
        """Pick a cheap bid from each plant's pool, by changing two plants' bids at a time.

        To be quick, each plant pays its half of its mean fee.
        """
        if self._fees.any():
            fees = self._fees.sum(axis=1) / (len(pools) - 1) / 2
            pools = list(map(self._charged, pools, fees[:, None]))
        # A market clears at a price where some bid bends.
        bends = breakpoints(np.concatenate(pools), self.prices).any(axis=(0, 1))
        pools, places, improved = [pool[..., bends] for pool in pools], [*places], True
        while improved:
            improved = False
            for one, other in combinations(range(len(pools)), 2):
                rest = sum(pools[p][n] for p, n in enumerate(places) if p not in (one, other))
                costs = ((rest + pools[one])[:, None] + pools[other]).max(axis=3).sum(axis=2)
                if costs.min() < costs[places[one], places[other]] - least_gain:
                    places[one], places[other] = divmod(int(costs.argmin()), len(pools[other]))
                    improved = True
        return places

    def _charged(self, bids: Floats, fees: Floats) -> Floats:
        """Apply fees to bids: a fee moves the price towards that at which a plant won't trade."""
        prices, fees = self.prices, fees[:, None, None]
        seen = prices[bids.argmax(axis=2)][..., None].clip(prices - fees, prices + fees)
        below = (np.searchsorted(prices, seen) - 1).clip(0, len(prices) - 2)
        low, high = (np.take_along_axis(bids, below + n, axis=2) for n in (0, 1))
        charged: Floats = low + (high - low) * (seen - prices[below]) / np.diff(prices)[below]
        return charged

    def _at_one_price(self, bids: Floats) -> Clearing:
        """Clear without fees, at the price that by duality maximises the sum of the bids."""
        total, slopes = bids.sum(axis=0), np.diff(bids) / np.diff(self.prices)
        level, intervals = total.argmax(axis=1), np.arange(len(total))
        inner = level.clip(1, len(self.prices) - 2)
        below, above = slopes[:, intervals, inner - 1], slopes[:, intervals, inner]
        part = (below.sum(axis=0) / (below - above).sum(axis=0).clip(1e-9)).clip(0, 1)
        traded = below + part * (above - below)
        return Clearing(float(total.max(axis=1).sum()), traded, self.prices[level])

    def _with_fees(self, bids: Floats) -> Clearing:
        """Clear with fees by a linear programme, with a variable for each breakpoint of a bid."""
        programme, prices = Programme(), self.prices
        slopes = np.diff(bids) / np.diff(prices)
        least, amounts = slopes[..., -1], -np.diff(slopes)
        balance = programme.rows(least.shape, low=least, high=least)
        plant, interval, level = bends = np.nonzero(amounts > NOISE_KWH)
        taken = programme.variables(len(plant), high=amounts[bends], cost=-prices[level + 1])
        programme.add(balance[plant, interval], (-1, taken))
        short, spare = programme.variables((2, *least.shape), cost=[[[prices[-1]]], [[-prices[0]]]])
        programme.add(balance, (1, short), (-1, spare))
        flows = programme.variables((len(bids), *least.shape), cost=self._fees[..., None])
        programme.add(balance[:, None], (1, flows), (-1, flows.swapaxes(0, 1)))
        found = programme.solve(presolve="off")
        trades = found[flows] - found[flows].swapaxes(0, 1)
        cost = found.cost + float(np.sum(bids[..., -1] - prices[-1] * least))
        usual = np.median(found.duals[balance], axis=0)
        return Clearing(cost, trades.sum(axis=1), usual, trades)


def _price_levels(low: float, high: float) -> Floats:
    """Return the price grid: dense between the tariffs, and sparse beyond, where limits bind."""
    span = max(high - low, abs(high) / 10, 1e-3)
    beyond, low, high = span * 2.0 ** np.arange(-3, 6), low - span / 10, high + span / 10
    return np.concatenate([low - beyond[::-1], np.linspace(low, high, _PRICES), high + beyond])
