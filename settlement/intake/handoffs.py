"""Intake's handoffs: outlooks, closed intervals, corrections and what has expired."""

import hashlib
from collections.abc import Iterator

import numpy as np

from settlement.dispatch.devices import has_devices
from settlement.intake.forecasting.day_ahead import day_ahead_requests
from settlement.intake.forecasting.forecasts import (
    delete_forecasts,
    learn_late,
    next_forecast,
    past_forecasts,
)
from settlement.intake.forecasting.later_prices import later_agreed
from settlement.intake.forecasting.profile import profile_snapshots
from settlement.intake.metering.estimation import LOOK_BACK_DAYS
from settlement.intake.metering.fractions import delete_carried, round_closing, round_corrected
from settlement.intake.metering.inner_meters import net_of_inner, report_inner
from settlement.intake.metering.members import (
    battery_flows,
    device_readings,
    metered,
    readings_estimated,
    reported_levels,
)
from settlement.intake.pages import FILE_NAMES, ORIGIN_PAGES, READING_PAGES, Pages, max_pages
from settlement.intake.prices import expire_prices, quote
from settlement.intake.quarantine import expire_quarantined
from settlement.intake.state import IntakeContext, spans_of
from settlement.model.blocks import Event
from settlement.model.codec import encode, unpack
from settlement.model.handoffs import (
    Closed,
    Corrected,
    Expired,
    MonthBegun,
    Outlook,
    Priced,
    intervals_between,
)
from settlement.model.outputs import Rejected
from settlement.model.terms import EVERYONE, Terms


def announce(context: IntakeContext) -> Iterator[Event]:
    """Pass on the outlook for the next interval, unless it is unpriced or the same as the last."""
    if context.progress.frontier is None:
        return
    terms, hours = context.billed_at(context.hour).terms, np.array([context.hour])
    if not terms.key.endswith(EVERYONE):  # the key ends with who is left unbilled
        yield from day_ahead_requests(context, context.frontier)
    if not terms.members:
        return
    quoted = quote(terms, hours, context.store)
    context.progress.is_priced = quoted.hours > 0 or not context.rules.controls_on_time
    if not quoted.hours:
        return
    outlook = Outlook(
        community=context.community,
        terms=terms.key,
        hours=hours,
        interval=context.frontier,
        begun=context.first_unbegun_hour > context.hour,
        later_agreed=later_agreed(terms, hours, context.store),
        superseded=context.control_interval > context.frontier,
        **dict(next_forecast(terms, context)),
        **dict(quoted.prices),
    )
    digest = hashlib.sha256(unpack(encode(outlook))).hexdigest()  # compressors differ
    if digest != context.progress.announced:
        context.progress.announced = digest
        yield outlook


def close(
    pages: Pages,
    end_interval: int,
    terms: Terms,
    prices: Priced,
    context: IntakeContext,
    reported_until: int | None = None,
) -> Iterator[Event]:
    """Pass on the intervals from the frontier to `end_interval`. `prices` start at that hour."""
    first_interval = context.frontier
    if end_interval <= first_interval:
        return
    if terms.members:
        yield from day_ahead_requests(context, end_interval - 1)
        yield from _begin_month(context)
        hours = np.arange(context.hour, (end_interval - 1) // context.per_hour + 1)
        cells = pages.cells[pages.place(context.hour) :][: len(hours)]
        closed = intervals_between(hours, context.per_hour, first_interval, end_interval)
        meter_terms = context.meter_terms(terms)
        cells = round_closing(cells, closed, hours, context)
        yield from report_inner(cells, closed, terms, context)
        battery_meters = battery_flows(cells, closed, terms, context)
        cells = net_of_inner(cells, terms, context)
        levels, reported = reported_levels(cells, meter_terms, len(terms.members))
        yield Closed(
            community=context.community,
            terms=terms.key,
            hours=hours,
            first_interval=first_interval,
            end_interval=end_interval,
            reported_level_wh=levels * closed[..., None],
            level_reported=reported & closed[..., None],
            battery_meters=battery_meters,
            reported_until=reported_until,
            later_agreed=later_agreed(terms, hours, context.store),
            readings_estimated=readings_estimated(cells, closed, terms, context),
            announced_until=context.control_interval,
            **dict(past_forecasts(cells, battery_meters, closed, hours, terms, context)),
            **dict(metered(cells, closed, terms, context)),
            **{name: values[: len(hours)] for name, values in prices},
        )
    context.progress.frontier, context.progress.unpriced = end_interval, ""
    context.progress.reported_until, context.progress.stalled = reported_until, False
    yield from announce(context)


def _begin_month(context: IntakeContext) -> Iterator[MonthBegun]:
    """Take the snapshot for restatements, if no hour of the frontier's month has closed yet."""
    clock, hour = context.clock, context.hour
    if not context.rules.restates or context.first_unbegun_hour > hour:
        return
    first = max(clock.month_hours(clock.month_of(hour)).start, context.first_correctable_hour)
    if not any(terms.members for _, terms in spans_of(context.billed_at, first, hour)):
        profile_snapshots(context.store).take(hour)
        yield MonthBegun(community=context.community, hour=hour)


def report_missing_price(missing: str, context: IntakeContext) -> Iterator[Rejected]:
    if context.progress.unpriced != missing:
        context.progress.unpriced = missing
        reason = f"{missing}; readings are kept, and billed once it arrives"
        yield Rejected.one(context.community, "missing_price", reason, "tariff")


def release_corrections(context: IntakeContext) -> Iterator[Event]:
    """Pass on the corrected hours from the stored pages, and the outlook if they change it."""
    pending, changes_outlook = context.progress.corrected, False
    while len(pending):
        in_force = context.billed_at(int(pending[0]))
        count = min(int(np.searchsorted(pending, in_force.end)), max_pages(context))
        hours, pending, terms = pending[:count], pending[count:], in_force.terms
        closed = intervals_between(
            hours, context.per_hour, context.progress.origin, context.frontier
        )
        cells = round_corrected(Pages(context, hours).cells, hours, context)
        figures = metered(net_of_inner(cells, terms, context), closed, terms, context)
        event = Corrected(
            community=context.community, terms=terms.key, hours=hours, **dict(figures)
        )
        if context.rules.controls_on_time:
            changes_outlook |= learn_late(hours, terms, context)
            if has_devices(terms):
                event.devices = device_readings(cells, closed, terms, context)
                event.end_interval, changes_outlook = context.frontier, True
                context.progress.announced = ""  # a level is no part of an outlook
        yield event
    context.progress.corrected = pending
    if changes_outlook and context.control_interval == context.frontier:
        yield from announce(context)


def expire(context: IntakeContext) -> Iterator[Event]:
    """Move the correction horizon up to the start of a month, and delete the data before it."""
    clock, progress = context.clock, context.progress
    now = min(context.hour, progress.reported_until or context.hour)
    month = np.datetime64(clock.month_of(now)) - context.settings.correction_months
    horizon = clock.month_hours(str(month)).start
    first = context.first_correctable_hour
    if horizon > first:
        yield from release_corrections(context)  # while the later stages still have those hours
        progress.horizon = horizon
        look_back_hours = 24 * (LOOK_BACK_DAYS + 1)
        expired = range(first - look_back_hours, horizon - look_back_hours)
        READING_PAGES.delete(expired, context.store)
        ORIGIN_PAGES.delete(expired, context.store)
        expire_prices(expired, context)
        delete_forecasts(range(first, horizon), context)
        expire_quarantined(context)
        delete_carried(range(first, horizon), context.store)
        FILE_NAMES.delete(clock.months(first, horizon), context.store)
        profile_snapshots(context.store).delete_before(horizon)
        yield Expired(community=context.community, first_hour=first, end_hour=horizon)
