"""The dispatch stage: battery flows for closed intervals, and setpoints for the next one."""

from collections.abc import Iterator

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import FALLBACK
from settlement.dispatch.simulation import follow_history, levels_under, plan_next, run_closed
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import Configured, Dispatched, Formed, FormedOutlook, Rewound
from settlement.model.outputs import Setpoints
from settlement.model.store import Store
from settlement.model.terms import Terms, keep_configuration, terms_of
from settlement.numerics.arrays import Ints


class Past(Block):
    """A restatement changes no setpoint for an interval that has been."""

    end_interval: int


def dispatch(event: Event, store: Store) -> Iterator[Event]:
    if isinstance(event, FormedOutlook):
        yield from _announce(event, store)
    elif isinstance(event, Formed):
        yield from _dispatch(event, store)
    else:
        if isinstance(event, Configured):
            keep_configuration(event, store)
        elif isinstance(event, Rewound):
            past = Past(end_interval=max(event.end_interval, _past_until(store)))
            store.put("past", encode(past))
        follow_history(event, store)
        yield event


def _announce(outlook: FormedOutlook, store: Store) -> Iterator[Event]:
    terms = terms_of(outlook.terms, store)
    if not fleet_of(terms).capacity_mwh.any() or outlook.interval < _past_until(store):
        return
    levels = levels_under(terms, store)
    planned = plan_next(outlook, outlook.coalition, terms, levels)
    setpoints = _setpoints(terms, outlook, outlook.interval, planned[None], levels[None])
    last = load(Setpoints, store, "setpoints")
    if last and last.start_s[0] == setpoints.start_s[0]:
        if last.members == setpoints.members and (last.charge_wh == setpoints.charge_wh).all():
            return
        setpoints.revision = last.revision + 1
    store.put("setpoints", encode(setpoints))
    yield setpoints


def _dispatch(formed: Formed, store: Store) -> Iterator[Event]:
    terms = terms_of(formed.terms, store)
    run = run_closed(formed, formed.coalition, terms, store)
    # The first interval's setpoints went out with its outlook. The others are those that a live run
    # would have published, so that the topic does not depend on where blocks are cut.
    offset = int(formed.hours[0]) * terms.clock.intervals_per_hour
    first = max(formed.first_interval + 1, _past_until(store) + 1)
    later = slice(first - offset, formed.end_interval - offset)
    if later.stop > later.start and fleet_of(terms).capacity_mwh.any():
        planned, levels = (a.reshape(-1, len(terms.ids)) for a in (run.planned_wh, run.level_mwh))
        yield _setpoints(terms, formed, first, planned[later], levels[later])
    yield Dispatched(
        **formed.fields_for(Dispatched),
        battery_wh=run.battery_wh,
        opening_mwh=run.opening_mwh,
        closing_mwh=run.closing_mwh,
    )


def _past_until(store: Store) -> int:
    past = load(Past, store, "past")
    return past.end_interval if past else 0


def _setpoints(
    terms: Terms,
    event: Formed | FormedOutlook,
    first_interval: int,
    planned_wh: Ints,
    level_mwh: Ints,
) -> Setpoints:
    owners = np.flatnonzero(fleet_of(terms).capacity_mwh)
    clock, settings = terms.clock, terms.config.dispatch
    hour = (first_interval + np.arange(len(planned_wh))) // clock.intervals_per_hour - event.hours[
        0
    ]
    return Setpoints(
        community=terms.config.id,
        members=[terms.ids[owner] for owner in owners],
        controllers=[settings.controller, FALLBACK],
        fell_back=~event.plannable[hour] & bool(settings.hours_ahead),
        start_s=clock.interval_start(first_interval)
        + np.arange(len(planned_wh)) * clock.interval_s,
        revision=0,
        charge_wh=planned_wh[:, owners],
        level_mwh=level_mwh[:, owners],
    )
