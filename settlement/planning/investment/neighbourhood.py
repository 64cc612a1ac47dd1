"""The dwellings, and what any coalition of them brings to the programme."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from settlement.model.clock import Clock
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.planning.investment.problem import Conditions, Demand
from settlement.planning.shared_assets import HOURS_PER_YEAR

Coalition = tuple[int, ...]


@dataclass(frozen=True)
class Neighbourhood:
    """The dwellings' loads, buildings and roofs. Arrays are by dwelling."""

    given: Conditions
    building: Ints
    load_kwh: Floats  # [dwelling, step]
    roof_kw: Floats  # its equal part of its building's roof
    features: Floats  # by which the nested Shapley value groups dwellings

    @cached_property
    def twin(self) -> Ints:
        """Map each dwelling to the first with the same load and roof, which represents it."""
        first: dict[tuple[bytes, float], int] = {}
        roof = self.building if self.given.costs.pv.whole_roof else self.roof_kw
        keys = zip(map(np.ndarray.tobytes, self.load_kwh), roof.tolist(), strict=True)
        return np.array([first.setdefault(key, number) for number, key in enumerate(keys)])

    def coalition(self, dwellings: Ints) -> Coalition:
        return tuple(sorted(self.twin[dwellings].tolist()))

    def demand(self, coalition: Coalition) -> Demand:
        costs, loads = self.given.costs, self.load_kwh[list(coalition)]
        connection_kw = math.inf if costs.connection_kw is None else costs.connection_kw
        return Demand(
            load_kwh=loads.sum(axis=0),
            surplus_kwh=-np.minimum(loads, 0).sum(axis=0),
            roof_kw=self._roof_kw(list(coalition)),
            storage_kwh=len(coalition) * costs.storage.kwh_per_dwelling,
            connection_kwh=len(coalition) * connection_kw * self.given.hours,
        )

    def _roof_kw(self, dwellings: list[int]) -> float:
        """Return the dwellings' roof in kW. Under equation 11, each brings its whole building's."""
        if self.given.costs.pv.whole_roof:
            return float(self.roof_kw[np.isin(self.building, self.building[dwellings])].sum())
        return float(self.roof_kw[dwellings].sum())


def use_and_peak(load: Floats, steps_per_day: int) -> Floats:
    """Return each dwelling's use and mean daily peak (section 7.5), in standard deviations."""
    peaks = np.maximum.reduceat(load, np.arange(0, load.shape[1], steps_per_day), axis=1)
    features = np.column_stack([load.mean(axis=1), peaks.mean(axis=1)]).round(6)
    spread = features.std(axis=0)
    scaled: Floats = features / np.where(spread > 1e-9, spread, 1)
    return scaled


@dataclass(frozen=True)
class Periods:
    """Representative periods, by step of the model: a few days stand for their whole month."""

    interval: Ints  # its place in the readings
    weight: Floats  # how often a year it happens: the paper's α
    first: Bools  # it opens a period


def representative(intervals: Ints, clock: Clock, days: int) -> Periods:
    """Pick `days` days of each month from its first Monday, or earlier if they would not fit."""
    hours, hour = np.unique(intervals // clock.intervals_per_hour, return_inverse=True)
    local = clock.local_hours(hours)
    monday = ((local.weekday == 0) & (local.hour == 0))[hour]
    per_year = HOURS_PER_YEAR * clock.intervals_per_hour / len(intervals)
    parts = []
    for month in np.split(
        np.arange(len(intervals)), np.flatnonzero(np.diff(local.month[hour])) + 1
    ):
        length = days * 24 * clock.intervals_per_hour
        # A month in which the clocks go back is an hour longer than its days.
        length = len(month) if len(month) <= length + clock.intervals_per_hour else length
        start = min(int(monday[month].argmax()), len(month) - length)
        weight = np.full(length, per_year * len(month) / length)
        parts.append((month[start : start + length], weight, np.arange(length) == 0))
    return Periods(*map(np.concatenate, zip(*parts, strict=True)))
