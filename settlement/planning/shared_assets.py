"""The annual game over a shared turbine and battery (Cremers et al., 2023, section 3).

A coalition of n members has n members' part of both, and runs them on its summed load.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints, compiled_kernel, kernel
from settlement.planning.assets import Assets
from settlement.planning.rainflow import cycles
from settlement.sharing import approximations, shapley
from settlement.sharing.games import Game

HOURS_PER_YEAR = 8760
RULES = ("shapley", "last-marginal", "stratified-expected-value", "adaptive-sampling")


class AnnualCosts(NamedTuple):
    """Each coalition's annual costs in currency, with its battery's wear and life."""

    grid: Floats
    turbine: Floats
    battery: Floats
    wear: Floats  # the part of the battery's cycle life used in a year: the paper's DF
    life_years: Floats

    @property
    def total(self) -> Floats:
        return self.grid + self.turbine + self.battery


class _Battery(NamedTuple):
    """One member's part of the shared battery."""

    capacity_wh: float
    reserve_wh: float
    power_wh: float  # in one interval
    charge_efficiency: float
    discharge_efficiency: float
    depths: Floats
    wear: Floats  # of one cycle from full to each depth


@dataclass(frozen=True)
class Site:
    """The assets, wind output and prices common to all members. Arrays are by interval."""

    assets: Assets
    interval_minutes: int
    kwh_per_kw: Floats
    import_price: Floats  # per kWh
    export_price: Floats

    @property
    def years(self) -> float:
        return len(self.kwh_per_kw) * self.interval_minutes / 60 / HOURS_PER_YEAR

    def costs(self, counts: Ints, load_wh: Floats) -> AnnualCosts:
        """Cost coalitions of `counts` [coalition, class] members of `load_wh` [class, interval]."""
        turbine, battery, members = self.assets.turbine, self.assets.battery, counts.sum(axis=1)
        made_wh = self.kwh_per_kw * (1000 * turbine.kw_per_member)
        shared = made_wh, self.import_price, self.export_price, self._battery
        grid, wear = _run(np.ascontiguousarray(counts), load_wh, *shared).T / self.years
        # Equation 5 prints `max`, but wear can only shorten a life.
        life_years = 1 / np.maximum(1 / battery.lifetime_years, wear)
        return AnnualCosts(
            grid,
            members * (turbine.kw_per_member * turbine.cost_per_kw / turbine.lifetime_years),
            members * (battery.kwh_per_member * battery.cost_per_kwh) / life_years,
            wear,
            life_years,
        )

    @cached_property
    def _battery(self) -> _Battery:
        battery = self.assets.battery
        return _Battery(
            1000.0 * battery.kwh_per_member,
            1000.0 * battery.kwh_per_member * battery.reserve,
            1000.0 * battery.kw_per_member * self.interval_minutes / 60,
            battery.charge_efficiency,
            battery.discharge_efficiency,
            np.array([0.0, *(point.depth for point in battery.cycle_life)]),
            np.array([0.0, *(1 / point.cycles for point in battery.cycle_life)]),
        )

    def game(self, load_wh: Floats, classes: Ints, seed: int, samples: int | None = None) -> Game:
        """Build the game. `classes` gives each member's row of `load_wh`, and uses every row."""
        sizes = np.bincount(classes)
        order, starts = np.argsort(classes), np.cumsum(sizes) - sizes
        known: dict[bytes, float] = {}

        def costs(coalitions: Bools) -> Floats:
            counts = np.add.reduceat(coalitions[:, order], starts, axis=1, dtype=np.int64)
            keys = [row.tobytes() for row in counts.astype(np.uint16)]
            if new := {key: row for row, key in enumerate(keys) if key not in known}:
                totals = self.costs(counts[list(new.values())], load_wh).total
                known.update(zip(new, totals.tolist(), strict=True))
            return np.array([known[key] for key in keys])

        def among_averages(player: int) -> Floats:
            own = load_wh[classes[player]]
            average = (_summed(sizes, load_wh) - own) / max(len(classes) - 1, 1)
            counts = np.indices((len(classes), 2)).reshape(2, -1).T
            totals = self.costs(counts, np.stack([average, own])).total
            return totals[1::2] - totals[::2]

        solo = costs(order[starts, None] == np.arange(len(classes)))[classes]
        total = float(costs(np.ones((1, len(classes)), np.bool_))[0])
        return Game(solo, total, costs, seed, samples, classes, among_averages=among_averages)


def valuations(rule: str, classes: Ints, samples: int | None) -> int:
    """Return an upper bound on the distinct coalitions that one of `RULES` evaluates."""
    sizes = np.bincount(classes).tolist()
    different = math.prod(size + 1 for size in sizes)
    if rule == "shapley":
        samples = max(samples or shapley.SAMPLES, shapley.SAMPLES_PER_PLAYER * len(classes))
        return different if different <= max(shapley.ENUMERATED, samples) else samples
    if rule == "adaptive-sampling":
        return min(different, 2 * len(sizes) * (samples or approximations.SAMPLES))
    return 2 * len(sizes) * (1 if rule == "last-marginal" else len(classes))


@kernel
def _summed(counts: Ints, load_wh: Floats) -> Floats:
    """Sum the class loads by count, in a fixed order, which a matrix product would not keep."""
    total = np.zeros(load_wh.shape[1])
    for kind in np.flatnonzero(counts):
        count, load = float(counts[kind]), load_wh[kind]
        for step in range(len(total)):
            total[step] += count * load[step]
    return total


@kernel
def _run(
    counts: Ints, load_wh: Floats, made_wh: Floats, buy: Floats, sell: Floats, battery: _Battery
) -> Floats:
    """Return each coalition's grid cost and wear under the control rule of appendix A."""
    results, levels = np.zeros((len(counts), 2)), np.empty(len(made_wh) + 1)
    gain, drain = battery.charge_efficiency, 1 / battery.discharge_efficiency
    taken, given = 1 / battery.charge_efficiency, battery.discharge_efficiency
    for row, size in enumerate(counts.sum(axis=1)):
        full, empty = size * battery.capacity_wh, size * battery.reserve_wh
        power, load, cost = size * battery.power_wh, _summed(counts[row], load_wh), 0.0
        level = levels[0] = empty
        for step in range(len(made_wh)):
            surplus = size * made_wh[step] - load[step]
            offered = min(max(surplus, -power), power)
            # Of the two products, the losses always make the applicable one the less favourable.
            after = min(max(level + min(offered * gain, offered * drain), empty), full)
            bought = max((after - level) * taken, (after - level) * given) - surplus
            cost += max(bought, 0.0) * buy[step] + min(bought, 0.0) * sell[step]
            level = levels[step + 1] = after
        results[row] = cost / 1000, _wear(levels, full, battery) if full else 0.0
    return results


@compiled_kernel
def _wear(levels: Floats, full: float, battery: _Battery) -> float:
    """Return the cycle life used (equation B.3, which is B.2 for a cycle from depth 0)."""
    counted = cycles(levels)
    start = np.interp(1 - counted[:, 0] / full, battery.depths, battery.wear)
    end = np.interp(1 - counted[:, 1] / full, battery.depths, battery.wear)
    return float((counted[:, 2] * np.abs(start - end)).sum())
