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
    trades: Ints  # [slot, TRADE_FIGURES, member]


def keep_schedule(event: Scheduled, store: Store) -> Iterator[Event]:
    """Keep each hour's trades until it closes, and publish the whole day's setpoints."""
    terms = terms_of(event.terms, store)
    hours = np.split(event.trades, len(event.windows))
    for window, trades in zip(event.windows.tolist(), hours, strict=True):
        store.put(_key(window), encode(ScheduledHour(method=event.method, trades=trades)))
    first_s = terms.clock.window_start(int(event.windows[0]))
    if event.fault:
        reason = f"{terms.clock.local(first_s):%Y-%m-%d} has no trades: {event.fault}"
        yield Rejected.one(event.community, "no_schedule", reason, "vpp")
    if event.setpoints:
        yield PlantSetpoints(
            **event.fields_for(PlantSetpoints),
            members=terms.ids,
            start_s=first_s + np.arange(len(event.trades)) * terms.clock.interval_s,
        )


def as_scheduled(windows: Ints, store: Store) -> tuple[Solution, list[str]]:
    """All plants are one coalition. Also returns each hour's method."""
    hours = _hours(windows, store)
    savings = np.stack([hour.trades[:, TRADE_FIGURES.index("saving_micros")] for hour in hours])
    saving, everyone = savings.sum(axis=(1, 2)).astype(np.float64), np.ones_like(savings[:, 0])
    unproven, no_ratio = np.zeros(len(hours), np.bool_), np.full((len(hours), 2), np.nan)
    return Solution(everyone, saving, saving, unproven, no_ratio), [hour.method for hour in hours]


def closing_trades(closed: Closed, terms: Terms, store: Store) -> Ints:
    """Those of the slots that close. Hours that are over are forgotten."""
    windows, slots, members = closed.consumed_wh.shape
    if terms.config.vpp is None:
        return np.zeros((windows, slots, 0, members), np.int64)
    trades = np.stack([hour.trades for hour in _hours(closed.windows, store)])
    trades[~closed.closing] = 0
    for window in range(int(closed.windows[0]), closed.end_slot // slots):
        store.delete(_key(window))
    return trades


def _hours(windows: Ints, store: Store) -> list[ScheduledHour]:
    hours = [load(ScheduledHour, store, _key(window)) for window in windows.tolist()]
    assert all(hours), "intake hands on each day before any of its hours"
    return [hour for hour in hours if hour]


def _key(window: int) -> str:
    return f"scheduled/{window}"
