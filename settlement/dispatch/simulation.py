"""Run coalitions through closed intervals, carrying the battery levels along."""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import (
    MWH_PER_WH,
    Fleet,
    fleet_of,
    level_change_mwh,
    nonzero_indices,
)
from settlement.dispatch.controllers import market_of, step
from settlement.dispatch.groups import Groups, groups_of
from settlement.dispatch.limits import Limits, keep_within, limits_of
from settlement.dispatch.market import Market, new_scratch
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import (
    DEVICE_FIGURES,
    NO_FIGURES,
    Closed,
    Corrected,
    Expired,
    MonthBegun,
    Outlook,
    Rewound,
)
from settlement.model.snapshots import Snapshots
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Bools, Ints, usual_kernel

_LEVEL_WH, _LEVEL_REPORTED = map(DEVICE_FIGURES.index, ("level_wh", "level_reported"))


class Levels(Block):
    """The stored battery levels after the last closed interval."""

    members: list[str]
    level_mwh: Ints
    month: str = ""  # of `peak_wh`, each member's peak so far; set only where limits apply
    peak_wh: Ints = NO_FIGURES


class SimulatedFlows(NamedTuple):
    battery_wh: Ints  # [hour, interval, member], into each simulated battery
    planned_wh: Ints  # into every battery, had the forecast come true
    level_mwh: Ints  # as the interval began
    opening_mwh: Ints  # [hour, member]
    closing_mwh: Ints


class _Intervals(NamedTuple):
    net_wh: Ints
    forecast_wh: Ints
    reported_mwh: Ints
    reported: Bools
    first: int  # counted from the first hour's first interval
    end: int


def reindexed(values: Ints, members: list[str], terms: Terms) -> Ints:
    """Reindex values from `members` to the members of `terms`. A new member gets 0."""
    if members == terms.ids:
        return values.copy()
    places = {member: place for place, member in enumerate(members)}
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)
    return np.ascontiguousarray(padded[..., [places.get(member, -1) for member in terms.ids]])


def load_levels(terms: Terms, store: Store) -> Ints:
    """Load the levels in mWh. A new battery starts empty, and one that shrank keeps what fits."""
    capacity = fleet_of(terms).capacity_mwh
    if (stored := load(Levels, store, "levels")) is None:
        return np.zeros_like(capacity)
    return np.minimum(reindexed(stored.level_mwh, stored.members, terms), capacity)


def with_reported(level_mwh: Ints, figures: Ints, terms: Terms) -> Ints:
    """Return levels with the last ones reported in [interval, DEVICE_FIGURES, member]."""
    for row in figures:
        reported = np.minimum(row[_LEVEL_WH] * MWH_PER_WH, fleet_of(terms).capacity_mwh)
        level_mwh = np.where(row[_LEVEL_REPORTED], reported, level_mwh)
    return level_mwh


def _correct_levels(event: Corrected, store: Store) -> None:
    """Take real batteries' levels from late readings of the last closed interval."""
    if event.devices.size and (stored := load(Levels, store, "levels")):
        terms = terms_of(event.terms, store)
        (hour, interval) = divmod(event.end_interval - 1, event.devices.shape[1])
        if event.hours[-1] == hour and stored.members == terms.ids:
            stored.level_mwh = with_reported(stored.level_mwh, event.devices[-1, [interval]], terms)
            store.put("levels", encode(stored))


def _peaks_in(month: str, terms: Terms, store: Store) -> Ints:
    stored = load(Levels, store, "levels") if limits_of(terms).binding else None
    if stored is None or stored.month != month:
        return np.zeros(len(terms.ids), np.int64)
    return reindexed(stored.peak_wh, stored.members, terms)


def update_battery_state(event: Event, store: Store) -> None:
    """Correct the state, snapshot it as each month begins, and restore it for a restatement."""
    snapshots = Snapshots(store, ["levels", "devices"])
    if isinstance(event, Corrected):
        _correct_levels(event, store)
    elif isinstance(event, MonthBegun):
        snapshots.take(event.hour)
    elif isinstance(event, Rewound):
        snapshots.restore(event.snapshot)
    elif isinstance(event, Expired):
        snapshots.delete_before(event.end_hour)


def simulate_closed(
    closed: Closed, groups: Groups, terms: Terms, store: Store, *, plans: bool = True
) -> SimulatedFlows:
    """Simulate closed intervals from the stored battery levels, and store the new levels.

    Without `plans`, the caller has no use for `planned_wh`, which takes half of the time.
    """
    offset = int(closed.hours[0]) * terms.clock.intervals_per_hour
    intervals = _Intervals(
        closed.net_wh,
        closed.forecast_wh,
        closed.reported_level_wh * MWH_PER_WH,
        closed.level_reported,
        closed.first_interval - offset,
        closed.end_interval - offset,
    )
    month, limits = terms.clock.month_of(int(closed.hours[0])), limits_of(terms)
    stored = Levels(members=terms.ids, level_mwh=load_levels(terms, store))
    fleet, peak_wh = fleet_of(terms), _peaks_in(month, terms, store)
    fleets, market = (fleet, fleet.simulated()), market_of(terms, closed)
    plans |= bool(fleet.metered.any())  # a real battery's level may follow from its plan
    run = _run(groups, intervals, stored.level_mwh, peak_wh, *fleets, limits, market, plans)
    if limits.binding:
        stored.month, stored.peak_wh = month, peak_wh
    store.put("levels", encode(stored))
    return run


def plan_next(outlook: Outlook, coalition: Ints, terms: Terms, store: Store) -> tuple[Ints, Ints]:
    """Return each battery's planned flow in the outlook's interval, and its opening level."""
    interval, forecast = outlook.interval % terms.clock.intervals_per_hour, outlook.forecast_wh
    unreported = np.zeros(forecast.shape, np.bool_)
    intervals = _Intervals(forecast, forecast, forecast, unreported, interval, interval + 1)
    fleet, levels = fleet_of(terms), load_levels(terms, store)
    peak_wh = _peaks_in(terms.clock.month_of(int(outlook.hours[0])), terms, store)
    rest = fleet, fleet, limits_of(terms), market_of(terms, outlook), True
    run = _run(groups_of(coalition), intervals, levels.copy(), peak_wh, *rest)
    return run.planned_wh[0, interval], levels


@usual_kernel
def _run(
    groups: Groups,
    given: _Intervals,
    levels: Ints,
    peak_wh: Ints,
    fleet: Fleet,
    simulated: Fleet,
    limits: Limits,
    market: Market,
    plans: bool,
) -> SimulatedFlows:
    hours, intervals, members = given.net_wh.shape
    flows = np.zeros((3, hours, intervals, members), np.int64)
    ends = np.zeros((2, hours, members), np.int64)
    run = SimulatedFlows(flows[0], flows[1], flows[2], ends[0], ends[1])
    actual, plan = new_scratch(market), new_scratch(market)
    owners = nonzero_indices(fleet.capacity_mwh)
    firsts = np.searchsorted(groups.hour, np.arange(hours + 1))
    for hour in range(hours if len(owners) else 0):
        run.opening_mwh[hour] = levels
        first, end = given.first - hour * intervals, given.end - hour * intervals
        for interval in range(max(first, 0), min(end, intervals)):
            run.level_mwh[hour, interval] = levels
            planned, flow = run.planned_wh[hour, interval], run.battery_wh[hour, interval]
            for number in range(firsts[hour], firsts[hour + 1]):
                group = groups.member[groups.starts[number] : groups.starts[number + 1]]
                has_battery = False
                for member in group:
                    actual.level_mwh[member] = plan.level_mwh[member] = levels[member]
                    has_battery |= fleet.capacity_mwh[member] > 0
                if has_battery:
                    if plans:
                        step(group, given.forecast_wh, fleet, market, hour, interval, plan)
                    step(group, given.net_wh, simulated, market, hour, interval, actual)
                    for member in group:
                        planned[member], flow[member] = plan.flow_wh[member], actual.flow_wh[member]
            if limits.binding:
                need = given.net_wh[hour, interval]
                keep_within(
                    planned, given.forecast_wh[hour, interval], levels, peak_wh, fleet, limits
                )
                keep_within(flow, need, levels, peak_wh, simulated, limits)
                peak_wh[:] = np.maximum(peak_wh, need + flow)
            for member in owners:
                if not fleet.metered[member]:
                    levels[member] += level_change_mwh(fleet, member, flow[member])
                elif given.reported[hour, interval, member]:
                    reported = given.reported_mwh[hour, interval, member]
                    levels[member] = min(reported, fleet.capacity_mwh[member])
                else:  # a device that reports no level is assumed to have followed its plan
                    levels[member] += level_change_mwh(fleet, member, planned[member])
        run.closing_mwh[hour] = levels
    return run
