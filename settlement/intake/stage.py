"""The intake stage, which turns inputs in any order into an ordered log of closed intervals."""

from collections.abc import Generator, Iterator

import numpy as np

from settlement.dispatch.devices import has_devices
from settlement.intake.access import refusals, takes_orders_only_on_control
from settlement.intake.configuring import configure, first_open_hour, pending_edits, unschedule
from settlement.intake.forecasting.forecasts import take_forecasts
from settlement.intake.handoffs import announce, release_corrections
from settlement.intake.live import control
from settlement.intake.live.closing import close_due, take_readings
from settlement.intake.live.registers import last_readings, readings_from, refusal
from settlement.intake.live.start import end_of_delivery, hold, start
from settlement.intake.prices import take_prices
from settlement.intake.quarantine import quarantine
from settlement.intake.restating import work
from settlement.intake.restating.deliveries import buffer_event, is_opened_on_control
from settlement.intake.restating.unbilled import gaps
from settlement.intake.screening import (
    UNKNOWN_COMMUNITY,
    placeable,
    reject,
    unbilled,
    validate_rows,
)
from settlement.intake.state import IntakeContext, Progress, Setup
from settlement.model.base import ConfigError
from settlement.model.blocks import Event, Handoff, Input
from settlement.model.codec import encode, load, pack
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.handoffs import Flushed, InvoicesOrdered, PostingsOrdered, Recalled
from settlement.model.inputs import (
    Configure,
    Continue,
    Flush,
    Forecasts,
    IssueInvoices,
    MeterRows,
    Post,
    Prices,
    Readings,
    Recall,
    Registers,
    Remove,
    Restate,
    Tick,
    Unschedule,
)
from settlement.model.outputs import Rejected
from settlement.model.store import REMOVED, Store
from settlement.model.terms import EARLIEST


def intake(event: Event, store: Store) -> Iterator[Event]:
    """Run the intake stage on one input. While `is_busy`, it must be given only `Continue`."""
    assert isinstance(event, Input)
    if isinstance(event, Remove):
        store.put(REMOVED, pack(b""))
        return
    if store.get(REMOVED) is not None:
        reason = f"the community {event.community!r} has been removed, and its id stays taken"
        yield from _unknown_community(event, reason)
        return
    if event.order_on_readings and not is_opened_on_control(event.delivery, store):
        context = load_context(store, event.version)
        if context and takes_orders_only_on_control(context):
            yield from refusals(event)
            return
    if event.delivery and not isinstance(event, Flush):
        buffer_event(event, store)
        return
    if isinstance(event, Continue) and (begun := load(work.Work, store, work.KEY)):
        event.version = begun.version
    for result in _take(event, store):
        if isinstance(result, Handoff):
            result.version = event.version
        yield result


def is_busy(store: Store) -> bool:
    return store.get(work.KEY) is not None


def load_context(store: Store, version: int = CURRENT_FORMAT) -> IntakeContext | None:
    """Load a community's intake state, or return None if it has not been configured."""
    setup, progress = load(Setup, store, "setup"), load(Progress, store, "progress")
    return IntakeContext(setup, progress, store, version) if setup and progress else None


def _take(event: Input, store: Store) -> Iterator[Event]:
    context = load_context(store, event.version)
    if isinstance(event, Configure):
        context = yield from _configure(event, context, store)
    elif isinstance(event, Flush) and event.delivery:
        context = yield from work.begin_delivery(event, context, store)
    elif isinstance(event, Recall):
        yield Recalled(**event.fields_for(Recalled))
    elif context is None:
        yield from _unknown_community(event)
    elif isinstance(event, Unschedule):
        context = yield from _unschedule(event, context)
    elif isinstance(event, Readings):
        yield from _readings(event, context)
    elif isinstance(event, Registers):
        yield from _from_registers(readings_from(event, context), context)
    elif isinstance(event, Forecasts):
        yield from take_forecasts(event, context)
        yield from announce(context)
    elif isinstance(event, Prices):
        yield from _prices(event, context)
    elif isinstance(event, Flush):
        yield from _from_registers(last_readings(event.source, context), context)
        yield from _flush(context)
        if event.restate:
            asked = Restate(community=event.community, source=event.source)
            context = yield from work.begin_restatement(asked, context)
    elif isinstance(event, Tick):
        yield from _tick(event, context)
    elif isinstance(event, Restate):
        context = yield from work.begin_restatement(event, context)
    elif isinstance(event, IssueInvoices):
        yield from release_corrections(context)
        yield _ordered(event, context)
    elif isinstance(event, Post):
        terms = context.terms_at(context.clock.hour_at(event.received_s)).terms
        yield PostingsOrdered(**event.fields_for(PostingsOrdered), terms=terms.key)
    elif isinstance(event, Continue):
        yield from work.continue_work(event.most_bills, context)
    if context and isinstance(event, Configure | Unschedule | Forecasts | Prices):
        context.progress.announced_ahead = []
    if context and _may_move_control(event) and not is_busy(store):
        yield from control.move_on(context)
    if context:
        store.put("progress", encode(context.progress))


def _may_move_control(event: Input) -> bool:
    """Tell whether an event is a live message. Files are history, and steer nothing."""
    if isinstance(event, Readings):
        return not event.more
    return isinstance(event, Forecasts | Prices | Configure | Registers | Tick)


def wants_tick(at_s: int, store: Store) -> bool:
    """Tell whether a community needs to be told the time, for closing or for a real battery."""
    if (context := load_context(store)) is None:
        return False
    steers = has_devices(context.terms_at(context.clock.hour_at(at_s)).terms)
    return context.settings.close_by_clock or (steers and control.moves_control(at_s, context))


def _configure(
    event: Configure, context: IntakeContext | None, store: Store
) -> Generator[Event, None, IntakeContext | None]:
    if context and context.rules.restates:
        yield from release_corrections(context)  # while their terms are still in force
    try:
        change = configure(event, context, store)
    except ConfigError as error:
        yield Rejected.one(event.community, "bad_configuration", str(error), event.source)
        return context
    yield from change.configured
    for notice in change.notices:
        yield Rejected.one(event.community, "not_applied", notice, event.source)
    if change.differences:
        work.begin_new_terms(change)
    elif change.configured:
        yield from announce(change.context)
        yield from close_due(change.context)
    return change.context


def _unschedule(event: Unschedule, context: IntakeContext) -> Generator[Event, None, IntakeContext]:
    try:
        return unschedule(event, context).context
    except ConfigError as error:
        yield Rejected.one(event.community, "bad_configuration", str(error), event.source)
        return context


def _ordered(event: IssueInvoices, context: IntakeContext) -> InvoicesOrdered:
    ordered = InvoicesOrdered(**event.fields_for(InvoicesOrdered))
    if context.rules.checks_orders:
        context.progress.final_until = first_open_hour(context, event.received_s)
        ordered.gaps, ordered.pending_edits = list(gaps(context)), pending_edits(context)
    return ordered


def _prices(event: Prices, context: IntakeContext) -> Iterator[Event]:
    changed = yield from take_prices(event, context)
    if context.progress.stalled:
        work.begin_with_prices(changed, context)
    else:
        yield from announce(context)
        yield from close_due(context)


def _unknown_community(event: Event, reason: str = UNKNOWN_COMMUNITY) -> Iterator[Event]:
    if isinstance(event, MeterRows):
        yield from reject(event, np.ones(len(event), np.bool_), "unknown_community", reason)
    elif isinstance(event, Registers):
        records = [refusal(event.community, row, "unknown_community", reason) for row in event.rows]
        yield Rejected(community=event.community, rejections=records)
    elif isinstance(
        event, Configure | Unschedule | Prices | Flush | Tick | Restate | IssueInvoices | Post
    ):
        yield Rejected.one(event.community, "unknown_community", reason, event.source)


def _readings(event: Readings, context: IntakeContext) -> Iterator[Event]:
    context.add_allotment_columns(event)
    usable, rejected = validate_rows(event, context)
    yield from rejected
    if context.rules.restates:
        if context.progress.absent_until > context.progress.horizon:
            waiting = usable & unbilled(event, context)
            reason = "its hour closed without this member; it is kept for the next restatement"
            yield from reject(event, waiting, "before_start", reason)
            usable &= ~waiting
        yield from quarantine(event, ~usable & placeable(event, context), context)
    rows = event if usable.all() else event.take(usable)
    # Real batteries get setpoints before the start too, so there each message is taken by itself.
    while rows.separate and len(rows) > 1 and _steers_before_start(context):
        yield from _take_usable(rows.take(slice(1)), context)
        yield from control.move_on(context)
        rows = rows.take(slice(1, None))
    yield from _take_usable(rows, context)


def _steers_before_start(context: IntakeContext) -> bool:
    if context.progress.frontier is not None:
        return False
    has_battery = control.reporting(context).has_battery.any()
    return bool(has_battery) or context.control_interval > EARLIEST


def _take_usable(rows: Readings, context: IntakeContext) -> Iterator[Event]:
    yield from (hold if context.progress.frontier is None else take_readings)(rows, context)
    if not rows.more:
        yield from release_corrections(context)
        if context.rules.controls_on_time and len(rows):
            control.note_message(rows, context)


def _from_registers(
    results: Iterator[Readings | Rejected], context: IntakeContext
) -> Iterator[Event]:
    for result in results:
        yield from _readings(result, context) if isinstance(result, Readings) else [result]


def _flush(context: IntakeContext) -> Iterator[Event]:
    yield from start(context)
    progress = context.progress
    # Closing may reach terms with other meters, which changes the majority.
    while progress.frontier is not None and progress.forced < end_of_delivery(context):
        progress.forced = end_of_delivery(context)
        yield from close_due(context)
    yield from release_corrections(context)
    yield Flushed(community=context.community)


def _tick(tick: Tick, context: IntakeContext) -> Iterator[Event]:
    control.take_tick(tick.at_s, context)
    if context.settings.close_by_clock:
        yield from _close_by_clock(tick, context)
    elif not context.rules.controls_on_time:
        reason = "a tick needs intake.close_by_clock = true"
        yield Rejected.one(tick.community, "invalid", reason, tick.source)


def _close_by_clock(tick: Tick, context: IntakeContext) -> Iterator[Event]:
    clock, progress, settings = context.clock, context.progress, context.settings
    due = clock.interval_at(tick.at_s - 60 * settings.grace_minutes)
    if progress.frontier is None and (progress.open_intervals < due).any():
        yield from start(context)
    if progress.frontier is None or due <= progress.frontier:
        return
    if due > progress.frontier + settings.max_ahead_days * 24 * context.per_hour:
        reason = (
            f"the tick is more than {settings.max_ahead_days} days after the last closed interval"
        )
        yield Rejected.one(tick.community, "far_future", reason, tick.source)
        return
    progress.forced = max(progress.forced, due)
    yield from close_due(context)
