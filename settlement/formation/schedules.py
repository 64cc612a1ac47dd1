"""In an alliance of plants, a day's schedule takes the place of hourly formation."""

from collections.abc import Iterator

import numpy as np

from settlement.formation.forming import FormedCoalitions
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import TRADE_FIGURES, Closed, DayAhead, Recalled, Scheduled
from settlement.model.outputs import DaySchedule, PlantSetpoints, Rejected
from settlement.model.records import ScheduleRecord
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints
from settlement.plants.records import FIGURES, basis_of, figures_of, without_trades

_PAST = "has no trades: it is past, and external plants agreed to none under these terms"


class ScheduledHour(Block):
    method: str
    trades: Ints  # [interval, FIGURES, member]; format 1 has only the TRADE_FIGURES
    gap_micros: int = 0  # its part of the day's
    optimal: bool = False


class KeptSchedule(Block):
    schedule: ScheduleRecord


class ScheduleCount(Block):
    count: int = 0


def recall(event: Recalled, store: Store) -> None:
    store.put(f"recalled/{event.schedule.number}", encode(KeptSchedule(schedule=event.schedule)))


def known_or_asked(event: DayAhead, store: Store) -> Scheduled | DayAhead:
    """The schedule, if nothing needs solving. Otherwise the day, with all that the solver needs."""
    if not event.rules.logs_schedules:
        return event
    terms, before = terms_of(event.terms, store), _kept(f"day/{event.hours[0]}", store)
    opening = {plant.member: plant.closing for plant in before.plants} if before else {}
    event = event.model_copy(update={"number": _count(store) + 1, "opening": opening})
    basis, standing = basis_of(event, terms), _kept(_day_key(event.hours), store)
    # What others have agreed to and carried out stays, whatever is corrected later.
    binding = terms.has_external_plants and event.repeated
    if standing and [plant.member for plant in standing.plants] != terms.ids:
        standing = None
    if standing and (standing.basis == basis or binding):
        return Scheduled(**event.fields_for(Scheduled), schedule=standing)
    recalled = _kept(f"recalled/{event.number}", store)
    if recalled and recalled.basis == basis:
        return Scheduled(**event.fields_for(Scheduled), schedule=recalled)
    return without_trades(event, terms, [_PAST]) if binding else event


def keep_schedule(event: Scheduled, store: Store) -> Iterator[Event]:
    """Keep each hour's trades until it closes, and publish the whole day's setpoints."""
    terms, schedule = terms_of(event.terms, store), event.schedule
    intervals = len(event.hours) * terms.clock.intervals_per_hour
    _keep_hours(event, figures_of(schedule, intervals), store)
    if schedule.number > _count(store):
        store.put("schedules", encode(ScheduleCount(count=schedule.number)))
        store.put(_day_key(event.hours), encode(KeptSchedule(schedule=schedule)))
        store.delete(f"recalled/{schedule.number}")
        yield DaySchedule(community=event.community, record=schedule)
    if event.repeated:
        return
    for fault in schedule.faults:
        yield Rejected.one(event.community, "no_schedule", f"{schedule.day} {fault}", "vpp")
    if planned := [plant for plant in schedule.plants if plant.setpoints]:
        first_s = terms.clock.hour_start(int(event.hours[0]))
        yield PlantSetpoints(
            community=event.community,
            members=[plant.member for plant in planned],
            method=schedule.method,
            start_s=first_s + np.arange(intervals) * terms.clock.interval_s,
            revision=event.revision,
            setpoints=[plant.setpoints for plant in planned],
        )


def forget_schedules(hours: range, store: Store) -> None:
    for hour in hours if _count(store) else ():
        store.delete(f"day/{hour}")


def as_scheduled(hours: Ints, store: Store) -> tuple[FormedCoalitions, list[str]]:
    """All plants are one coalition. Also returns each hour's method."""
    schedules = _schedules(hours, store)
    savings = np.stack([hour.trades[:, FIGURES.index("saving_micros")] for hour in schedules])
    saving, everyone = savings.sum(axis=(1, 2)).astype(np.float64), np.ones_like(savings[:, 0])
    bound = saving + [hour.gap_micros for hour in schedules]
    optimal, no_ratio = (
        np.array([hour.optimal for hour in schedules]),
        np.full((len(hours), 2), np.nan),
    )
    return FormedCoalitions(everyone, saving, bound, optimal, no_ratio), [
        hour.method for hour in schedules
    ]


def closing_trades(closed: Closed, terms: Terms, store: Store) -> Ints:
    """Those of the intervals that close. Hours that are over are forgotten."""
    hours, intervals, members = closed.consumed_wh.shape
    trades = np.zeros((hours, intervals, len(FIGURES) * bool(terms.config.vpp), members), np.int64)
    if terms.config.vpp is None:
        return trades
    for row, scheduled in enumerate(_schedules(closed.hours, store)):
        trades[row, :, : scheduled.trades.shape[1]] = scheduled.trades
    trades[~closed.closing] = 0
    for hour in range(int(closed.hours[0]), closed.end_interval // intervals):
        store.delete(_key(hour))
    return trades


def _keep_hours(event: Scheduled, figures: Ints, store: Store) -> None:
    schedule = event.schedule
    gap = -(-(schedule.gap_micros or 0) // len(event.hours))
    for hour, trades in zip(event.hours.tolist(), np.split(figures, len(event.hours)), strict=True):
        kept = ScheduledHour(method=schedule.method, trades=trades[:, : len(TRADE_FIGURES)].copy())
        if event.rules.logs_schedules:
            kept.trades, kept.gap_micros, kept.optimal = trades, gap, schedule.optimal
        store.put(_key(hour), encode(kept))


def _schedules(hours: Ints, store: Store) -> list[ScheduledHour]:
    schedules = [load(ScheduledHour, store, _key(hour)) for hour in hours.tolist()]
    assert all(schedules), "intake hands on each day before any of its hours"
    return [scheduled for scheduled in schedules if scheduled]


def _kept(key: str, store: Store) -> ScheduleRecord | None:
    kept = load(KeptSchedule, store, key)
    return kept.schedule if kept else None


def _count(store: Store) -> int:
    return (load(ScheduleCount, store, "schedules") or ScheduleCount()).count


def _day_key(hours: Ints) -> str:
    """By its end, which is where the next day looks for it."""
    return f"day/{hours[-1] + 1}"


def _key(hour: int) -> str:
    return f"scheduled/{hour}"
