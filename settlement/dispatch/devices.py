"""Control real batteries interval by interval: issue setpoints, and observe the outcome."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from settlement.dispatch import nowcast
from settlement.dispatch.battery import (
    Fleet,
    available_wh,
    fleet_of,
    nonzero_indices,
    room_wh,
)
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.dispatch.in_turn import policies_in_turn
from settlement.dispatch.limits import NO_LIMIT, keep_within, limits_of
from settlement.dispatch.policies import FLOW, IntervalForecast, policies
from settlement.dispatch.scheme import (
    MODES,
    POLICY,
    accepts_of,
    plans_as_one,
    scheme_of,
    shares_all_it_can,
)
from settlement.dispatch.shadow import (
    ESTIMATED,
    LAST_FLOW,
    LAST_KNOWN,
    LEVEL,
    NET_WH,
    PEAK,
    REPORTED,
    Devices,
    carried_over,
    observe,
    store_hour,
)
from settlement.dispatch.simulation import reindexed
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.handoffs import Closed, Outlook, device_figures
from settlement.model.store import Store
from settlement.model.terms import Terms
from settlement.numerics.arrays import Floats, Ints, kernel
from settlement.numerics.rounding import nearest

_RISKY_SPREADS = 3
_TURN_HOURS = 7 * 24  # the battery that plans first works most, so that place goes round


class AnnouncedIntervals(Block):
    """The last intervals that got setpoints, for control to go on from while billing waits."""

    members: list[str]
    first_interval: int
    rows: Ints  # [interval, LEVEL … PEAK | _PLANNED | _FORECAST | _ANNOUNCED, member]


_PLANNED, _FORECAST, _ANNOUNCED = range(PEAK + 1, PEAK + 4)


def has_devices(terms: Terms) -> bool:
    return terms.rules.follows_devices and bool(fleet_of(terms).metered.any())


def figures_of(closed: Closed) -> Ints:
    """Return a block's readings as [hour, interval, DEVICE_FIGURES, member]."""
    levels = closed.reported_level_wh, closed.level_reported
    figures = device_figures(closed, *levels, closed.battery_meters)
    if closed.readings_estimated.size:
        figures[:, :, ESTIMATED] = closed.readings_estimated
    return figures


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
        self.state, self._event = self._devices.state, event
        self._scheme = lru_cache(1)(partial(scheme_of, terms, event, market=self._market))

    def policy(self, hour: int, interval: int) -> Ints:
        """Return an interval's setpoints in Wh, as [FLOW | TARGET | LEAST | MOST, member]."""
        expected, level = self._expected(hour, interval), self.state[LEVEL]
        starts = self._groups.starts[self._firsts[hour] : self._firsts[hour + 1] + 1]
        policy, terms = np.zeros((4, len(level)), np.int64), self._terms
        plans = bool(self._market.ahead.plannable[hour])
        if plans and not plans_as_one(terms):
            rest = expected, level, self._fleet, self._market, self._scheme(hour), accepts_of(terms)
            for group in np.split(
                self._groups.member[starts[0] : starts[-1]], starts[1:-1] - starts[0]
            ):
                if self._fleet.metered[group].any():
                    policies_in_turn(self._in_turn(group, hour), hour, interval, *rest, policy)
        else:
            greedy = expected, level, self._fleet, self._market, self._work
            policy = policies(starts, self._groups.member, hour, interval, *greedy)
            if terms.rules.steers_by_worth and not plans:
                self._serve_homes(policy, expected)
        if self._limits.binding:
            self._keep_within_limits(policy, expected)
        _widen_bounds_at_full_or_empty(policy, self.state, self._fleet)
        if accepts_of(terms).any():
            self._keep_to_what_is_accepted(policy, expected)
        return policy

    def _expected(self, hour: int, interval: int) -> IntervalForecast:
        devices, forecast = self._devices, self._forecast[hour, interval]
        learned = self._learned(hour, interval)
        more, spread = nowcast.by_member(learned, devices.last_error, self._fleet.metered)
        if devices.unheard:
            later = self._market.ahead.later_wh[hour] / self._work.shape[1]
            unheard = np.isin(self._terms.ids, devices.unheard)
            spread = np.maximum(spread, nowcast.unheard_spread(forecast, later) * unheard)
        return IntervalForecast(forecast + nearest(more), spread)

    def announce(self, outlook: Outlook) -> Ints:
        """Return the outlook's setpoints, and store them for the outlooks that may come ahead."""
        interval = outlook.interval % self._work.shape[1]
        rows = np.zeros((len(outlook.recent) + 1, _ANNOUNCED + 1, len(self._terms.ids)), np.int64)
        first = outlook.interval - len(outlook.recent)
        if outlook.ahead:
            self._catch_up(outlook, first, rows)
        policy = self.policy(0, interval)
        if outlook.rules.controls_on_time:
            rows[-1, :_PLANNED], rows[-1, _ANNOUNCED] = self.state, 1
            rows[-1, _PLANNED], rows[-1, _FORECAST] = policy[FLOW], self._forecast[0, interval]
            announced = AnnouncedIntervals(members=self._terms.ids, first_interval=first, rows=rows)
            self._store.put("announced", encode(announced))
        return policy

    def _catch_up(self, outlook: Outlook, first: int, rows: Ints) -> None:
        """Take the state through the intervals before an outlook, by reports or else by plan."""
        terms, clock, per_hour = self._terms, self._terms.clock, self._work.shape[1]
        if last := load(AnnouncedIntervals, self._store, "announced"):
            stored, skipped = reindexed(last.rows, last.members, terms), first - last.first_interval
            common = stored[max(skipped, 0) :][: max(len(rows) + min(skipped, 0), 0)]
            rows[max(-skipped, 0) :][: len(common)] = common
            if not outlook.follows_closed and skipped >= 0:
                state = stored[min(skipped, len(stored) - 1), :_PLANNED]
                self.state = carried_over(state, terms.ids, terms, same_month=True)
                self.state[REPORTED] *= skipped < len(stored)
        month_start = clock.month_hours(clock.month_of(self._hours[0])).start * per_hour
        for interval, (row, seen) in enumerate(zip(rows, outlook.recent, strict=False), first):
            row[:_PLANNED] = self.state
            observe(self.state, seen, row[_PLANNED], self._fleet)
            self.state[PEAK] *= interval >= month_start
            errors = self._errors(seen, row[_FORECAST]) * row[_ANNOUNCED, 0]
            self._devices.last_error = float(errors.sum())
            self._note_unheard(seen)

    def observe(self, hour: int, interval: int, seen: Ints, planned_wh: Ints) -> Ints:
        """Update `state` from readings; return the extra Wh each home would have drawn alone."""
        more, devices = observe(self.state, seen, planned_wh, self._fleet), self._devices
        errors = self._errors(seen, self._forecast[hour, interval])
        nowcast.learn(self._learned(hour, interval), devices.last_error, errors)
        devices.last_error = float(errors.sum())
        if self._event.rules.controls_on_time:
            self._note_unheard(seen)
        return more

    def _note_unheard(self, seen: Ints) -> None:
        places = np.flatnonzero(seen[ESTIMATED] * ~self._fleet.metered)
        self._devices.unheard = [self._terms.ids[place] for place in places]

    def _errors(self, seen: Ints, forecast_wh: Ints) -> Floats:
        """Return the forecast's error over the homes with a real battery, and over the others."""
        metered = self._fleet.metered
        sure = np.where(metered, self.state[LAST_KNOWN] > 0, seen[ESTIMATED] == 0)
        error = (seen[NET_WH] - self.state[LAST_FLOW] - forecast_wh) * sure
        return np.bincount(~metered, error, 2).astype(np.float64)

    def _in_turn(self, group: Ints, hour: int) -> Ints:
        owners = np.flatnonzero(self._fleet.metered[group])
        return np.roll(group, -owners[self._hours[hour] // _TURN_HOURS % len(owners)])

    def _serve_homes(self, policy: Ints, expected: IntervalForecast) -> None:
        """Leave to its home each battery that the greedy rule, which nets all homes, would harm."""
        nets = shares_all_it_can(self._terms)
        left = (accepts_of(self._terms) != POLICY) | ~(nets | self._fleet.communal)
        gives, takes = _flow_limits(self.state[LEVEL], self._fleet)
        own = np.clip(-expected.need_wh, -gives, takes), 0 * gives, -gives, takes
        policy[:, left] = np.array(own)[:, left]

    def _keep_to_what_is_accepted(self, policy: Ints, expected: IntervalForecast) -> None:
        """Give a device that has no grid setpoint only limits, or the bounds of a mode."""
        accepts, power = accepts_of(self._terms), self._fleet.power_wh
        (flow, target, least, most), modes = policy, accepts == MODES
        gives, takes = _flow_limits(self.state[LEVEL], self._fleet)
        charges = modes & (least > 0) & (least >= takes) & (most >= takes)
        least[:] = np.where(accepts == POLICY, least, np.minimum(least, 0))
        least[:] = np.where(modes, power * charges - power * (least < 0), least)
        most[:] = np.where(modes, power, np.where(accepts == POLICY, most, np.maximum(most, 0)))
        target *= accepts == POLICY
        followed = np.clip(np.clip(-expected.need_wh, least, most), -gives, takes)
        flow[:] = np.where(accepts == POLICY, flow, followed)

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
    devices = load(Devices, store, "devices")
    if devices is None:
        learned = nowcast.empty_statistics(24 * terms.clock.intervals_per_hour)
        state = np.zeros((PEAK + 1, len(terms.ids)), np.int64)
        return Devices(members=terms.ids, state=state, month=month, learned=learned, last_error=0)
    same_month = devices.month == month
    devices.state = carried_over(devices.state, devices.members, terms, same_month=same_month)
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


class DeviceHistory(NamedTuple):
    """Each interval's setpoints and battery state, as [hour, interval, …, member]."""

    policy: Ints
    state: Ints  # as the interval began
    extra_standalone_wh: Ints
    after: Ints  # the state as the interval ended


def track_devices(closed: Closed, coalition: Ints, terms: Terms, store: Store) -> DeviceHistory:
    steering, seen = DeviceController(closed, coalition, terms, store), figures_of(closed)
    hours, intervals, _, members = seen.shape
    policy, before, after = (np.zeros((hours, intervals, n, members), np.int64) for n in (4, 6, 6))
    more = np.zeros((hours, intervals, members), np.int64)
    for hour, closing in enumerate(closed.closing):
        for interval in (within := np.flatnonzero(closing).tolist()):
            at = hour, interval
            policy[at], before[at] = steering.policy(hour, interval), steering.state
            more[at] = steering.observe(hour, interval, seen[at], policy[at][FLOW])
            after[at] = steering.state
        if closed.rules.controls_on_time:
            first = int(closed.hours[hour]) * intervals + within[0]
            opening = before[hour, within[0]]
            store_hour(first, opening, seen[hour, within], policy[hour, within, FLOW], terms, store)
    steering.save()
    return DeviceHistory(policy, before, more, after)
