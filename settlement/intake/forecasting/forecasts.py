"""Forecast each member's net demand, from supplied forecasts or else the learned profile."""

from collections.abc import Generator, Iterable

import numpy as np

from settlement.intake.forecasting.channels import UsualChannels
from settlement.intake.forecasting.day_ahead import forecast_deadlines_s
from settlement.intake.forecasting.later_prices import later_prices
from settlement.intake.forecasting.need import measured_need, stored_need
from settlement.intake.forecasting.profile import LEVEL_WH, Forecaster, Predicted
from settlement.intake.forecasting.supplied import ISSUED, SUPPLIED_PAGES, VALUE, supplied_page
from settlement.intake.screening import page_positions, reject, validate_rows
from settlement.intake.state import IntakeContext
from settlement.model.codec import encode, load, load_existing, pack
from settlement.model.handoffs import HourForecast
from settlement.model.inputs import HAS_IN, IN, OUT, Forecasts
from settlement.model.outputs import Rejected
from settlement.model.store import Store
from settlement.model.terms import NEVER, Terms
from settlement.numerics.arrays import Bools, Ints, kernel
from settlement.numerics.rounding import nearest


def take_forecasts(event: Forecasts, context: IntakeContext) -> Generator[Rejected, None, int]:
    """Store forecasts, and return the first hour changed. Begun hours need a restatement."""
    allowed, rejected = validate_rows(event, context)
    yield from rejected
    rows = event.take(allowed) if rejected else event
    column, interval = page_positions(rows, context)
    hour = interval // context.per_hour
    hindsight = rows.issued_s >= forecast_deadlines_s(hour, context)
    when = "`vpp.schedule_at` on the day before" if context.has_plants else "its hour"
    yield from reject(rows, hindsight, "too_late", f"a forecast must be issued before {when}")
    first = context.progress.horizon if context.rules.restates else context.first_unbegun_hour
    usable, changed = np.flatnonzero(~hindsight & (hour >= first)), NEVER
    if not len(usable):
        return changed
    context.progress.has_forecasts = True
    usable = usable[np.argsort(hour[usable], kind="stable")]
    issued = np.maximum(rows.issued_s, 1)
    for part in np.split(usable, np.flatnonzero(np.diff(hour[usable])) + 1):
        this_hour, at = int(hour[part[0]]), interval[part] % context.per_hour
        before = (page := supplied_page(this_hour, context)).copy()
        _write_latest(page, at, column[part], rows.values[part], rows.flags[part], issued[part])
        if not np.array_equal(page, before):
            context.store.put(SUPPLIED_PAGES.at(this_hour), pack(page.tobytes()))
            changed = min(changed, this_hour)
    return changed


def delete_forecasts(hours: Iterable[int], context: IntakeContext) -> None:
    if context.progress.has_forecasts:
        SUPPLIED_PAGES.delete(hours, context.store)


def next_forecast(terms: Terms, context: IntakeContext) -> HourForecast:
    """Return the forecast for the frontier's hour, which is fixed once that hour has begun."""
    if context.first_unbegun_hour > context.hour:
        return load_existing(HourForecast, context.store, "expected")
    return forecast_of(context.hour, terms, context.store, context)


def forecast_of(hour: int, terms: Terms, profile: Store, context: IntakeContext) -> HourForecast:
    """Return an hour's forecast by the profile in a store, which has learned the hours before."""
    hours = np.array([hour])
    forecaster = Forecaster(context, hours, terms.config.dispatch.hours_ahead, profile)
    return _by_member(forecaster.predict(), hours, terms, context)


def past_forecasts(
    cells: Ints,
    battery_meters: Ints,
    closed: Bools,
    hours: Ints,
    terms: Terms,
    context: IntakeContext,
) -> HourForecast:
    """Learn from intervals that close, and return the forecast that each hour began with."""
    forecaster = Forecaster(context, hours, terms.config.dispatch.hours_ahead)
    last_wh = forecaster.memory.recent[LEVEL_WH]
    need = measured_need(cells, battery_meters, closed, last_wh, terms, context)
    forecast = _by_member(forecaster.learn(need, closed), hours, terms, context)
    stored = load(HourForecast, context.store, "expected")
    if stored and context.first_unbegun_hour > hours[0]:
        for name, values in forecast:
            values[0] = getattr(stored, name)[0]
    if not closed[-1, -1]:
        last = HourForecast(**{name: values[-1:] for name, values in forecast})
        context.store.put("expected", encode(last))
    if not context.rules.restates:
        delete_forecasts(hours.tolist(), context)
    return forecast


def learn_late(hours: Ints, terms: Terms, context: IntakeContext) -> bool:
    """Learn from the late readings of corrected hours, and return whether there were any."""
    learned = False
    for run in np.split(hours, np.flatnonzero(np.diff(hours) > 1) + 1):
        need, _, level_wh = stored_need(run, context.frontier, terms, context)
        forecaster = Forecaster(context, run, 0)
        if (run[-1] + 1) * context.per_hour >= context.frontier:
            forecaster.memory.recent[LEVEL_WH] = level_wh
        learned |= forecaster.learn_late(need, context.frontier)
    return learned


def _by_member(
    predicted: Predicted, hours: Ints, terms: Terms, context: IntakeContext
) -> HourForecast:
    if context.progress.has_forecasts:
        _overlay_supplied(predicted, hours, terms, context)
    meter_terms, hours_ahead = context.meter_terms(terms), predicted.later_wh.shape[1]
    need, later = (
        _add_meters(nearest(by_meter), meter_terms.held, meter_terms.owner, len(terms.members))
        for by_meter in predicted[:2]
    )
    prices = np.zeros((len(hours), 0, 2, len(terms.tariffs)))
    if hours_ahead:
        prices = later_prices(terms, hours, context.store)
    has_forecast = np.all((predicted.learned & meter_terms.held).any(axis=2), axis=1)
    return HourForecast(
        forecast_wh=need,
        later_wh=later,
        later_price=np.ascontiguousarray(nearest(np.nan_to_num(prices))),
        plannable=has_forecast & ~np.isnan(prices).any(axis=(1, 2, 3)) & bool(hours_ahead),
    )


def _overlay_supplied(
    predicted: Predicted, hours: Ints, terms: Terms, context: IntakeContext
) -> None:
    """Overlay supplied forecasts. A later hour's must be complete, and issued in advance."""
    hours_ahead, starts_s = predicted.later_wh.shape[1], context.clock.hour_start(hours)
    usual = UsualChannels(range(int(hours[0]), int(hours[-1]) + hours_ahead + 1), terms, context)
    for row in range(len(hours) + hours_ahead):
        page = supplied_page(int(hours[0]) + row, context)
        if context.rules.completes_forecasts:
            usual.complete(page, row)
        need, issued = page[..., IN, VALUE] - page[..., OUT, VALUE], page[..., ISSUED].max(axis=2)
        if row < len(hours):
            predicted.need_wh[row, issued > 0] = need[issued > 0]
        earlier = np.arange(max(row - hours_ahead, 0), min(row, len(hours)))
        place, meter = np.nonzero(
            issued.all(axis=0) & (issued.max(axis=0) < starts_s[earlier, None])
        )
        cells = earlier[place], row - earlier[place] - 1, meter
        predicted.later_wh[cells], predicted.learned[cells] = need.sum(axis=0)[meter], True


@kernel
def _write_latest(
    page: Ints, interval: Ints, column: Ints, values: Ints, flags: Ints, issued: Ints
) -> None:
    for row in range(len(interval)):
        for channel in range(IN, OUT + 1):
            stored = page[interval[row], column[row], channel]
            if flags[row] & HAS_IN << channel and issued[row] >= stored[ISSUED]:
                stored[VALUE], stored[ISSUED] = values[row, channel], issued[row]


@kernel
def _add_meters(need: Ints, held: Bools, owner: Ints, members: int) -> Ints:
    total = np.zeros((need.shape[0], need.shape[1], members), np.int64)
    for hour in range(need.shape[0]):
        for interval in range(need.shape[1]):
            for column in range(len(held)):
                total[hour, interval, owner[column]] += need[hour, interval, column] * held[column]
    return total
