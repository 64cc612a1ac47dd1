"""Take a new configuration into a community's timeline.

An undated edit holds in the hours that have not been billed. A dated entry holds from its date
in every month that is not final. Any other change to billed hours is pending until a restatement.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from settlement.checks import checked_schedule
from settlement.intake.prices import quote
from settlement.intake.scheduled import scheduled_for, scheduled_terms, with_edits
from settlement.intake.state import (
    IntakeContext,
    Progress,
    Setup,
    Timeline,
    entry_at,
    overlaid,
    spans_of,
    terms_in,
)
from settlement.intake.terms_changes import differences, with_dated_entries
from settlement.model.base import MAX_METERS, ConfigError
from settlement.model.clock import utc_text
from settlement.model.codec import encode
from settlement.model.config import Change, Community
from settlement.model.faults import CONFIG_FAULTS, joined
from settlement.model.handoffs import Configured
from settlement.model.inputs import Configure, Unschedule, meter_named
from settlement.model.store import Store
from settlement.model.terms import (
    EARLIEST,
    EVERYONE,
    NEVER,
    Terms,
    TermsSchedule,
    schedule_of,
    store_configuration,
)

_FIXED = ("timezone", "interval_minutes", "currency")


@dataclass(frozen=True)
class Reconfigured:
    context: IntakeContext
    configured: list[Configured] = field(default_factory=list)
    changed: int = NEVER  # the first billed hour whose terms now differ
    differences: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)  # about scheduled terms


def configure(event: Configure, context: IntakeContext | None, store: Store) -> Reconfigured:
    """Apply a new configuration. Raises `ConfigError`, in which case no terms change."""
    schedule = checked_schedule(event.config)
    if context is None:
        first = [(EARLIEST, schedule.digest)]
        blank = Setup(starts=[EARLIEST], digests=[schedule.digest], meters=[])
        configured = _store_schedule(schedule, store)
        context = IntakeContext(blank, Progress(), store, event.version)
        return _apply_timeline(first, first, [configured], context)
    check_fixed_keys(schedule_of(context.setup.digests[0], store).config, event.config)
    if len(schedule.meter_ids.union(map(meter_named, context.setup.meters))) > MAX_METERS:
        raise ConfigError(("members",), f"a community can have had at most {MAX_METERS:,} meters")
    if event.delivery:
        return _from_a_delivery(schedule, context)
    return _from_a_message(event, schedule, context)


def check_fixed_keys(before: Community, after: Community) -> None:
    for key in _FIXED:
        if getattr(before, key) != getattr(after, key):
            cause = f"cannot change once accounts are kept; it was {getattr(before, key)}"
            raise ConfigError((key,), cause)


def unschedule(event: Unschedule, context: IntakeContext) -> Reconfigured:
    """Withdraw scheduled terms, so that those before them go on. Raises `ConfigError`."""
    hours = [hour for hour, _ in scheduled_terms(context)]
    asked = context.clock.hour_of(event.effective_from) if event.effective_from else None
    if asked is not None and asked not in hours:
        cause = f"{scheduled_for(asked, context)} do not exist, or are in force already"
        raise ConfigError(("effective_from",), cause)
    if not hours:
        raise ConfigError(("effective_from",), "no terms are scheduled")
    timeline = context.setup.timeline
    first, end = (hours[0], NEVER) if asked is None else (asked, entry_at(timeline, asked)[1])
    requested = overlaid(_requested(context), first, end, entry_at(timeline, first - 1)[0])
    return _apply_timeline([e for e in timeline if not first <= e[0] < end], requested, [], context)


def apply_pending_terms(first_hour: int, context: IntakeContext) -> Reconfigured:
    """Apply the pending terms to all hours from `first_hour` on. Raises `ConfigError`."""
    timeline, requested, hour = context.setup.timeline, _requested(context), first_hour
    while hour < NEVER:
        digest, end = entry_at(requested, hour)
        timeline, hour = overlaid(timeline, hour, end, digest), end
    return _apply_timeline(timeline, requested, [], context)


def pending_edits(context: IntakeContext) -> list[tuple[int, int, list[str]]]:
    """List the spans of billed hours that have pending edits, with those edits in words."""
    differing = _differing(_requested(context), context)
    return [(hours.start, hours.stop, edits) for hours, _, _, edits in differing]


def not_applied(context: IntakeContext) -> str:
    """Return a warning about the pending edits, or an empty string if there are none."""
    if not (pending := pending_edits(context)):
        return ""
    first, end = (utc_text(context.clock.hour_start(h)) for h in (pending[0][0], pending[-1][1]))
    words = joined(edit for *_, edits in pending for edit in edits)
    return (
        f"the hours billed from {first} to {end} keep their terms, although in the "
        f"configuration {words}. A restatement, with the option `restate`, applies it to them"
    )


def request_terms(config: Community, context: IntakeContext) -> None:
    """Make a configuration pending for every hour, and apply it to none."""
    digest = _store_schedule(checked_schedule(config), context.store).digest
    context.setup.requested = [(EARLIEST, digest)]
    context.store.put("setup", encode(context.setup))


def _from_a_delivery(schedule: TermsSchedule, context: IntakeContext) -> Reconfigured:
    """Apply a delivery's configuration to every hour that has not been billed."""
    timeline, requested = context.setup.timeline, [(EARLIEST, schedule.digest)]
    hour = context.progress.horizon
    for hours in _billed(context):
        timeline, hour = overlaid(timeline, hour, hours.start, schedule.digest), hours.stop
    timeline = overlaid(timeline, hour, NEVER, schedule.digest)
    # Hours whose bills were reversed may still have older terms.
    is_applied = timeline == context.setup.timeline or not context.rules.withdraws
    if requested == _requested(context) and is_applied:
        return Reconfigured(context)
    configured = [_store_schedule(schedule, context.store)]
    timeline = _with_dates(timeline, schedule, configured, context)
    notices = [
        f"this delivery's configuration has replaced {scheduled_for(hour, context)}"
        for hour, _ in scheduled_terms(context)
        if context.rules.carries_edits
    ]
    return replace(_apply_timeline(timeline, requested, configured, context), notices=notices)


def _from_a_message(
    event: Configure, schedule: TermsSchedule, context: IntakeContext
) -> Reconfigured:
    """Apply a live configuration up to the next one that was given for a later date."""
    timeline, requested = context.setup.timeline, _requested(context)
    asked = context.clock.hour_of(event.effective_from) if event.effective_from else EARLIEST
    start = max(asked, context.first_unbegun_hour)
    digest, end = entry_at(timeline, start)
    requested_anew = (
        requested
        if not context.rules.restates
        else overlaid(requested, asked, end, schedule.digest)
    )
    if digest == schedule.digest and requested_anew == requested:
        return Reconfigured(context)
    carries = context.rules.carries_edits and digest != schedule.digest
    later, notices = with_edits(schedule.config, start, context) if carries else ({}, [])
    configured = [_store_schedule(one, context.store) for one in (schedule, *later.values())]
    for hour, one in later.items():
        requested_anew = overlaid(requested_anew, hour, entry_at(timeline, hour)[1], one.digest)
    if digest != schedule.digest:  # the entry is added even if its neighbour has the same digest
        entries = {hour: one.digest for hour, one in ({start: schedule} | later).items()}
        timeline = sorted((dict(timeline) | entries).items())
    if context.rules.restates and not event.effective_from:
        timeline = _with_dates(timeline, schedule, configured, context)
    return replace(_apply_timeline(timeline, requested_anew, configured, context), notices=notices)


def _with_dates(
    timeline: Timeline,
    schedule: TermsSchedule,
    configured: list[Configured],
    context: IntakeContext,
) -> Timeline:
    """Add the dated entries to the billed hours of months that are not final."""
    new, store = [(EARLIEST, schedule.digest)], context.store
    for hours, old, terms, _ in list(_differing(new, context, first_open_hour(context))):
        # A dated entry that was removed from the configuration also counts as a dated edit.
        previous = schedule_of(entry_at(_requested(context), hours.start)[0], store)
        changes = [*previous.config.changes, *schedule.config.changes]
        dated = _dated(old, terms, changes, hours.start)
        if dated is None or not differences(
            old, merged := dated.terms(dated.epoch_at(hours.start))
        ):
            continue
        if differences(merged, terms):
            configured.append(_store_schedule(dated, store))
        else:
            dated = schedule
        timeline = overlaid(timeline, hours.start, hours.stop, dated.digest)
    return timeline


def _dated(old: Terms, new: Terms, changes: list[Change], hour: int) -> TermsSchedule | None:
    begun = [change for change in changes if old.clock.hour_of(change.start) <= hour]
    try:
        return checked_schedule(with_dated_entries(old, new, begun))
    except CONFIG_FAULTS:
        return None  # the dated entries need the undated edits too, and so a restatement


def first_open_hour(context: IntakeContext, now_s: int = 0) -> int:
    """Return the first hour of the first month that is not final, by readings or the clock."""
    progress, clock = context.progress, context.clock
    if progress.frontier is None:
        return EARLIEST
    reported = min(context.hour, progress.reported_until or context.hour)
    month = clock.month_hours(clock.month_of(reported))
    days = context.terms_at(month.start - 1).terms.config.billing.final_after_days
    if max(reported, clock.hour_at(now_s)) < month.start + 24 * days:
        month = clock.month_hours(clock.month_of(month.start - 1))
    return max(month.start, progress.final_until)


def _billed(context: IntakeContext) -> Iterator[range]:
    """Yield the ranges of hours that were billed, even in part, and can still be corrected."""
    hour, last = context.first_correctable_hour, context.first_unbegun_hour
    while hour < last:
        absent, end = entry_at(context.absences, hour)
        if absent != EVERYONE:
            yield range(hour, min(end, last))
        hour = end


def _differing(
    timeline: Timeline, context: IntakeContext, first: int = EARLIEST
) -> Iterator[tuple[range, Terms, Terms, list[str]]]:
    """Yield billed hours whose terms `timeline` changes, with old terms, new terms and edits."""
    other = partial(terms_in, timeline, store=context.store, version=context.version)
    for billed in _billed(context):
        for outer, old in spans_of(context.terms_at, max(first, billed.start), billed.stop):
            for hours, new in spans_of(other, outer.start, outer.stop):
                if found := differences(old, new):
                    yield hours, old, new, found


def _apply_timeline(
    timeline: Timeline, requested: Timeline, configured: list[Configured], context: IntakeContext
) -> Reconfigured:
    progress, store = context.progress, context.store
    changed = list(_differing(timeline, context))
    for hours, _, terms, _ in changed:
        for month in range(hours.start, hours.stop, 744):
            part = np.arange(month, min(month + 744, hours.stop))
            if missing := quote(terms, part, store).missing:
                raise ConfigError(("tariff",), f"{missing}, so the past cannot be billed by it")
    named = set().union(*(schedule_of(c.digest, store).meter_ids for c in configured))
    if timeline != context.setup.timeline:
        progress.unsurveyed = EARLIEST
    setup = Setup(
        starts=[start for start, _ in timeline],
        digests=[digest for _, digest in timeline],
        meters=context.setup.meters,
        requested=requested if context.rules.restates else [],
    )
    context = IntakeContext(setup, progress, store, context.version)
    context.add_columns(named)
    return Reconfigured(
        context,
        configured,
        changed[0][0].start if changed else NEVER,
        [difference for *_, some in changed for difference in some],
    )


def _requested(context: IntakeContext) -> Timeline:
    return context.setup.requested or context.setup.timeline


def _store_schedule(schedule: TermsSchedule, store: Store) -> Configured:
    configured = Configured(
        community=schedule.config.id, digest=schedule.digest, config_json=schedule.config_json
    )
    store_configuration(configured, store)
    return configured
