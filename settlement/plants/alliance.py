"""One day of an alliance, and a plant's schedule for it. Energy is in kWh per interval."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from settlement.model.plants import Plant
from settlement.numerics.arrays import Floats, Ints


class NoScheduleError(Exception):
    """A plant cannot keep to its limits. The message names it and the limit."""


class Charging(NamedTuple):
    """A vehicle's session on the grid of intervals."""

    starts: tuple[int, ...]  # the intervals in which it may begin
    energy: tuple[float, ...]  # in that interval, and those after it


@dataclass(frozen=True)
class PlantDay:
    """What only the plant itself knows."""

    id: str
    plant: Plant
    load: Floats
    renewable: Floats
    sessions: list[Charging]


@dataclass(frozen=True)
class Day:
    """What every plant knows. The day is a circle: its last interval leads into its first."""

    hours: float  # of an interval
    buy: Floats  # the grid's prices
    sell: Floats
    convex: bool = False  # on/off decisions may be fractions

    def __len__(self) -> int:
        return len(self.buy)


@dataclass(frozen=True)
class Alliance:
    day: Day
    plants: list[PlantDay]
    fees: Floats  # [plant, plant]: what each side pays for a kWh between them

    def part(self, members: Ints) -> "Alliance":
        return Alliance(self.day, [self.plants[m] for m in members], self.fees[members][:, members])

    def partners_of(self, plant: int) -> Ints:
        return np.delete(np.arange(len(self.plants)), plant)


@dataclass(frozen=True)
class Schedule:
    grid: Floats  # bought; negative if sold
    traded: Floats  # from all partners; negative to them
    shifted: Floats  # added to the load
    vehicles: Floats
    starts: Ints  # by session
    turbines: Floats  # [turbine, interval]
    running: Floats
    charge: Floats
    discharge: Floats
    level: Floats  # as each interval begins
    curtailed: Floats
    own_cost: Floats  # fuel, starts, wear and curtailment, which are on no bill
    cost: float  # all but the payments to partners


@dataclass(frozen=True)
class Agreement:
    alone: list[Schedule]
    schedules: list[Schedule]
    trades: Floats  # [buyer, seller, interval], in whole Wh; the reverse is negative
    shadow_prices: Floats
    residuals: list[tuple[float, float]]  # primal and dual, for each iteration of ADMM
    converged: bool

    @property
    def total(self) -> float:
        return sum(schedule.cost for schedule in self.schedules)
