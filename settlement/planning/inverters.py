"""Simulated inverters that follow setpoints as real ones do, or fail to."""

from dataclasses import dataclass

import numpy as np

from settlement.dispatch.battery import MWH_PER_WH, Fleet
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.numerics.rounding import nearest


@dataclass(frozen=True)
class InverterFaults:
    lag_minutes: float = 0.0  # how long it goes on following the previous setpoint
    power: float = 1.0  # the part of its rated power that it reaches
    drop_out: float = 0.0  # the part of its days on which it hears nothing and reports no level
    disobedient: frozenset[str] = frozenset()  # members whose inverters ignore setpoints


@dataclass
class Inverters:
    """The simulated inverters' battery levels and last setpoints, by member."""

    level_wh: Floats
    last: Ints | None = None

    def run(
        self, policy: Ints, hears: Bools, need_wh: Ints, fleet: Fleet, power: float, lag: float
    ) -> Ints:
        """Run one interval of `policy` [target | least | most, member]; return the flows in Wh."""
        rated = fleet.power_wh * fleet.metered * power
        policy = np.where(hears, policy, [0 * fleet.power_wh, -fleet.power_wh, fleet.power_wh])
        now, before = (
            np.clip(target - need_wh, least, most)
            for target, least, most in (policy, policy if self.last is None else self.last)
        )
        room = (fleet.capacity_mwh / MWH_PER_WH - self.level_wh) / fleet.charge_efficiency
        stored = (self.level_wh - fleet.reserve_mwh / MWH_PER_WH) * fleet.discharge_efficiency
        gives, takes = (np.floor(np.clip(wh, 0, rated)) for wh in (stored, room))
        flow = nearest(np.clip((1 - lag) * now + lag * before, -gives, takes))
        gained = np.where(
            flow > 0, flow * fleet.charge_efficiency, flow / fleet.discharge_efficiency
        )
        self.level_wh, self.last = self.level_wh + gained, policy
        return flow
