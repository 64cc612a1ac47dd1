"""Each interval's prices, from tariffs, their bands and published series."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from settlement.intake.state import IntakeContext
from settlement.model.base import END_S, FIRST_S, FIRST_YEAR, LAST_YEAR
from settlement.model.clock import (
    DAY_S,
    HOUR_S,
    Clock,
    local_seconds,
    month_number_of,
    utc_text,
    weekday_of,
)
from settlement.model.codec import pack, unpack
from settlement.model.handoffs import Priced
from settlement.model.inputs import Prices
from settlement.model.outputs import Rejected
from settlement.model.records import RejectionCode
from settlement.model.sections.tariff import (
    WEEKDAYS,
    BandedPrice,
    Price,
    SeriesPrice,
    Times,
    Varying,
    minute_of_day,
)
from settlement.model.store import Store, UncommittedStore
from settlement.model.terms import MICROS, NEVER, Terms
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.numerics.rounding import nearest

STEP_S = 300  # a series is stored by UTC day in such steps, as micros per kWh, or NaN
_STEPS_PER_DAY = DAY_S // STEP_S
_MONTH_HOURS = 31 * 24 + 1
_STAND_IN_DAYS = 14
_MAX_POINT_DAYS = 32  # a month in which the clocks go back has 31 days and an hour


@dataclass(frozen=True)
class Quote:
    """The prices of consecutive hours up to the first missing price, and which one that is."""

    prices: Priced
    hours: int
    missing: str


def price_table(terms: Terms, hours: Ints, store: Store) -> tuple[Floats, NDArray[np.object_]]:
    """Return prices as [IMPORT | EXPORT, hour, interval, tariff] or NaN, and their series."""
    table = np.zeros((2, len(hours), terms.clock.intervals_per_hour, len(terms.tariffs)))
    source = np.full(table.shape, "", object)
    for number, tariff in enumerate(terms.tariffs):
        for side, name in enumerate(("import_price", "export_price")):
            bands = [(band, getattr(band, name)) for band in tariff.bands]
            table[side, ..., number], source[side, ..., number] = _banded(
                getattr(tariff, name), bands, hours, terms.clock, store
            )
    return table, source


def _all_prices(terms: Terms, hours: Ints, store: Store) -> tuple[Floats, NDArray[np.object_]]:
    """Return import, export and `Terms.varying` prices and series, as [hour, interval, column]."""
    tables, sources = map(list, price_table(terms, hours, store))
    for price in terms.varying.values():
        table, source = agreed_values(price, hours, terms.clock, store)
        tables.append(table[..., None])
        sources.append(source[..., None])
    return np.concatenate(tables, axis=2), np.concatenate(sources, axis=2)


def agreed_values(
    price: Varying, hours: Ints, clock: Clock, store: Store
) -> tuple[Floats, NDArray[np.object_]]:
    """Return an agreed price or share in millionths as [hour, interval], and its series."""
    if isinstance(price, BandedPrice):
        bands = [(band, band.price) for band in price.bands]
        return _banded(price.price, bands, hours, clock, store)
    return _banded(price, [], hours, clock, store)


def _banded(
    usual: Price,
    bands: Sequence[tuple[Times, Price | None]],
    hours: Ints,
    clock: Clock,
    store: Store,
) -> tuple[Floats, NDArray[np.object_]]:
    shape = (len(hours), clock.intervals_per_hour)
    table, source = np.zeros(shape), np.full(shape, "", object)
    for band, price in ((None, usual), *bands):
        covered = ... if band is None else _covers(band, hours, clock)
        if isinstance(price, SeriesPrice):
            series = _series(price.series, clock.hour_start(int(hours[0])), shape, store)[covered]
            low = -np.inf if price.floor is None else price.floor * MICROS
            high = np.inf if price.cap is None else price.cap * MICROS
            table[covered] = (series * price.factor + price.markup * MICROS).clip(low, high)
            source[covered] = price.series
        elif price is not None:
            table[covered], source[covered] = price * MICROS, ""
    return table, source


def unpriced_hours(terms: Terms, hours: Ints, store: Store) -> int:
    """Count the hours, from the first on, that cannot be billed for lack of a usable price."""
    usable = np.abs(_all_prices(terms, hours, store)[0]) <= _highest_price(terms)
    return int(np.argmax(np.append(usable.all(axis=(1, 2)), True)))


def quote(terms: Terms, hours: Ints, store: Store) -> Quote:
    """Price consecutive hours, up to the first one that lacks a usable price."""
    (table, source), clock = _all_prices(terms, hours, store), terms.clock
    count, missing, first_s = len(hours), "", clock.hour_start(int(hours[0]))
    unusable = ~(np.abs(table) <= _highest_price(terms))
    if unusable.any():
        count, interval, column = np.argwhere(unusable)[0].tolist()
        start = utc_text(first_s + count * HOUR_S + interval * clock.interval_s)
        missing = f"the series {source[count, interval, column]!r} has no price for {start}"
        if not np.isnan(table[count, interval, column]):
            missing = f"the price for {start} is too high to bill at the members' max_power_kw"
    return Quote(_priced(terms, nearest(table[:count])), count, missing)


@lru_cache(maxsize=1024)
def _highest_price(terms: Terms) -> float:
    """Return the highest price at which a member's month or a coalition's hour fits 64 bits."""
    power_kw = np.array([m.battery.power_kw if m.battery else 0.0 for m in terms.members])
    for _, place in terms.meters:
        power_kw[place] += terms.members[place].max_power_kw or terms.config.intake.max_power_kw
    return float(2**62 / max(2 * _MONTH_HOURS * power_kw.max(initial=1), power_kw.sum()))


def _priced(terms: Terms, columns: Ints) -> Priced:
    *sides, agreed = np.split(columns, [len(terms.tariffs), 2 * len(terms.tariffs)], axis=2)
    stated, table = terms.config.sharing.stored_energy_price, np.stack(sides)
    if stated is None:
        on_tariff = np.bincount(terms.tariff, minlength=table.shape[3])
        weight = 2 * table.shape[2] * max(len(terms.members), 1)
        stored = (table * on_tariff).sum(axis=(0, 2, 3)) / weight
    else:
        stored = np.full(table.shape[1], float(round(stated * MICROS)))
    return Priced(
        import_price=table[0].copy(),
        export_price=table[1].copy(),
        stored_price=stored,
        agreed=agreed.copy(),
    )


def _covers(band: Times, hours: Ints, clock: Clock) -> Bools:
    """Tell which intervals a tariff band covers, as [hour, interval]."""
    local_s = _local_s(band.timezone or clock.timezone, int(hours[0]), len(hours), clock)
    minute, start, end = local_s % DAY_S // 60, minute_of_day(band.start), minute_of_day(band.end)
    covered: Bools = (
        (start <= minute) & (minute < end) if start < end else (start <= minute) | (minute < end)
    )
    if band.days:
        covered &= np.isin(weekday_of(local_s), [WEEKDAYS.index(day) for day in band.days])
    if band.months:
        covered &= np.isin(month_number_of(local_s), band.months)
    return covered


@lru_cache(maxsize=8)
def _local_s(timezone: str, first_hour: int, hours: int, clock: Clock) -> Ints:
    """Return each interval's start in a zone's local seconds, as [hour, interval]."""
    starts = clock.hour_start(np.arange(first_hour, first_hour + hours))
    shown = local_seconds(ZoneInfo(timezone), starts)
    return shown[:, None] + np.arange(0, HOUR_S, clock.interval_s)


def _series(name: str, start_s: int, shape: tuple[int, int], store: Store) -> Floats:
    """Return a price series' mean over each interval, as [hour, interval]."""
    first, end = start_s // STEP_S, (start_s + shape[0] * HOUR_S) // STEP_S
    days = range(first // _STEPS_PER_DAY, (end - 1) // _STEPS_PER_DAY + 1)
    steps = np.concatenate([_day(name, day, store) for day in days])
    steps = steps[first % _STEPS_PER_DAY :][: end - first]
    means: Floats = steps.reshape(*shape, -1).mean(axis=2)
    return means


def _key(name: str, day: int) -> str:
    return f"prices/{day}/{name}"


def _day(name: str, day: int, store: Store) -> Floats:
    stored = store.get(_key(name, day))
    return np.full(_STEPS_PER_DAY, np.nan) if stored is None else np.frombuffer(unpack(stored))


class StandInPrices(UncommittedStore):
    """A view of the price series in which none is missing, for control and never for a bill.

    A price's stand-in is that of the same time on the latest day that has one, within two weeks.
    Failing that it is the mean of the prices of those days, or else 0.
    """

    def __init__(self, base: Store) -> None:
        super().__init__(base.get)
        self._base = base

    def get(self, key: str) -> bytes:
        _, day, name = key.split("/", 2)
        days = []
        for back in range(_STAND_IN_DAYS + 1):
            days.append(_day(name, int(day) - back, self._base))
            if not np.isnan(days).all(axis=0).any():
                break
        known = ~np.isnan(days)
        latest = np.array(days)[known.argmax(axis=0), np.arange(_STEPS_PER_DAY)]
        mean = np.floor(np.nansum(days) / max(known.sum(), 1))
        return pack(np.where(known.any(axis=0), latest, mean).tobytes())


def take_prices(event: Prices, context: IntakeContext) -> Generator[Rejected, None, int]:
    """Store a series' prices, and return the first hour whose price has changed.

    Live, an hour keeps the price that it began with, and a later one waits for a restatement.
    """
    progress, store = context.progress, context.store
    first_open = progress.horizon if event.delivery else context.first_unbegun_hour
    open_from = context.clock.hour_start(first_open) // STEP_S
    days: dict[int, Floats] = {}  # as [billed | stated, step]
    points = zip(event.start_s.tolist(), event.end_s.tolist(), event.price.tolist(), strict=True)
    for start, end, price in points:
        fault = _fault(start, end)
        micros, step = round(price * MICROS), start // STEP_S
        while step < end // STEP_S and not (fault and fault[0] != "too_late"):
            day, first = divmod(step, _STEPS_PER_DAY)
            if day not in days:
                days[day] = np.stack(_billed_and_stated(event.series, day, context))
            steps, stated = days[day][:, first : first + end // STEP_S - step]
            begun = max(open_from - step, 0)
            if begun and (np.abs(steps[:begun] - micros) > 0).any():
                fault = "too_late", "has begun to close, and keeps the price that it had"
            steps[begun:] = stated[:] = micros
            step += len(steps)
        if fault:
            reason = f"the {event.series!r} price for {utc_text(start)} {fault[1]}"
            yield Rejected.one(event.community, fault[0], reason, event.source, str(price))
    changed = NEVER
    for day, (steps, stated) in days.items():
        changed = min(changed, _first_change(event.series, day, steps, context))
        if (day + 1) * _STEPS_PER_DAY > open_from:
            store.put(_key(event.series, day), pack(steps.tobytes()))
        if context.rules.restates and (day + 1) * 24 >= progress.horizon:
            _save_late(event.series, day, steps, stated, context)
    progress.series = sorted({*progress.series, event.series})
    return changed


def delete_prices(series: str, start_s: int, end_s: int, context: IntakeContext) -> int:
    """Delete a series' prices in a span. Returns the span's first hour."""
    for day in range(start_s // DAY_S, (end_s - 1) // DAY_S + 1):
        steps, stated = _billed_and_stated(series, day, context)
        span = slice(*(max(at_s - day * DAY_S, 0) // STEP_S for at_s in (start_s, end_s)))
        steps[span] = stated[span] = np.nan
        context.store.put(_key(series, day), pack(steps.tobytes()))
        _save_late(series, day, steps, stated, context)
    return context.clock.hour_at(start_s)


def apply_late_prices(first_hour: int, context: IntakeContext) -> None:
    for name, day in list(context.progress.late_prices):
        steps, stated = _billed_and_stated(name, day, context)
        first = max(context.clock.hour_start(first_hour) // STEP_S - day * _STEPS_PER_DAY, 0)
        steps[first:] = stated[first:]
        context.store.put(_key(name, day), pack(steps.tobytes()))
        _save_late(name, day, steps, stated, context)


def _billed_and_stated(name: str, day: int, context: IntakeContext) -> tuple[Floats, Floats]:
    billed, late = _day(name, day, context.store), context.store.get(f"late-{_key(name, day)}")
    return billed, billed.copy() if late is None else np.frombuffer(unpack(late))


def _save_late(name: str, day: int, billed: Floats, stated: Floats, context: IntakeContext) -> None:
    late, key = context.progress.late_prices, f"late-{_key(name, day)}"
    if (name, day) in late:
        late.remove((name, day))
        context.store.delete(key)
    if not np.array_equal(billed, stated, equal_nan=True):
        late.append((name, day))
        context.store.put(key, pack(stated.tobytes()))


def _first_change(name: str, day: int, steps: Floats, context: IntakeContext) -> int:
    changed = np.flatnonzero((steps != _day(name, day, context.store)) & ~np.isnan(steps))
    return context.clock.hour_at(day * DAY_S + int(changed[0]) * STEP_S) if len(changed) else NEVER


def _fault(start: int, end: int) -> tuple[RejectionCode, str] | None:
    if start % STEP_S or end % STEP_S:
        return "off_grid", "does not start and end on a multiple of 5 minutes"
    if not 0 < end - start <= _MAX_POINT_DAYS * DAY_S:
        return "invalid", f"must end after its start, and within {_MAX_POINT_DAYS} days"
    if not FIRST_S <= start < END_S:
        return "implausible", f"is outside the years {FIRST_YEAR} to {LAST_YEAR}"
    return None


def expire_prices(hours: range, context: IntakeContext) -> None:
    for name in context.progress.series:
        for day in range(hours.start // 24, hours.stop // 24):
            context.store.delete(_key(name, day))
    for name, day in list(context.progress.late_prices):
        if day < hours.stop // 24:
            _save_late(name, day, np.zeros(0), np.zeros(0), context)
