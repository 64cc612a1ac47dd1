"""In an alliance of plants, a day's schedule takes the place of hourly formation."""

from collections.abc import Iterator

import numpy as np

from settlement.formation.forming import Solution
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import TRADE_FIGURES, Closed, Scheduled
from settlement.model.outputs import PlantSetpoints, Rejected
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints


class ScheduledHour(Block):
    method: str
    trades: Ints  # [interval, TRADE_FIGURES, member]


def keep_schedule(event: Scheduled, store: Store) -> Iterator[Event]:
    """Keep each hour's trades until it closes, and publish the whole day's setpoints."""
    terms = terms_of(event.terms, store)
    schedules = np.split(event.trades, len(event.hours))
    for hour, trades in zip(event.hours.tolist(), schedules, strict=True):
        store.put(_key(hour), encode(ScheduledHour(method=event.method, trades=trades)))
    if event.repeated:
        return
    first_s = terms.clock.hour_start(int(event.hours[0]))
    if event.fault:
        reason = f"{terms.clock.local(first_s):%Y-%m-%d} has no trades: {event.fault}"
        yield Rejected.one(event.community, "no_schedule", reason, "vpp")
    if event.setpoints:
        yield PlantSetpoints(
            **event.fields_for(PlantSetpoints),
            members=terms.ids,
            start_s=first_s + np.arange(len(event.trades)) * terms.clock.interval_s,
        )


def as_scheduled(hours: Ints, store: Store) -> tuple[Solution, list[str]]:
    """All plants are one coalition. Also returns each hour's method."""
    schedules = _schedules(hours, store)
    savings = np.stack(
        [scheduled.trades[:, TRADE_FIGURES.index("saving_micros")] for scheduled in schedules]
    )
    saving, everyone = savings.sum(axis=(1, 2)).astype(np.float64), np.ones_like(savings[:, 0])
    unproven, no_ratio = np.zeros(len(schedules), np.bool_), np.full((len(schedules), 2), np.nan)
    return Solution(everyone, saving, saving, unproven, no_ratio), [
        scheduled.method for scheduled in schedules
    ]


def closing_trades(closed: Closed, terms: Terms, store: Store) -> Ints:
    """Those of the intervals that close. Hours that are over are forgotten."""
    hours, intervals, members = closed.consumed_wh.shape
    if terms.config.vpp is None:
        return np.zeros((hours, intervals, 0, members), np.int64)
    trades = np.stack([scheduled.trades for scheduled in _schedules(closed.hours, store)])
    trades[~closed.closing] = 0
    for hour in range(int(closed.hours[0]), closed.end_interval // intervals):
        store.delete(_key(hour))
    return trades


def _schedules(hours: Ints, store: Store) -> list[ScheduledHour]:
    schedules = [load(ScheduledHour, store, _key(hour)) for hour in hours.tolist()]
    assert all(schedules), "intake hands on each day before any of its hours"
    return [scheduled for scheduled in schedules if scheduled]


def _key(hour: int) -> str:
    return f"scheduled/{hour}"
