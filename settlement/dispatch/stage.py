"""The dispatch stage: battery flows for closed intervals, and setpoints for the next one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import FALLBACK
from settlement.dispatch.devices import (
    DeviceController,
    DeviceHistory,
    has_devices,
    track_devices,
)
from settlement.dispatch.groups import groups_of
from settlement.dispatch.scheme import MODES, accepts_of
from settlement.dispatch.shadow import (
    LAST_FLOW,
    LAST_KNOWN,
    LEVEL,
    delete_hours,
    follow_corrections,
)
from settlement.dispatch.simulation import plan_next, simulate_closed, update_battery_state
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import (
    NO_FIGURES,
    Configured,
    Corrected,
    Dispatched,
    Expired,
    Formed,
    FormedOutlook,
    Rewound,
    Skipped,
)
from settlement.model.outputs import Setpoints
from settlement.model.store import Store
from settlement.model.terms import Terms, store_configuration, terms_of
from settlement.numerics.arrays import Bools, Ints


class IssuedSetpoints(Block):
    """Setpoints before `end_interval` are published, so a restatement does not issue them again."""

    end_interval: int


def dispatch(event: Event, store: Store) -> Iterator[Event]:
    if isinstance(event, FormedOutlook):
        yield from _publish_next_setpoints(event, store)
    elif isinstance(event, Formed):
        yield from _dispatch_closed(event, store)
    else:
        if isinstance(event, Configured):
            store_configuration(event, store)
        elif isinstance(event, Rewound):
            past = IssuedSetpoints(end_interval=max(event.end_interval, _issued_until(store)))
            store.put("past", encode(past))
        elif isinstance(event, Corrected) and event.devices.size:
            yield from follow_corrections(event, store)
        elif isinstance(event, Skipped | Expired):
            delete_hours(range(event.first_hour, event.end_hour), store)
        update_battery_state(event, store)
        yield event


class _Plans(NamedTuple):
    """The planned battery flows and levels of consecutive intervals, as [interval, …, member]."""

    planned_wh: Ints
    level_mwh: Ints
    forecast_wh: Ints
    policy: Ints | None = None  # this and `state` are given only if there are metered batteries
    state: Ints | None = None


def _publish_next_setpoints(outlook: FormedOutlook, store: Store) -> Iterator[Event]:
    terms = terms_of(outlook.terms, store)
    is_past = outlook.superseded or outlook.interval < _issued_until(store)
    if is_past or not fleet_of(terms).capacity_mwh.any():
        return
    interval = outlook.interval % terms.clock.intervals_per_hour
    parts = [*plan_next(outlook, outlook.coalition, terms, store), outlook.forecast_wh[0, interval]]
    if has_devices(terms):
        steering = DeviceController(outlook, outlook.coalition, terms, store)
        parts += [steering.announce(outlook), steering.state]
    setpoints = _setpoints(terms, outlook, outlook.interval, _Plans(*(p[None] for p in parts)))
    last = load(Setpoints, store, "setpoints")
    if last and last.start_s[0] == setpoints.start_s[0]:
        same = last.members == setpoints.members and (last.charge_wh == setpoints.charge_wh).all()
        if same and (not has_devices(terms) or np.array_equal(last.policy, setpoints.policy)):
            return
        setpoints.revision = last.revision + 1
    store.put("setpoints", encode(setpoints))
    yield setpoints


def _dispatch_closed(formed: Formed, store: Store) -> Iterator[Event]:
    terms = terms_of(formed.terms, store)
    run = simulate_closed(formed, groups_of(formed.coalition), terms, store)
    dispatched = Dispatched(
        **formed.fields_for(Dispatched),
        battery_wh=run.battery_wh,
        opening_mwh=run.opening_mwh,
        closing_mwh=run.closing_mwh,
    )
    parts = [run.planned_wh, run.level_mwh, formed.forecast_wh]
    if has_devices(terms):
        history = track_devices(formed, formed.coalition, terms, store)
        parts += [history.policy, history.state]
        _add_devices(dispatched, history, formed.closing, fleet_of(terms).metered)
    # The first interval's setpoints were published with its outlook. Publish the others as a live
    # run would have, so that the topic does not depend on how the input is cut into blocks.
    offset = int(formed.hours[0]) * terms.clock.intervals_per_hour
    first = max(formed.first_interval, formed.announced_until, _issued_until(store)) + 1
    later = slice(first - offset, formed.end_interval - offset)
    if later.stop > later.start and fleet_of(terms).capacity_mwh.any():
        plans = _Plans(*(part.reshape(-1, *part.shape[2:])[later] for part in parts))
        yield _setpoints(terms, formed, first, plans)
    yield dispatched


def _add_devices(event: Dispatched, history: DeviceHistory, closing: Bools, metered: Bools) -> None:
    last = np.arange(len(closing)), closing.shape[1] - 1 - closing[:, ::-1].argmax(axis=1)
    event.closing_mwh = np.where(metered, history.after[last][:, LEVEL], event.closing_mwh)
    event.alone_battery_wh = np.where(metered, history.extra_standalone_wh, event.alone_battery_wh)
    event.device_wh = history.after[:, :, LAST_FLOW].copy()
    event.unseen = (1 - history.after[:, :, LAST_KNOWN]) * closing[..., None] * metered


def _issued_until(store: Store) -> int:
    past = load(IssuedSetpoints, store, "past")
    return past.end_interval if past else 0


def _setpoints(
    terms: Terms, event: Formed | FormedOutlook, first_interval: int, plans: _Plans
) -> Setpoints:
    clock, settings, fleet = terms.clock, terms.config.dispatch, fleet_of(terms)
    owners, intervals = np.flatnonzero(fleet.capacity_mwh), np.arange(len(plans.planned_wh))
    flow, level = plans.planned_wh[:, owners], plans.level_mwh[:, owners]
    # A simulated battery reacts to the actual interval, so both bounds equal its planned flow.
    table = np.stack([flow, plans.forecast_wh[:, owners] + flow, flow, flow, 0 * flow, 0 * flow], 1)
    if plans.policy is not None and plans.state is not None:
        real = np.concatenate([plans.policy, plans.state[:, [LAST_FLOW, LAST_KNOWN]]], axis=1)
        table = np.where(fleet.metered[owners], real[..., owners], table)
        level = np.where(fleet.metered[owners], plans.state[:, LEVEL, owners], level)
    hour = (first_interval + intervals) // clock.intervals_per_hour - event.hours[0]
    return Setpoints(
        community=terms.config.id,
        members=[terms.ids[owner] for owner in owners],
        controllers=[settings.controller, FALLBACK],
        fell_back=~event.plannable[hour] & bool(settings.hours_ahead),
        start_s=clock.interval_start(first_interval) + intervals * clock.interval_s,
        revision=0,
        charge_wh=table[:, 0],
        level_mwh=level,
        policy=table[:, 1:] if terms.rules.follows_devices else NO_FIGURES,
        by_mode=[terms.ids[owner] for owner in np.flatnonzero(accepts_of(terms) == MODES)],
    )
