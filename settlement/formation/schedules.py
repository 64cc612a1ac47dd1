"""Stores an alliance's daily schedules, which for plants replace hourly formation."""

from collections.abc import Iterator

import numpy as np

from settlement.formation.forming import FormedCoalitions
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load, load_existing
from settlement.model.handoffs import TRADE_FIGURES, Closed, DayAhead, Scheduled
from settlement.model.outputs import DaySchedule, PlantSetpoints, Rejected
from settlement.model.records import ScheduleRecord
from settlement.model.store import PeriodKeys, Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints
from settlement.plants.records import FIGURES, basis_of, figures_of, without_trades

_PAST = "has no trades: it is past, and external plants agreed to none under these terms"
_HOURS = PeriodKeys("scheduled")


class ScheduledHour(Block):
    method: str
    trades: Ints  # [interval, FIGURES, member]; format 1 has only the TRADE_FIGURES
    gap_micros: int = 0  # the hour's part of the day's optimality gap
    optimal: bool = False


class KeptSchedule(Block):
    schedule: ScheduleRecord


class ScheduleCount(Block):
    count: int = 0


def store_recalled(schedule: ScheduleRecord, store: Store) -> None:
    store.put(f"recalled/{schedule.number}", encode(KeptSchedule(schedule=schedule)))


def schedule_or_request(event: DayAhead, store: Store) -> Scheduled | DayAhead:
    """Return the day's schedule if no solve is needed, or else the day with the solver's inputs."""
    if not event.rules.logs_schedules:
        return event
    terms, before = terms_of(event.terms, store), _load_schedule(f"day/{event.hours[0]}", store)
    opening = {plant.member: plant.closing for plant in before.plants} if before else {}
    event = event.model_copy(update={"number": _schedule_count(store) + 1, "opening": opening})
    basis, standing = basis_of(event, terms), _load_schedule(_day_key(event.hours), store)
    # A schedule that external plants agreed to and carried out survives later corrections.
    binding = terms.has_external_plants and event.repeated
    if standing and [plant.member for plant in standing.plants] != terms.ids:
        standing = None
    if standing and (standing.basis == basis or binding):
        return Scheduled(**event.fields_for(Scheduled), schedule=standing)
    recalled = _load_schedule(f"recalled/{event.number}", store)
    if recalled and recalled.basis == basis:
        return Scheduled(**event.fields_for(Scheduled), schedule=recalled)
    return without_trades(event, terms, [_PAST]) if binding else event


def store_schedule(event: Scheduled, store: Store) -> Iterator[Event]:
    """Store each hour's trades until it closes, and publish the whole day's setpoints."""
    terms, schedule = terms_of(event.terms, store), event.schedule
    intervals = len(event.hours) * terms.clock.intervals_per_hour
    _store_hours(event, figures_of(schedule, intervals), store)
    if schedule.number > _schedule_count(store):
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


def delete_schedules(hours: range, store: Store) -> None:
    for hour in hours if _schedule_count(store) else ():
        store.delete(f"day/{hour}")


def as_scheduled(hours: Ints, store: Store) -> tuple[FormedCoalitions, list[str]]:
    """Return one coalition of all plants with its scheduled saving, and each hour's method."""
    schedules = _schedules(hours, store)
    savings = np.stack([hour.trades[:, FIGURES.index("saving_micros")] for hour in schedules])
    saving, everyone = savings.sum(axis=(1, 2)).astype(np.float64), np.ones_like(savings[:, 0])
    bound = saving + [hour.gap_micros for hour in schedules]
    optimal = np.array([hour.optimal for hour in schedules])
    no_ratio = np.full((len(hours), 2), np.nan)
    methods = [hour.method for hour in schedules]
    return FormedCoalitions(everyone, saving, bound, optimal, no_ratio), methods


def closing_trades(closed: Closed, terms: Terms, store: Store) -> Ints:
    """Return the trades of the closing intervals, and delete those of finished hours."""
    hours, intervals, members = closed.consumed_wh.shape
    trades = np.zeros((hours, intervals, len(FIGURES) * bool(terms.config.vpp), members), np.int64)
    if terms.config.vpp is None:
        return trades
    for row, scheduled in enumerate(_schedules(closed.hours, store)):
        trades[row, :, : scheduled.trades.shape[1]] = scheduled.trades
    trades[~closed.closing] = 0
    _HOURS.delete(range(int(closed.hours[0]), closed.end_interval // intervals), store)
    return trades


def _store_hours(event: Scheduled, figures: Ints, store: Store) -> None:
    schedule = event.schedule
    gap = -(-(schedule.gap_micros or 0) // len(event.hours))
    for hour, trades in zip(event.hours.tolist(), np.split(figures, len(event.hours)), strict=True):
        kept = ScheduledHour(method=schedule.method, trades=trades[:, : len(TRADE_FIGURES)].copy())
        if event.rules.logs_schedules:
            kept.trades, kept.gap_micros, kept.optimal = trades, gap, schedule.optimal
        store.put(_HOURS.at(hour), encode(kept))


def _schedules(hours: Ints, store: Store) -> list[ScheduledHour]:
    """Load the hours' schedules. Intake hands on each day before any of its hours."""
    return [load_existing(ScheduledHour, store, _HOURS.at(hour)) for hour in hours.tolist()]


def _load_schedule(key: str, store: Store) -> ScheduleRecord | None:
    kept = load(KeptSchedule, store, key)
    return kept.schedule if kept else None


def _schedule_count(store: Store) -> int:
    return (load(ScheduleCount, store, "schedules") or ScheduleCount()).count


def _day_key(hours: Ints) -> str:
    """Return a day's store key, named by its end hour, where the next day looks it up."""
    return f"day/{hours[-1] + 1}"
