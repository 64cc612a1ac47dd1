"""Batteries as arrays, and what one of them can do in an interval."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.arrays import Bools, Floats, Ints, kernel
from settlement.model.terms import MICROS, Terms

MWH_PER_WH = 1000


class Fleet(NamedTuple):
    """One entry per member. A member without a battery has one of no power."""

    capacity_mwh: Ints
    reserve_mwh: Ints
    power_wh: Ints  # per interval
    charge_efficiency: Floats
    discharge_efficiency: Floats
    metered: Bools

    def simulated(self) -> "Fleet":
        """The batteries whose flows are billed. A metered one is already in the readings."""
        return self._replace(power_wh=np.where(self.metered, 0, self.power_wh))


@lru_cache(maxsize=1024)
def fleet_of(terms: Terms) -> Fleet:
    size = len(terms.members)
    capacity, reserve, power = np.zeros((3, size), np.int64)
    charging, discharging = np.ones((2, size))
    metered = np.zeros(size, np.bool_)
    for place, member in enumerate(terms.members):
        if battery := member.battery:
            capacity[place] = round(battery.capacity_kwh * MICROS)
            reserve[place] = round(battery.capacity_kwh * battery.reserve * MICROS)
            power[place] = round(battery.power_kw * 1000) // terms.clock.slots_per_window
            charging[place] = battery.charge_efficiency
            discharging[place] = battery.discharge_efficiency
            metered[place] = battery.mode == "metered"
    return Fleet(capacity, reserve, power, charging, discharging, metered)


@kernel
def room_wh(fleet: Fleet, member: int, level_mwh: int, up_to: float) -> int:
    """What the battery can take in one interval without passing `up_to` of its capacity."""
    free_mwh = int(fleet.capacity_mwh[member] * up_to) - level_mwh
    room = int(free_mwh / (MWH_PER_WH * fleet.charge_efficiency[member]))
    return max(0, min(room, int(fleet.power_wh[member])))


@kernel
def available_wh(fleet: Fleet, member: int, level_mwh: int) -> int:
    """What the battery can give in one interval without touching its reserve."""
    usable_mwh = level_mwh - fleet.reserve_mwh[member]
    available = int(usable_mwh * fleet.discharge_efficiency[member] / MWH_PER_WH)
    return max(0, min(available, int(fleet.power_wh[member])))


@kernel
def level_change_mwh(fleet: Fleet, member: int, flow_wh: int) -> int:
    if flow_wh >= 0:
        return int(flow_wh * MWH_PER_WH * fleet.charge_efficiency[member] + 0.5)
    return -int(-flow_wh * MWH_PER_WH / fleet.discharge_efficiency[member] + 0.5)
