"""Batteries as arrays, and what one of them can do in an interval."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Bools, Floats, Ints, inlined_leaf, kernel

MWH_PER_WH = 1000


class Fleet(NamedTuple):
    """The members' batteries, as arrays by member. A member without one has zero power."""

    capacity_mwh: Ints
    reserve_mwh: Ints
    power_wh: Ints  # per interval
    charge_efficiency: Floats
    discharge_efficiency: Floats
    metered: Bools
    communal: Bools  # owned by the community, so it has no home to serve first

    def simulated(self) -> "Fleet":
        """Return the fleet without metered batteries, whose flows are already in the readings."""
        return self._replace(power_wh=np.where(self.metered, 0, self.power_wh))


def no_batteries(members: int) -> Fleet:
    capacity, reserve, power = np.zeros((3, members), np.int64)
    charging, discharging = np.ones((2, members))
    metered, communal = np.zeros((2, members), np.bool_)
    return Fleet(capacity, reserve, power, charging, discharging, metered, communal)


@lru_cache(maxsize=1024)
def fleet_of(terms: Terms) -> Fleet:
    fleet = no_batteries(len(terms.members))
    for place, member in enumerate(terms.members):
        if battery := member.battery:
            fleet.capacity_mwh[place] = round(battery.capacity_kwh * MICROS)
            fleet.reserve_mwh[place] = round(battery.capacity_kwh * battery.reserve * MICROS)
            fleet.power_wh[place] = round(battery.power_kw * 1000) // terms.clock.intervals_per_hour
            fleet.charge_efficiency[place] = battery.charge_efficiency
            fleet.discharge_efficiency[place] = battery.discharge_efficiency
            fleet.metered[place] = battery.mode == "metered"
            fleet.communal[place] = bool(member.owners)
    return fleet


@inlined_leaf
def room_wh(fleet: Fleet, member: int, level_mwh: int, up_to: float) -> int:
    """Return the Wh a battery can charge in one interval, up to `up_to` of its capacity."""
    free_mwh = int(fleet.capacity_mwh[member] * up_to) - level_mwh
    room = int(free_mwh / (MWH_PER_WH * fleet.charge_efficiency[member]))
    return max(0, min(room, int(fleet.power_wh[member])))


@inlined_leaf
def available_wh(fleet: Fleet, member: int, level_mwh: int) -> int:
    """Return the Wh a battery can discharge in one interval without touching its reserve."""
    usable_mwh = level_mwh - fleet.reserve_mwh[member]
    available = int(usable_mwh * fleet.discharge_efficiency[member] / MWH_PER_WH)
    return max(0, min(available, int(fleet.power_wh[member])))


@inlined_leaf
def level_change_mwh(fleet: Fleet, member: int, flow_wh: int) -> int:
    if flow_wh >= 0:
        return int(flow_wh * MWH_PER_WH * fleet.charge_efficiency[member] + 0.5)
    return -int(-flow_wh * MWH_PER_WH / fleet.discharge_efficiency[member] + 0.5)


@kernel
def nonzero_indices(figures: Ints | Bools) -> list[int]:
    """Return the indices of the values that are not zero."""
    return [place for place in range(len(figures)) if figures[place]]
