"""Read from intake's state how far a community has got, and what holds it up."""

from functools import lru_cache

import numpy as np

from settlement.intake.prices import quote
from settlement.intake.restating import work
from settlement.intake.restating.deliveries import BufferedDeliveries
from settlement.intake.scheduled import scheduled_terms
from settlement.intake.stage import load_context
from settlement.intake.state import IntakeContext
from settlement.intake.terms_changes import differences
from settlement.model.clock import utc
from settlement.model.codec import load
from settlement.model.status import CommunityStatus, StageStatus, TermsSummary
from settlement.model.store import Store
from settlement.model.terms import EARLIEST, NEVER, Terms, schedule_of

_OVERDUE_S = 2 * 3600  # past the grace
_MOST_METERS, _MOST_SCHEDULED, _MOST_CONFIGURATIONS, _MOST_CHANGES = 1000, 5, 24, 10


def intake_status(
    community: str, store: Store, now_s: int, before: StageStatus | None = None
) -> StageStatus | None:
    """Return intake's part of a community's status, or None if it has nothing of it.

    `before` is the previous answer, which shows whether billing has moved on since.
    """
    status, context = CommunityStatus(community=community), load_context(store)
    buffered = load(BufferedDeliveries, store, "deliveries")
    is_buffering = bool(buffered and buffered.deliveries)
    if context is None:
        part = StageStatus(stage="intake", status=status.waiting("end_of_delivery"))
        return part if is_buffering else None
    progress, clock = context.progress, context.clock
    pending = progress.open_intervals[:1].tolist() or [clock.interval_at(now_s)]
    following = pending[0] if progress.frontier is None else progress.frontier
    hour = following // context.per_hour
    status.terms, *status.scheduled_terms = _terms_from(hour, context)
    status.quarantined_readings = sum(progress.quarantined.values())
    if progress.frontier is not None and hour * context.per_hour > progress.origin:
        status.billed_until = utc(clock.hour_start(hour))
    status = _with_meters(status, following, now_s, context)
    status = _with_causes(status, hour, context)

    moved_s, overdue_s = 0, None
    if before:
        moved_s = before.moved_s if before.status.billed_until == status.billed_until else now_s
    if progress.frontier is not None:
        # Old readings that keep coming are a replay, and not overdue.
        since_s = max(clock.hour_start(hour + 1), moved_s)
        overdue_s = since_s + 60 * context.settings.grace_minutes + _OVERDUE_S
    # An abandoned delivery stays buffered for long, and holds up nothing else.
    if is_buffering and (progress.frontier is None or now_s >= (overdue_s or NEVER)):
        status = status.waiting("end_of_delivery")
    return StageStatus(stage="intake", status=status, moved_s=moved_s, overdue_s=overdue_s)


def _with_meters(
    status: CommunityStatus, following: int, now_s: int, context: IntakeContext
) -> CommunityStatus:
    """Add the last reading and the silent meters. `following` is the next interval to close."""
    clock, reported, per_hour = context.clock, context.reported, context.per_hour
    latest = np.maximum(context.progress.latest, reported)
    if (last := int(latest[context.is_meter].max(initial=EARLIEST))) > EARLIEST:
        status.last_reading = utc(clock.interval_start(last))
    held = context.meter_terms_at(following // per_hour).held
    held_before = context.meter_terms_at((following - 1) // per_hour).held
    # One meter whose clock runs ahead must not make all the others look silent.
    newest = int(latest[held & (latest <= clock.interval_at(now_s))].max(initial=EARLIEST))
    due = newest - context.grace_intervals - per_hour
    # Given its price, only the lack of a majority leaves an interval open for so long.
    is_stuck = due >= following
    silent = held & is_stuck & (reported <= max(due, following + context.grace_intervals - 1))
    if context.progress.frontier is not None:
        silent |= held & held_before & (reported < following - 1)
    meters = sorted(context.setup.meters[column] for column in np.flatnonzero(silent))
    status.silent_meters, status.silent_meter_count = meters[:_MOST_METERS], len(meters)
    return status.waiting("meters", f"{len(meters):,} of {held.sum():,}") if is_stuck else status


def _with_causes(status: CommunityStatus, hour: int, context: IntakeContext) -> CommunityStatus:
    progress, terms = context.progress, context.terms_at(hour).terms
    if begun := load(work.Work, context.store, work.KEY):
        return status.waiting("delivery" if begun.delivered else "restatement")
    if progress.frontier is None:
        status = status.waiting("first_readings")
    elif not terms.members:
        return status.waiting("members")
    if progress.unpriced or progress.stalled:
        missing = quote(terms, np.array([hour]), context.store).missing
        return status.waiting("price", missing) if missing else status
    return status


def _terms_from(hour: int, context: IntakeContext) -> list[TermsSummary]:
    """Summarise the terms of an hour, the next few, and those of each scheduled configuration."""
    configured = [start for start, _ in scheduled_terms(context)[:_MOST_CONFIGURATIONS]]
    hour = min([hour, *(start - 1 for start in configured)])  # before any reading, it is a guess
    starts, end = set(configured), hour
    for _ in range(_MOST_SCHEDULED):
        if (end := context.terms_at(end).end) == NEVER:
            break
        starts.add(end)
    terms = context.terms_at(hour).terms
    found = [_summary(terms, _first_hour(terms, hour, context), ())]
    for start in sorted(starts):
        before, terms = (context.terms_at(at).terms for at in (start - 1, start))
        found.append(_summary(terms, start, _changes(before, terms)))
        found[-1].can_be_withdrawn = start in configured
    return found


def _first_hour(terms: Terms, hour: int, context: IntakeContext) -> int:
    schedule = schedule_of(terms.key.partition("@")[0], context.store)
    configured = max(start for start in context.setup.starts if start <= hour)
    return max(configured, schedule.starts[schedule.epoch_at(hour)])


def _summary(terms: Terms, first_hour: int, changes: tuple[str, ...]) -> TermsSummary:
    return TermsSummary(
        since=utc(terms.clock.hour_start(first_hour)) if first_hour > EARLIEST else None,
        configuration=terms.key.partition("@")[0],
        members=len(terms.members),
        changes=list(changes),
    )


@lru_cache(maxsize=1024)
def _changes(old: Terms, new: Terms) -> tuple[str, ...]:
    return tuple(differences(old, new)[:_MOST_CHANGES])
