"""Run coalitions through closed intervals, carrying the battery levels along."""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import MWH_PER_WH, Fleet, fleet_of
from settlement.dispatch.controllers import market_of, step
from settlement.dispatch.groups import Groups, groups_of
from settlement.dispatch.market import Market, new_scratch
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import Closed, Expired, MonthBegun, Outlook, Rewound
from settlement.model.snapshots import Snapshots
from settlement.model.store import Store
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Ints, kernel


class Levels(Block):
    """Battery levels after the last closed interval."""

    members: list[str]
    level_mwh: Ints


class Run(NamedTuple):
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


def levels_under(terms: Terms, store: Store) -> Ints:
    """A new battery starts empty, and one that shrank keeps what fits."""
    capacity = fleet_of(terms).capacity_mwh
    kept = load(Levels, store, "levels")
    if kept is None:
        return np.zeros_like(capacity)
    if kept.members == terms.ids:
        return np.minimum(kept.level_mwh, capacity)
    level = dict(zip(kept.members, kept.level_mwh.tolist(), strict=True))
    return np.minimum(np.array([level.get(member, 0) for member in terms.ids], np.int64), capacity)


def follow_history(event: Event, store: Store) -> None:
    """Keep the levels with which each month began, and go back to them for a restatement."""
    snapshots = Snapshots(store, ["levels"])
    if isinstance(event, MonthBegun):
        snapshots.take(event.hour)
    elif isinstance(event, Rewound):
        snapshots.go_back(event.snapshot)
    elif isinstance(event, Expired):
        snapshots.forget_before(event.end_hour)


def run_closed(closed: Closed, coalition: Ints, terms: Terms, store: Store) -> Run:
    """Dispatch from the stored levels, and store the new ones."""
    offset = int(closed.hours[0]) * terms.clock.intervals_per_hour
    intervals = _Intervals(
        closed.net_wh,
        closed.forecast_wh,
        closed.reported_level_wh * MWH_PER_WH,
        closed.level_reported,
        closed.first_interval - offset,
        closed.end_interval - offset,
    )
    fleet, levels = fleet_of(terms), levels_under(terms, store)
    market = market_of(terms, closed)
    run = _run(groups_of(coalition), intervals, levels, fleet, fleet.simulated(), market)
    store.put("levels", encode(Levels(members=terms.ids, level_mwh=levels)))
    return run


def plan_next(outlook: Outlook, coalition: Ints, terms: Terms, levels: Ints) -> Ints:
    """The flow into each battery in the outlook's interval, if the forecast comes true."""
    interval, forecast = outlook.interval % terms.clock.intervals_per_hour, outlook.forecast_wh
    unreported = np.zeros(forecast.shape, np.bool_)
    intervals = _Intervals(forecast, forecast, forecast, unreported, interval, interval + 1)
    fleet, market = fleet_of(terms), market_of(terms, outlook)
    run = _run(groups_of(coalition), intervals, levels.copy(), fleet, fleet, market)
    planned: Ints = run.planned_wh[0, interval]
    return planned


@kernel
def _run(
    groups: Groups, given: _Intervals, levels: Ints, fleet: Fleet, simulated: Fleet, market: Market
) -> Run:
    hours, intervals, members = given.net_wh.shape
    flows = np.zeros((3, hours, intervals, members), np.int64)
    ends = np.zeros((2, hours, members), np.int64)
    run = Run(flows[0], flows[1], flows[2], ends[0], ends[1])
    actual, plan = new_scratch(market), new_scratch(market)
    for number in range(len(groups.hour)):
        hour = groups.hour[number]
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        has_battery = False
        for member in group:
            run.opening_mwh[hour, member] = levels[member]
            has_battery |= fleet.capacity_mwh[member] > 0
        if not has_battery:
            continue
        first, end = (
            max(given.first - hour * intervals, 0),
            min(given.end - hour * intervals, intervals),
        )
        for interval in range(first, end):
            for member in group:
                run.level_mwh[hour, interval, member] = levels[member]
                actual.level_mwh[member] = plan.level_mwh[member] = levels[member]
            step(group, given.forecast_wh, fleet, market, hour, interval, plan)
            step(group, given.net_wh, simulated, market, hour, interval, actual)
            for member in group:
                run.planned_wh[hour, interval, member] = plan.flow_wh[member]
                run.battery_wh[hour, interval, member] = actual.flow_wh[member]
                if not fleet.metered[member]:
                    levels[member] = actual.level_mwh[member]
                elif given.reported[hour, interval, member]:
                    reported = given.reported_mwh[hour, interval, member]
                    levels[member] = min(reported, fleet.capacity_mwh[member])
                else:  # a silent device is taken to have followed its plan
                    levels[member] = plan.level_mwh[member]
        for member in group:
            run.closing_mwh[hour, member] = levels[member]
    return run
