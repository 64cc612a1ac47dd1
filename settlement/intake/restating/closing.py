"""Close hours whose readings are all stored, rewinding first if the past has changed."""

from collections.abc import Generator, Iterator

import numpy as np

from settlement.intake.forecasting.day_ahead import reset_scheduled_days
from settlement.intake.forecasting.profile import profile_snapshots
from settlement.intake.handoffs import announce, close, expire, report_missing_price
from settlement.intake.metering.estimation import SHORT_GAP_HOURS, estimate, expected_once_begun
from settlement.intake.metering.fractions import reset_carried
from settlement.intake.pages import FLAGS, Pages, as_delivered, max_pages
from settlement.intake.prices import quote, unpriced_hours
from settlement.intake.restating.survey import Survey
from settlement.intake.state import IntakeContext, Timeline, entry_at, overlaid, spans_of
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load_existing
from settlement.model.handoffs import Restated, Rewound, Skipped
from settlement.model.inputs import HAS_IN, HAS_OUT, IN, OUT
from settlement.model.terms import EARLIEST, EVERYONE, NEVER, Terms
from settlement.numerics.arrays import Ints

_MAX_HOURS = 31 * 24


class Plan(Block):
    end: int | None  # the interval at which the books end; none if there is nothing to bill
    end_hour: int  # up to which hours are closed or skipped
    reported_until: int | None
    restating_until: int | None = None  # an hour
    unpriced: list[tuple[int, int]] = []
    done: bool = False


class FirstReadings(Block):
    intervals: Ints  # [IN | OUT, meter]


def plan(
    survey: Survey, changed: int, reason: str, *, reopen: bool
) -> Generator[Event, None, Plan]:
    """Decide which hours are billed, and rewind the stages if a closed hour is affected.

    `changed` is the first hour with other readings, prices, forecasts or terms. With `reopen`,
    months that the readings no longer complete become provisional again.
    """
    context, books, per_hour = survey.context, survey.books, survey.context.per_hour
    progress, had_closed = context.progress, context.first_unbegun_hour
    end_hour = max(-(-books.end // per_hour) if books else EARLIEST, had_closed)
    absences = survey.absences(end_hour)
    planned = Plan(
        end=books.end if books else None,
        end_hour=end_hour,
        reported_until=survey.reported_until if books else None,
        done=end_hour == EARLIEST,
    )
    origin = books.first if books else progress.origin
    if had_closed == EARLIEST:
        # An hour may have been announced, and must be withdrawn if it is skipped.
        progress.frontier = origin if books else None
    elif (hour := _first_to_close_again(survey, absences, changed)) < had_closed:
        planned.restating_until = had_closed
        reopen_from = (planned.reported_until or EARLIEST) if reopen else None
        yield from _rewind(hour, origin, reason, reopen_from, context)
    progress.origin, progress.latest, progress.unpriced = origin, survey.last.copy(), ""
    progress.channels = _channels(survey.first, np.array([NEVER - 1]))[0]
    context.store.put("first", encode(FirstReadings(intervals=survey.first)))
    context.set_absences(absences)
    return planned


def close_next(planned: Plan, most_bills: int, context: IntakeContext) -> Iterator[Event]:
    """Close or skip the next hours that share terms, a month and a side of the old frontier."""
    progress, per_hour, hour = context.progress, context.per_hour, context.hour
    if (
        planned.restating_until is not None
        and context.frontier >= planned.restating_until * per_hour
    ):
        planned.restating_until = None
        yield Restated(community=context.community)
    at_end = planned.end is None or context.frontier >= planned.end
    hour += at_end and context.frontier % per_hour > 0 and planned.end is not None
    if at_end and hour >= planned.end_hour:
        if planned.restating_until is not None:
            yield Restated(community=context.community)
        progress.frontier, planned.done = planned.end or progress.frontier, True
        return
    in_force = context.billed_at(hour)
    members = len(context.terms_at(hour).terms.members)
    size = min(max_pages(context), max(most_bills // max(members, 1), 1), _MAX_HOURS)
    hours = np.arange(
        hour, min(in_force.end, hour + size, planned.restating_until or planned.end_hour)
    )
    if in_force.terms.members:
        yield from _close(hours, in_force.terms, planned, context)
    else:
        yield from _skip(hours, context)


def _first_to_close_again(survey: Survey, absences: Timeline, changed: int) -> int:
    context, per_hour = survey.context, survey.context.per_hour
    progress, first = context.progress, context.first_correctable_hour
    if survey.books is None or survey.books.first != progress.origin:
        return EARLIEST
    if survey.books.end != context.frontier:  # a partly closed hour must close again in full
        changed = min(changed, min(survey.books.end, context.frontier) // per_hour)
    hour = first
    while hour < min(changed, context.first_unbegun_hour):
        (was, was_until), (now, until) = entry_at(context.absences, hour), entry_at(absences, hour)
        if was != now and context.terms_at(hour).terms.members:
            changed = hour
        hour = min(was_until, until, context.terms_at(hour).end)
    # An estimate may depend on the readings just after it.
    before = np.arange(
        max(changed - SHORT_GAP_HOURS, first), min(changed, context.first_unbegun_hour)
    )
    cells = Pages(context, before).cells
    return int(before[0]) if (as_delivered(cells) != cells).any() else changed


def _rewind(
    hour: int, origin: int, reason: str, reopen_from: int | None, context: IntakeContext
) -> Iterator[Rewound]:
    progress, snapshots = context.progress, profile_snapshots(context.store)
    first, taken = context.first_correctable_hour, snapshots.hours
    snapshot = max((earlier for earlier in taken if earlier <= hour), default=None)
    resume = max(progress.horizon, min(first, origin // context.per_hour))
    if snapshot is not None:
        resume = snapshot
    elif taken and progress.horizon == first:  # use the first, unless format 1 billed before it
        billed = any(terms.members for _, terms in spans_of(context.billed_at, first, taken[0]))
        snapshot = None if billed else taken[0]
    yield Rewound(
        community=context.community,
        snapshot=snapshot,
        end_interval=context.frontier,
        reason=reason,
        reopen_from=reopen_from,
    )
    reset_scheduled_days(context)
    reset_carried(context.store)
    snapshots.restore(snapshot)
    progress.frontier, progress.announced = resume * context.per_hour, ""


def _close(hours: Ints, terms: Terms, planned: Plan, context: IntakeContext) -> Iterator[Event]:
    progress, per_hour = context.progress, context.per_hour
    assert planned.end is not None
    progress.frontier = max(context.frontier, progress.origin)
    quoted = quote(terms, hours, context.store)
    if not quoted.hours:
        yield from _without_a_price(hours, terms, quoted.missing, planned, context)
        return
    hours, missing = hours[: quoted.hours], progress.unpriced
    pages = _without_estimates(hours, context)
    end = min((int(hours[-1]) + 1) * per_hour, planned.end)
    intervals, meter_terms = np.arange(context.frontier, end), context.meter_terms(terms)
    first = load_existing(FirstReadings, context.store, "first")
    begun = _channels(first.intervals, intervals)
    flags = pages.cells[..., FLAGS].reshape(-1, begun.shape[1])[intervals - hours[0] * per_hour]
    lacking = (expected_once_begun(begun, meter_terms) & ~flags).any(axis=1)
    estimate(pages, intervals[lacking], meter_terms, context, begun[lacking])
    pages.save()
    yield from announce(context)
    yield from close(pages, end, terms, quoted.prices, context, planned.reported_until)
    progress.unpriced = missing
    if planned.restating_until is None:
        yield from expire(context)


def _without_a_price(
    hours: Ints, terms: Terms, missing: str, planned: Plan, context: IntakeContext
) -> Iterator[Event]:
    """Handle a missing price: new hours wait for it, and restated hours are left unbilled."""
    if not context.progress.unpriced:
        yield from report_missing_price(missing, context)
    first = int(hours[0])
    if planned.restating_until is None:
        planned.unpriced.append((first, planned.end_hour))
        planned.done = context.progress.stalled = True
        return
    end = first + unpriced_hours(terms, hours, context.store)
    planned.unpriced.append((first, end))
    context.set_absences(overlaid(context.absences, first, end, EVERYONE))


def _skip(hours: Ints, context: IntakeContext) -> Iterator[Skipped]:
    first, end = int(hours[0]), int(hours[-1]) + 1
    _without_estimates(hours, context).save()
    terms = context.terms_at(first).terms
    yield Skipped(community=context.community, terms=terms.key, first_hour=first, end_hour=end)
    context.progress.frontier, context.progress.announced = end * context.per_hour, ""


def _without_estimates(hours: Ints, context: IntakeContext) -> Pages:
    pages = Pages(context, hours)
    if (given := as_delivered(pages.cells)) is not pages.cells:
        pages.written |= (given != pages.cells).any(axis=(1, 2, 3))
        pages.cells[:] = given
    return pages


def _channels(first: Ints, intervals: Ints) -> Ints:
    """Return the HAS bits of the channels that each meter has sent so far, as [interval, meter]."""
    begun = first[:, None] <= intervals[:, None]
    channels: Ints = HAS_IN * begun[IN] | HAS_OUT * begun[OUT]
    return channels
