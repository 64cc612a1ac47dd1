"""Carry out a delivery or a restatement, in parts that can each be committed.

1. File the delivery's prices, forecasts and readings.
2. Survey each month whose readings or terms have changed.
3. Plan which hours are billed. If any closed hour would now close differently, rewind:
   take every stage back to its snapshot of that month's start.
4. Close or skip each hour from there. Where the frontier had been, the restatement ends, and
   the rest is new.

So the bills are those of one fresh run, which takes the same steps with nothing to rewind.
"""

from collections.abc import Generator, Iterator

from settlement.intake.configuring import Reconfigured, apply_pending_terms, configure, not_applied
from settlement.intake.forecasting.ahead import delete_own_profile
from settlement.intake.forecasting.forecasts import take_forecasts
from settlement.intake.handoffs import announce, release_corrections
from settlement.intake.live.closing import close_due
from settlement.intake.live.control import forget_clock
from settlement.intake.live.start import release_buffered
from settlement.intake.prices import apply_late_prices, take_prices
from settlement.intake.restating.closing import Plan, close_next, plan
from settlement.intake.restating.deliveries import buffer_event, is_key_of, take_buffered
from settlement.intake.restating.filing import Filed, file_rows
from settlement.intake.restating.survey import Survey, survey_month, surveyed_months
from settlement.intake.restating.unbilled import report_unbilled
from settlement.intake.restating.withdrawal import withdraw
from settlement.intake.screening import (
    UNKNOWN_COMMUNITY,
    placeable,
    reject_before_start,
    reject_far_future,
    reject_too_late,
    validate_rows,
)
from settlement.intake.state import IntakeContext, overlaid, spans_of
from settlement.model.base import ConfigError
from settlement.model.blocks import Block, Event, Input
from settlement.model.codec import encode, get_block, load, load_existing
from settlement.model.faults import joined
from settlement.model.handoffs import Flushed
from settlement.model.inputs import (
    Configure,
    Flush,
    Forecasts,
    Prices,
    Readings,
    Restate,
    Withdrawal,
)
from settlement.model.outputs import Rejected
from settlement.model.store import Store
from settlement.model.terms import EARLIEST, NEVER

KEY = "work"
_ROWS_PER_PART = 100_000
_LONGEST_FORESIGHT_HOURS = 48  # of `lookahead`, and of a day's schedule


class Work(Block):
    delivered: bool = False  # the books extend to the last readings, not only to the frontier
    waiting: list[str] = []  # the keys of events to file
    # Of readings that have been filed: their keys, and their first and last start.
    readings: list[tuple[str, int, int]] = []
    unsurveyed: list[str] = []
    changed: int = NEVER  # the first hour whose terms, prices or forecasts differ
    reasons: list[str] = []
    filed: Filed = Filed()
    plan: Plan | None = None
    withdrawing: bool = False
    version: int = 2  # the format of the input that began it; format 2 did not note that


def begin_delivery(
    flush: Flush, context: IntakeContext | None, store: Store
) -> Generator[Event, None, IntakeContext | None]:
    keys, work = take_buffered(flush.delivery, store), Work(delivered=True)
    configurations = [key for key in keys if is_key_of(key, Configure)]
    work.waiting = keys[len(configurations) :]
    if context:
        yield from release_corrections(context)
        # Prices are filed first, since the new terms may need them.
        while work.waiting and is_key_of(work.waiting[0], Prices):
            yield from _file_next(work, context)
    for key in configurations:
        event = load_existing(Configure, store, key)
        store.delete(key)
        context = yield from _with_terms(event, flush.restate, work, context, store)
    if context is None:
        for key in work.waiting:
            store.delete(key)
        yield Rejected.one(flush.community, "unknown_community", UNKNOWN_COMMUNITY, flush.source)
        return None
    if flush.restate:
        asked = Restate(community=flush.community, source=flush.source)
        context = yield from _apply_pending(asked, work, context)
    _begin(work, context)
    return context


def begin_restatement(
    event: Restate, context: IntakeContext
) -> Generator[Event, None, IntakeContext]:
    work = Work()
    yield from release_corrections(context)
    context = yield from _apply_pending(event, work, context)
    _begin(work, context)
    return context


def begin_new_terms(change: Reconfigured) -> None:
    _begin(Work(changed=change.changed, reasons=change.differences), change.context)


def begin_with_prices(changed: int, context: IntakeContext) -> None:
    """Resume a delivery that stalled on a missing price, now that prices have arrived."""
    _begin(Work(delivered=True, changed=_first_affected(changed, context)), context)


def continue_work(most_bills: int, context: IntakeContext) -> Iterator[Event]:
    work = load_existing(Work, context.store, KEY)
    if work.waiting:
        yield from _file_next(work, context)
    elif work.unsurveyed:
        yield from survey_month(work.unsurveyed.pop(0), work.filed, context)
    elif work.plan is None:
        yield from _plan(work, context)
    elif not work.plan.done:
        yield from close_next(work.plan, most_bills, context)
    else:
        yield from _finish(work, work.plan, context)
        return
    context.store.put(KEY, encode(work))


def last_filed(store: Store) -> Filed:
    """Return the changes and conflicts that filing the last delivery found."""
    return load(Filed, store, "filed") or Filed()


def _with_terms(
    event: Configure, restate: bool, work: Work, context: IntakeContext | None, store: Store
) -> Generator[Event, None, IntakeContext | None]:
    try:
        change = configure(event, context, store)
    except ConfigError as error:
        yield Rejected.one(event.community, "bad_configuration", str(error), event.source)
        return context
    yield from change.configured
    _note_terms(change, work)
    for notice in change.notices:
        yield Rejected.one(event.community, "not_applied", notice, event.source)
    if change.configured and not restate and (reason := not_applied(change.context)):
        yield Rejected.one(event.community, "not_applied", reason, event.source)
    return change.context


def _apply_pending(
    event: Restate, work: Work, context: IntakeContext
) -> Generator[Event, None, IntakeContext]:
    first = context.clock.month_hours(event.first_month).start if event.first_month else EARLIEST
    first = max(first, context.progress.horizon)
    if not event.keep_terms:
        apply_late_prices(first, context)
        try:
            change = apply_pending_terms(first, context)
        except ConfigError as error:
            yield Rejected.one(event.community, "bad_configuration", str(error), event.source)
        else:
            context = change.context
            _note_terms(change, work)
    work.changed = min(work.changed, first)
    work.reasons.insert(0, event.reason or "a restatement was asked for")
    return context


def _note_terms(change: Reconfigured, work: Work) -> None:
    work.changed = min(work.changed, change.changed)
    work.reasons += change.differences


def _begin(work: Work, context: IntakeContext) -> None:
    progress, clock, store = context.progress, context.clock, context.store
    if progress.held:
        for held in release_buffered(context):
            buffer_event(held.model_copy(update={"delivery": " held"}), store)
        work.waiting = take_buffered(" held", store) + work.waiting
    work.delivered |= progress.frontier is None
    months = set(surveyed_months(context))
    if progress.frontier is not None:
        end = max(context.frontier, int(progress.latest.max()) + 1)
        months.update(clock.months(context.first_correctable_hour, -(-end // context.per_hour)))
    first = max(progress.unsurveyed, progress.horizon)
    months = {name for name in months if clock.month_hours(name).stop > first}
    quarantined = {m for day in progress.quarantined for m in clock.months(24 * day, 24 * day + 24)}
    months |= {name for name in quarantined if clock.month_hours(name).start >= progress.horizon}
    work.unsurveyed, progress.unsurveyed = sorted(months), NEVER
    work.version = context.version
    store.put(KEY, encode(work))


def _file_next(work: Work, context: IntakeContext) -> Iterator[Event]:
    event = get_block(Input, context.store, work.waiting[0])
    if isinstance(event, Readings):
        yield from _file_readings(event, work, context)
        return
    context.store.delete(work.waiting.pop(0))
    if isinstance(event, Withdrawal):
        yield from _withdraw(event, work, context)
        return
    if isinstance(event, Prices):
        changed, what = (yield from take_prices(event, context)), f"prices of {event.series!r}"
    else:
        assert isinstance(event, Forecasts)
        changed, what = (yield from take_forecasts(event, context)), "forecasts"
    if (changed := _first_affected(changed, context)) < context.first_unbegun_hour:
        work.changed = min(work.changed, changed)
        work.reasons += [f"new {what}"] * (not work.withdrawing)


def _withdraw(event: Withdrawal, work: Work, context: IntakeContext) -> Iterator[Event]:
    changed, clock = (yield from withdraw(event, context)), context.clock
    work.withdrawing, context.progress.final_until = True, EARLIEST
    work.reasons.append(f"{event.file} was withdrawn")
    if changed < NEVER and event.kind == "readings":
        end_hour = clock.hour_at(max(end_s for *_, end_s in event.spans) - 1) + 1
        work.unsurveyed = sorted({*work.unsurveyed, *clock.months(changed, end_hour)})
    elif changed < NEVER:
        changed = _first_affected(changed, context)
    work.changed = min(work.changed, changed)


def _first_affected(hour: int, context: IntakeContext) -> int:
    """Return the first hour whose plans may have used the prices and forecasts of `hour`."""
    first = hour - _LONGEST_FORESIGHT_HOURS
    configs = (terms.config for _, terms in spans_of(context.terms_at, first, hour))
    return first if any(c.dispatch.hours_ahead or c.vpp for c in configs) else hour


def _file_readings(first: Readings, work: Work, context: IntakeContext) -> Iterator[Event]:
    blocks, count = [first], len(first)
    for key in work.waiting[1:]:
        if count >= _ROWS_PER_PART or not is_key_of(key, Readings):
            break
        blocks.append(get_block(Readings, context.store, key))
        count += len(blocks[-1])
    for block in blocks:
        span = (int(block.start_s.min()), int(block.start_s.max())) if len(block) else (0, 0)
        work.readings.append((work.waiting.pop(0), *span))
    rows = Readings.joined(blocks) if len(blocks) > 1 else first
    context.add_allotment_columns(rows)
    (usable, rejected), fits = validate_rows(rows, context), placeable(rows, context)
    yield from rejected
    yield from reject_too_late(rows, usable & ~fits, context)
    months = yield from file_rows(rows if fits.all() else rows.take(fits), work.filed, context)
    work.unsurveyed = sorted(months.union(work.unsurveyed))


def _plan(work: Work, context: IntakeContext) -> Iterator[Event]:
    progress = context.progress
    survey = Survey(context, None if work.delivered else context.frontier)
    by_clock = work.delivered and not work.withdrawing and context.settings.close_by_clock
    if by_clock and survey.books:
        survey = Survey(context, max(survey.books.end, progress.forced))
    yield from _reject_outside_books(work, survey)
    files = [] if work.withdrawing else work.filed.files
    reasons = work.reasons + [f"new readings in {file}" for file in files]
    reason = joined(reasons or ["readings that had been kept, or that follow, changed the past"])
    changed = min(work.changed, work.filed.changed)
    work.plan = yield from plan(survey, changed, reason, reopen=work.withdrawing)


def _reject_outside_books(work: Work, survey: Survey) -> Iterator[Rejected]:
    """Reject readings outside the books. They stay stored, to be billed if the gap is filled."""
    context, clock = survey.context, survey.context.clock
    first_s, end_s = EARLIEST, NEVER
    if survey.books and survey.plausible:
        first_s, end_s = map(clock.interval_start, (survey.books.first, survey.plausible[-1].end))
    for key, earliest_s, latest_s in work.readings:
        if not first_s <= earliest_s <= latest_s < end_s and survey.books:
            rows = load_existing(Readings, context.store, key)
            usable = validate_rows(rows, context)[0] & placeable(rows, context)
            days = context.terms_at(NEVER - 1).terms.config.intake.max_ahead_days
            yield from reject_before_start(rows, usable & (rows.start_s < first_s), first_s)
            yield from reject_far_future(rows, usable & (rows.start_s >= end_s), days)
        context.store.delete(key)
    work.readings = []


def _finish(work: Work, done: Plan, context: IntakeContext) -> Iterator[Event]:
    progress, store = context.progress, context.store
    store.delete(KEY)
    store.put("filed", encode(work.filed))
    yield from report_unbilled(survey := Survey(context, done.end), done.unpriced)
    context.reported[:] = survey.last
    if work.withdrawing:
        forget_clock(context)
    delete_own_profile(store)
    if done.end is None:
        progress.frontier, progress.origin, progress.forced = None, EARLIEST, EARLIEST
        progress.open_intervals = progress.open_intervals[:0]
        context.set_absences([(EARLIEST, "")])
    else:
        last_hour = -(-context.frontier // context.per_hour)
        context.set_absences(overlaid(context.absences, last_hour, NEVER, ""))
        plausible = survey.reported < (survey.plausible[-1].end if survey.plausible else EARLIEST)
        progress.open_intervals = survey.reported[plausible & (survey.reported >= context.frontier)]
        progress.forced = context.frontier if work.delivered else min(progress.forced, done.end)
        progress.reported_until = done.reported_until
        yield from announce(context)
    yield Flushed(community=context.community, reported_until=done.reported_until)
    if not work.delivered:
        yield from close_due(context)
