"""Control's own clock: announce coalitions and setpoints on time, whatever billing waits for.

While every reading and price comes in time, control is level with billing, and its outlook is the
one that follows each closed interval. Otherwise it goes ahead, when the meters that report live
have reported or a tick says that an interval has begun. It announces only that interval, from what
is known by then. Hours that it jumps over are formed when billing reaches them.
"""

from collections.abc import Iterator

import numpy as np

from settlement.dispatch.devices import has_devices
from settlement.intake.forecasting.ahead import delete_own_profile, forecast_ahead
from settlement.intake.forecasting.day_ahead import day_ahead_requests
from settlement.intake.forecasting.later_prices import later_agreed
from settlement.intake.live.reporting import Reporting, first_unreported
from settlement.intake.metering.members import device_readings
from settlement.intake.pages import known_cells
from settlement.intake.prices import StandInPrices, quote
from settlement.intake.screening import page_positions
from settlement.intake.state import IntakeContext
from settlement.model.blocks import Event
from settlement.model.handoffs import NO_FIGURES, Outlook, intervals_between
from settlement.model.inputs import Readings
from settlement.model.terms import EARLIEST, NEVER, Terms
from settlement.numerics.arrays import Bools, Ints

_RECENT_HOURS = 6  # how far back control looks for a real battery's level
_LIVE_HOURS = 2  # readings that lag the wall clock by more are old ones
_SILENT_HOURS = 24  # how long ticks steer without any reading


def reporting(context: IntakeContext) -> Reporting:
    interval = context.control_interval
    hour = NEVER - 1 if interval == EARLIEST else interval // context.per_hour
    meter_terms = context.meter_terms_at(hour)
    live = np.zeros_like(meter_terms.held)
    live[context.progress.live] = True
    return Reporting(
        *(context.reported, meter_terms.held, live, meter_terms.metered_battery),
        *(context.progress.awaited, 24 * context.per_hour),
    )


def note_message(readings: Readings, context: IntakeContext) -> None:
    """Take what a message shows beyond its rows, which have been applied.

    A gateway that sends each interval as one batch has sent all that it has, so the meters that
    its next batch lacks are not waited for.
    """
    progress, meters = context.progress, reporting(context)
    column, interval = page_positions(readings, context)
    is_batch = not readings.separate and len(interval) > 0 and interval.min() == interval.max()
    if context.control_interval == EARLIEST:
        only_batteries = is_batch and meters.has_battery[column].all()
        for reported in meters.reported[meters.has_battery].tolist():
            if reported > EARLIEST and (only_batteries or reported - 1 in progress.open_intervals):
                _await(reported + only_batteries, context)
    if is_batch:
        at, included = int(interval[0]), np.zeros_like(meters.held)
        included[column] = True
        awaited = max(progress.frontier or EARLIEST, progress.awaited)
        if progress.batched + 1 == at == awaited and _suffices(included, meters):
            _await(at + 1, context)
        if np.array_equal(included & meters.held, (meters.reported == at) & meters.held):
            progress.batched = at


def _suffices(included: Bools, meters: Reporting) -> bool:
    most = 2 * (included & meters.held).sum() > meters.held.sum()
    return bool(most or (included & meters.has_battery).any())


def moves_control(at_s: int, context: IntakeContext) -> bool:
    """Tell whether a tick would move control on. It never overtakes a replay of old readings."""
    now, per_hour = context.clock.interval_at(at_s), context.per_hour
    if not context.rules.controls_on_time or now <= context.control_interval:
        return False
    age = now - context.reported[context.is_meter]
    keeps_up = now - context.control_interval <= _LIVE_HOURS * per_hour
    longest = (_SILENT_HOURS if keeps_up else _LIVE_HOURS) * per_hour
    return bool(((age <= longest) & (keeps_up | (age >= 0))).any())


def take_tick(at_s: int, context: IntakeContext) -> None:
    if moves_control(at_s, context):
        progress = context.progress
        progress.ticked = context.clock.interval_at(at_s)
        given_up = progress.ticked - _LIVE_HOURS * context.per_hour
        if given_up > max(progress.frontier or EARLIEST, progress.awaited):
            _await(given_up, context)


def forget_clock(context: IntakeContext) -> None:
    """Put control back to billing's interval, as the readings that moved it do not count."""
    context.progress.awaited = context.progress.ticked = EARLIEST


def is_outlook_due(context: IntakeContext) -> bool:
    """Tell whether control needs an outlook of its own, and has moved since the last one."""
    progress, interval = context.progress, context.control_interval
    is_ahead = interval > (progress.frontier or EARLIEST) or not progress.is_priced
    return is_ahead and progress.announced_ahead != _position(context)


def move_on(context: IntakeContext) -> Iterator[Event]:
    """Move control as far as the live meters allow, and announce its interval if it is ahead."""
    progress = context.progress
    if not context.rules.controls_on_time or context.control_interval == EARLIEST:
        return
    frontier, newest = progress.frontier or EARLIEST, int(context.reported.max())
    while (later := first_unreported(reporting(context), frontier, newest)) > max(
        progress.awaited, frontier
    ):
        _await(later, context)
    if is_outlook_due(context):
        progress.announced_ahead = _position(context)
        yield from _announce(context)
    elif context.control_interval == frontier:
        progress.live = []
        delete_own_profile(context.store)


def _position(context: IntakeContext) -> list[int]:
    return [context.progress.awaited, context.control_interval]


def _await(interval: int, context: IntakeContext) -> None:
    context.progress.awaited = int(interval)
    context.progress.live = np.flatnonzero(context.reported >= interval - 1).tolist()


def _announce(context: IntakeContext) -> Iterator[Event]:
    interval, frontier = context.control_interval, context.progress.frontier
    hours = np.array([interval // context.per_hour])
    terms, prices = context.billed_at(int(hours[0])).terms, StandInPrices(context.store)
    if terms.config.vpp:  # their setpoints are those of a day's schedule
        yield from () if frontier is None else day_ahead_requests(context, interval)
    elif terms.members and (quoted := quote(terms, hours, prices)).hours:
        first = max(interval - _RECENT_HOURS * context.per_hour, frontier or EARLIEST)
        yield Outlook(
            community=context.community,
            terms=terms.key,
            hours=hours,
            interval=interval,
            begun=interval % context.per_hour > 0,
            later_agreed=later_agreed(terms, hours, prices),
            ahead=True,
            recent=_recent(first, interval, terms, context) if has_devices(terms) else NO_FIGURES,
            follows_closed=first == frontier,
            **dict(forecast_ahead(int(hours[0]), terms, context)),
            **dict(quoted.prices),
        )


def _recent(first: int, end: int, terms: Terms, context: IntakeContext) -> Ints:
    """Return what is known of some intervals, as [interval, DEVICE_FIGURES, member]."""
    hours = np.arange(first // context.per_hour, end // context.per_hour + 1)
    within = intervals_between(hours, context.per_hour, first, end)
    return device_readings(known_cells(hours, context), within, terms, context)[within]
