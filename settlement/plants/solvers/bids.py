"""A plant's bid: for one set of on/off decisions, what each interval costs it at each price.

Storage, vehicles and flexible load stay as planned, so that the intervals are independent and
bids can simply be added. Turbines and curtailment follow the price. Fees are the market's to add.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from settlement.model.sections.plants import Plant, Turbine
from settlement.numerics.arrays import Bools, Floats
from settlement.numerics.programme import Programme
from settlement.plants.alliance import Day, PlantDay, Schedule
from settlement.plants.programme import resources

STEPS = 5  # in which a turbine's rising marginal cost is offered
_SLACK_KWH = 1e-4
NOISE_KWH = 1e-5
DEPTH_KWH = 1e5  # of a market that no plant can move
_PROHIBITIVE = 1e6
_PRICES, _ROUND_PRICES = 160, 32


@dataclass(frozen=True)
class Choices:
    """A plant's operating points in each interval, as arrays of [interval, choice]."""

    metered: Floats
    traded: Floats
    cost: Floats  # infinite where a limit forbids it

    def costs_at(self, prices: Floats) -> Floats:
        costs = (self.cost[..., None] + self.traded[..., None] * prices).min(axis=1)
        # An interval's own level would tell its load.
        levelled: Floats = costs - costs[:, :1] + costs[:, 0].mean()
        return levelled

    def surcharges_at(self, prices: Floats) -> Floats:
        """Return what giving, and taking, would cost more than the better of the two."""
        costs = self.cost[..., None] + self.traded[..., None] * prices
        sides = (sign * self.metered[..., None] > -_SLACK_KWH for sign in (-1, 1))
        least = np.array([np.where(side, costs, np.inf).min(axis=1) for side in sides])
        surcharges: Floats = (least - least.min(axis=0)).clip(max=_PROHIBITIVE)
        return surcharges

    def takes(self, traded: Floats) -> Floats:
        """Return 1 for each interval in which the plant imports, given those trades."""
        best = np.where(self.traded == 0, self.cost, np.inf).argmin(axis=1)
        untraded = self.metered[np.arange(len(best)), best]
        return (np.where(np.abs(traded) > _SLACK_KWH, traded, untraded) > 0).astype(np.float64)


def breakpoints(bids: Floats, prices: Floats) -> Bools:
    """Mark each bid's breakpoints: the prices at which its quantity changes, and both ends."""
    amounts = np.diff(bids) / np.diff(prices)
    return np.diff(amounts, prepend=np.inf, append=-np.inf) < -NOISE_KWH


def choices_around(planned: Schedule, own: PlantDay, day: Day) -> Choices:
    into, out, trade, meter = _limits(own.plant, day)
    needs, costs = _merit_order(planned, own, day)
    kinks = np.array([0, into, into + trade, -out, -out - trade, trade, -trade, meter, -meter])
    kinks = kinks[np.isfinite(kinks)].clip(needs[:, :1], needs[:, -1:])
    metered = np.column_stack([needs, kinks, planned.grid + planned.traded])
    cost = np.array(list(map(np.interp, metered, needs, costs)))
    size, sign = np.abs(metered), np.sign(metered)
    least, most = (size - np.where(sign > 0, into, out)).clip(0), np.minimum(size, trade)
    cost[(least > most + _SLACK_KWH) | (size > meter + _SLACK_KWH)] = np.inf
    traded = np.hstack([sign * np.where(least > _SLACK_KWH, least, 0), sign * most])
    metered, cost = np.tile(metered, 2), np.tile(cost, 2)
    price = np.where(metered > 0, day.buy[:, None], day.sell[:, None])
    return Choices(metered, traded, cost + (metered - traded) * price)


def cost_of_drawing(
    planned: Schedule, own: PlantDay, day: Day, prices: Floats, others: Floats
) -> Callable[[Floats], Floats]:
    """Return a function that costs storage draws, as [interval, amount], if all else adapts."""
    into, out, trade, meter = np.minimum(_limits(own.plant, day), DEPTH_KWH)
    needs, costs = _merit_order(planned, own, day)
    needs = needs - (planned.charge - planned.discharge)[:, None]
    inside = (costs[..., None] + needs[..., None] * prices).min(axis=1)
    widths = np.diff(prices)
    above_buy = ((prices[1:] - day.buy[:, None]) / widths).clip(0, 1)
    below_sell = ((day.sell[:, None] - prices[:-1]) / widths).clip(0, 1)
    wanted = (np.diff(others) / widths).clip(-trade, trade) + out * below_sell - into * above_buy
    outside = np.cumsum(wanted.clip(-meter, meter) * widths, axis=1)
    # Its flexible load can absorb the odd kWh, which the outermost prices would make very dear.
    total, likely = inside + np.pad(outside, ((0, 0), (1, 0))), slice(5, -5)
    return lambda drawn: (total[:, None, likely] + drawn[:, None] * prices[likely]).max(axis=2)


def _limits(plant: Plant, day: Day) -> list[float]:
    """Return the limits on imports, exports, trades and the meter, in kWh per interval."""
    kws = plant.import_limit_kw, plant.export_limit_kw, plant.trade_limit_kw, plant.meter_limit_kw
    return [day.most_kwh(kw) for kw in kws]


def _merit_order(planned: Schedule, own: PlantDay, day: Day) -> tuple[Floats, Floats]:
    """Return rising needs at the meter and the plant's own cost at each, as [interval, step]."""
    plant = own.plant
    need = planned.grid + planned.traded + own.renewable - planned.curtailed
    cost = planned.own_cost + plant.curtailment_price * (own.renewable - planned.curtailed)
    widths, slopes = [own.renewable], [np.full(len(day), -plant.curtailment_price)]
    for number, turbine in enumerate(plant.turbines):
        made, opening_kw = planned.turbines[number], resources.turbine_opening(own, number)[1]
        low, high = _range(turbine, made, planned.running[number], day.hours, opening_kw)
        square = turbine.quadratic_cost / day.hours
        need = need + made - low
        cost = cost + (low - made) * (turbine.linear_cost + square * (low + made))
        edges = np.linspace(low, high, STEPS + 1 if square else 2)
        widths += list(np.diff(edges, axis=0))
        slopes += list(turbine.linear_cost + square * (edges[:-1] + edges[1:]))
    order = np.argsort(slopes, axis=0, kind="stable")
    width, slope = (np.take_along_axis(np.array(a), order, axis=0) for a in (widths, slopes))
    needs, costs = np.cumsum([need, *-width], axis=0), np.cumsum([cost, *width * slope], axis=0)
    return needs[::-1].T, costs[::-1].T


def _range(
    turbine: Turbine, made: Floats, running: Floats, hours: float, opening_kw: float | None
) -> tuple[Floats, Floats]:
    """Return a turbine's output range. Adjacent intervals may each use half the spare ramp."""
    low, high = turbine.min_kw * hours * running, turbine.max_kw * hours * running
    if turbine.ramp_kw_per_hour is None:
        return low, high
    ramp = turbine.ramp_kw_per_hour * hours * hours
    before, after = np.roll(made, 1), np.roll(made, -1)
    if opening_kw is not None:
        before[0], after[-1] = opening_kw * hours, made[-1]
    for other in (before, after):
        still = other < _SLACK_KWH
        jump = max(ramp, turbine.min_kw * hours)
        high = np.minimum(high, np.where(still, jump, (made + other + ramp) / 2))
        low = np.maximum(low, (made + other - ramp) / 2 * ~still)
    return np.minimum(low, made), np.maximum(high, made)


class Clearing(NamedTuple):
    cost: float
    traded: Floats  # [plant, interval]
    prices: Floats  # [interval]
    trades: Floats | None = None  # [buyer, seller, interval], if there are fees between pairs


class BidMarket:
    """Clears the plants' bids against each other, with the fees between the plants.

    Bids are given as [plant, interval, price], on its grid of `prices`.
    """

    def __init__(self, tariffs: Floats, fees: Floats) -> None:
        self.prices = _price_levels(tariffs)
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


def _price_levels(tariffs: Floats) -> Floats:
    """Return the price grid: dense between the tariffs, and sparse far beyond them.

    A market that clears between two levels seems cheaper than it is, the more so the more energy
    has that price. So the tariffs are levels, and so are the round prices below them, among
    which zero and the plants' prices for curtailment are likely to be.
    """
    low, high = float(tariffs.min()), float(tariffs.max())
    span = max(high - low, abs(high) / 10, 1e-3)
    between = np.linspace(low - span / 10, high + span / 10, _PRICES)
    between[np.abs(between - tariffs.reshape(-1, 1)).argmin(axis=1)] = tariffs.ravel()
    step = 10.0 ** round(math.log10(span / _ROUND_PRICES))
    below = step * (math.floor(between[0] / step - 0.1) + np.arange(1 - _ROUND_PRICES, 1))
    lowest, above = below[0] - span * 2.0 ** np.arange(5, -1, -1), span * 2.0 ** np.arange(-3, 6)
    return np.concatenate([lowest, below, between, between[-1] + above])
