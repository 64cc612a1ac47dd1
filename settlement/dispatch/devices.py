"""Controls real batteries interval by interval: issues setpoints, and observes the outcome.

Beside each runs a simulated shadow battery, which serves only its own home, as an uncontrolled
inverter does. The home's net load with the shadow battery is the basis of its `alone` bill.
"""

from typing import NamedTuple

import numpy as np

from settlement.dispatch import nowcast
from settlement.dispatch.battery import (
    MWH_PER_WH,
    Fleet,
    available_wh,
    fleet_of,
    level_change_mwh,
    nonzero_indices,
    room_wh,
)
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.dispatch.limits import NO_LIMIT, keep_within, limits_of
from settlement.dispatch.policies import FLOW, IntervalForecast, policies
from settlement.dispatch.simulation import reindexed
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.handoffs import Closed, Outlook
from settlement.model.store import Store
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Floats, Ints, kernel
from settlement.numerics.rounding import nearest

LEVEL, SHADOW, REPORTED, LAST_FLOW, LAST_KNOWN, PEAK = range(6)
_MAX_POWER_RATIO = 1.25  # a level that jumps further has been recalibrated
_RISKY_SPREADS = 3


class Devices(Block):
    """The stored state of the real batteries after the last closed interval."""

    members: list[str]
    state: Ints  # [LEVEL … PEAK, member]
    month: str  # of the peaks
    learned: Floats
    last_error: float


class DeviceReadings(NamedTuple):
    """One interval's readings and reported battery levels, by member."""

    net_wh: Ints
    estimated: Bools
    level_wh: Ints
    level_reported: Bools
    battery_meters: Ints  # [flow | measured, member]


def has_devices(terms: Terms) -> bool:
    return terms.rules.follows_devices and bool(fleet_of(terms).metered.any())


def device_readings(closed: Closed, net_wh: Ints, hour: int, interval: int) -> DeviceReadings:
    at, own = (hour, interval), np.zeros((2, net_wh.shape[2]), np.int64)
    if closed.battery_meters.size:
        own[:] = closed.battery_meters[:, hour, interval]
    levels = closed.reported_level_wh[at], closed.level_reported[at]
    return DeviceReadings(net_wh[at], closed.estimated[at], *levels, own)


class DeviceController:
    """Controls real batteries over a block, with `hour` from 0: call `policy`, then `observe`."""

    def __init__(
        self, event: Closed | Outlook, coalition: Ints, terms: Terms, store: Store
    ) -> None:
        self._terms, self._store, self._hours = terms, store, event.hours.tolist()
        self._market, self._forecast = market_of(terms, event), event.forecast_wh
        self._groups, self._work = groups_of(coalition), np.zeros_like(event.forecast_wh)
        self._firsts = np.searchsorted(self._groups.hour, np.arange(len(coalition) + 1)).tolist()
        self._limits, fleet = limits_of(terms), fleet_of(terms)
        self._fleet = fleet._replace(power_wh=fleet.power_wh * fleet.metered)
        self._devices = _load_devices(terms, terms.clock.month_of(self._hours[0]), store)
        self.state = self._devices.state

    def policy(self, hour: int, interval: int) -> Ints:
        """Return an interval's setpoints in Wh, as [FLOW | TARGET | LEAST | MOST, member]."""
        learned, level = self._learned(hour, interval), self.state[LEVEL]
        more, spread = nowcast.by_member(learned, self._devices.last_error, self._fleet.metered)
        expected = IntervalForecast(self._forecast[hour, interval] + nearest(more), spread)
        starts = self._groups.starts[self._firsts[hour] : self._firsts[hour + 1] + 1]
        rest = expected, level, self._fleet, self._market, self._work
        policy = policies(starts, self._groups.member, hour, interval, *rest)
        if self._limits.binding:
            self._keep_within_limits(policy, expected)
        _widen_bounds_at_full_or_empty(policy, self.state, self._fleet)
        return policy

    def observe(self, hour: int, interval: int, seen: DeviceReadings, planned_wh: Ints) -> Ints:
        """Update `state` from readings; return the extra Wh each home would have drawn alone."""
        more, devices = _observe(self.state, seen, planned_wh, self._fleet), self._devices
        metered = self._fleet.metered
        sure = np.where(metered, self.state[LAST_KNOWN] > 0, ~seen.estimated)
        error = (seen.net_wh - self.state[LAST_FLOW] - self._forecast[hour, interval]) * sure
        errors = np.bincount(~metered, error, 2).astype(np.float64)
        nowcast.learn(self._learned(hour, interval), devices.last_error, errors)
        devices.last_error = float(errors.sum())
        return more

    def save(self) -> None:
        self._store.put("devices", encode(self._devices))

    def _learned(self, hour: int, interval: int) -> Floats:
        learned: Floats = self._devices.learned[
            self._hours[hour] % 24 * self._work.shape[1] + interval
        ]
        return learned

    def _keep_within_limits(self, policy: Ints, expected: IntervalForecast) -> None:
        """Adjust the setpoints so that each home's meter stays within its limits at any load."""
        limits, state, (flow, target, least, most) = self._limits, self.state, policy
        wanted, need = flow.copy(), expected.need_wh
        # A transformer's load is only forecast, so its limits get a margin.
        margins = np.sqrt(np.bincount(limits.area, expected.spread_wh**2, limits.area_wh.shape[1]))
        careful = limits._replace(area_wh=np.maximum(limits.area_wh - nearest(2 * margins), 0))
        keep_within(flow, need, state[LEVEL], state[PEAK], self._fleet, careful)
        target[:] = np.where(flow != wanted, need + flow, target)
        least[:] = np.where(flow > wanted, flow, np.minimum(least, flow))
        most[:] = np.where(flow < wanted, flow, np.maximum(most, flow))
        top, bottom = limits.import_wh(state[PEAK]), -limits.member_wh[1]
        risk = _RISKY_SPREADS * expected.spread_wh
        shaves = (limits.free_peak_wh < NO_LIMIT) | (need + risk > top)
        absorbs = need - risk < bottom
        target[:] = np.where(shaves & (least >= 0) & (most == 0), top, target)
        target[:] = np.where(absorbs & (most <= 0) & (least == 0), bottom, target).clip(bottom, top)
        gives, takes = _flow_limits(state[LEVEL], self._fleet)
        least[:] = np.where(shaves, -gives, np.where(top < NO_LIMIT, np.minimum(least, 0), least))
        most[:] = np.where(absorbs, takes, np.where(bottom > -NO_LIMIT, np.maximum(most, 0), most))


def _load_devices(terms: Terms, month: str, store: Store) -> Devices:
    fleet, devices = fleet_of(terms), load(Devices, store, "devices")
    if devices is None:
        learned = nowcast.empty_statistics(24 * terms.clock.intervals_per_hour)
        state = np.zeros((PEAK + 1, len(terms.ids)), np.int64)
        return Devices(members=terms.ids, state=state, month=month, learned=learned, last_error=0)
    devices.state = reindexed(devices.state, devices.members, terms) * fleet.metered
    devices.state[[LEVEL, SHADOW]] = np.minimum(devices.state[[LEVEL, SHADOW]], fleet.capacity_mwh)
    devices.state[PEAK] *= devices.month == month
    devices.members, devices.month = terms.ids, month
    return devices


@kernel
def _flow_limits(level_mwh: Ints, fleet: Fleet) -> tuple[Ints, Ints]:
    gives, takes = np.zeros_like(level_mwh), np.zeros_like(level_mwh)
    for member in nonzero_indices(fleet.power_wh):
        gives[member] = available_wh(fleet, member, level_mwh[member])
        takes[member] = room_wh(fleet, member, level_mwh[member], 1.0)
    return gives, takes


@kernel
def _widen_bounds_at_full_or_empty(policy: Ints, state: Ints, fleet: Fleet) -> None:
    """Widen bounds at full or empty, which the device detects better, but protect a reserve."""
    (gives, takes), least, most = _flow_limits(state[LEVEL], fleet), policy[2], policy[3]
    for member in nonzero_indices(fleet.power_wh):
        if least[member] <= (gives[member] > 0) - gives[member] and not fleet.reserve_mwh[member]:
            least[member] = -fleet.power_wh[member]
        if most[member] >= takes[member] - (takes[member] > 0):
            most[member] = fleet.power_wh[member]


@kernel
def _observe(state: Ints, seen: DeviceReadings, planned_wh: Ints, fleet: Fleet) -> Ints:
    """Update real and shadow levels. If a flow is unknown, the shadow copies the real battery."""
    more = np.zeros_like(planned_wh)
    for member in nonzero_indices(fleet.metered):
        before, capacity = state[LEVEL, member], fleet.capacity_mwh[member]
        flow, known = seen.battery_meters[0, member], seen.battery_meters[1, member] > 0
        level = before + level_change_mwh(fleet, member, flow if known else planned_wh[member])
        if seen.level_reported[member]:
            level = seen.level_wh[member] * MWH_PER_WH
        level = min(max(level, 0), capacity)
        if seen.level_reported[member] and state[REPORTED, member] and not known:
            gained = (level - before) / MWH_PER_WH
            charged = gained / fleet.charge_efficiency[member]
            flow = round(charged if gained > 0 else gained * fleet.discharge_efficiency[member])
            known = abs(flow) <= _MAX_POWER_RATIO * fleet.power_wh[member]
        known, shadow = known and not seen.estimated[member], state[SHADOW, member]
        if known and (state[REPORTED, member] or not seen.level_reported[member]):
            gives, takes = available_wh(fleet, member, shadow), room_wh(fleet, member, shadow, 1.0)
            alone = min(max(flow - seen.net_wh[member], -gives), takes)
            more[member], shadow = alone - flow, shadow + level_change_mwh(fleet, member, alone)
        else:
            shadow += level - before
        state[LEVEL, member], state[SHADOW, member] = level, min(max(shadow, 0), capacity)
        state[REPORTED, member] = seen.level_reported[member]
        state[LAST_FLOW, member], state[LAST_KNOWN, member] = flow * known, known
        state[PEAK, member] = max(state[PEAK, member], seen.net_wh[member])
    return more


class DeviceHistory(NamedTuple):
    """Each interval's setpoints and battery state, as [hour, interval, …, member]."""

    policy: Ints
    state: Ints  # as the interval began
    extra_standalone_wh: Ints
    after: Ints  # the state as the interval ended


def track_devices(closed: Closed, coalition: Ints, terms: Terms, store: Store) -> DeviceHistory:
    steering, net_wh = DeviceController(closed, coalition, terms, store), closed.net_wh
    hours, intervals, members = net_wh.shape
    policy, before, after = (np.zeros((hours, intervals, n, members), np.int64) for n in (4, 6, 6))
    more = np.zeros_like(net_wh)
    for hour, interval in np.argwhere(closed.closing).tolist():
        at, seen = (hour, interval), device_readings(closed, net_wh, hour, interval)
        policy[at], before[at] = steering.policy(hour, interval), steering.state
        more[at] = steering.observe(hour, interval, seen, policy[at][FLOW])
        after[at] = steering.state
    steering.save()
    return DeviceHistory(policy, before, more, after)
