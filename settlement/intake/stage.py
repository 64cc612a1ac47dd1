"""The intake stage: from whatever arrives to an orderly log of closed intervals."""

from collections.abc import Iterator

import numpy as np

from settlement.intake.closing import close_due, take_readings
from settlement.intake.configuring import configure
from settlement.intake.forecasts import take_forecasts
from settlement.intake.handing_on import announce, release_corrections
from settlement.intake.live_registers import last_readings, readings_from, refusal
from settlement.intake.prices import take_prices
from settlement.intake.screening import reject, screen
from settlement.intake.start import end_of_delivery, hold, start
from settlement.intake.state import Context, Progress, Setup, new_progress
from settlement.model.base import ConfigError
from settlement.model.blocks import Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import Flushed
from settlement.model.inputs import (
    Configure,
    Flush,
    Forecasts,
    MeterRows,
    Prices,
    Readings,
    Registers,
    Tick,
)
from settlement.model.outputs import Rejected
from settlement.model.store import Store


def intake(event: Event, store: Store) -> Iterator[Event]:
    context = context_in(store)
    progress = context.progress if context else new_progress()
    if isinstance(event, Configure):
        yield from _configure(event, context, progress, store)
    elif context is None:
        yield from _unknown_community(event)
        return
    elif isinstance(event, Readings):
        yield from _readings(event, context)
    elif isinstance(event, Registers):
        yield from _from_registers(readings_from(event, context), context)
    elif isinstance(event, Forecasts):
        yield from take_forecasts(event, context)
        yield from announce(context)
    elif isinstance(event, Prices):
        yield from take_prices(event, context)
        yield from announce(context)
        yield from close_due(context)
    elif isinstance(event, Flush):
        yield from _from_registers(last_readings(event.source, context), context)
        yield from _flush(context)
    elif isinstance(event, Tick):
        yield from _tick(event, context)
    if len(progress.latest):
        store.put("progress", encode(progress))


def context_in(store: Store) -> Context | None:
    """None for a community that has not been configured."""
    setup, progress = load(Setup, store, "setup"), load(Progress, store, "progress")
    return Context(setup, progress, store) if setup and progress else None


def wants_ticks(store: Store) -> bool:
    context = context_in(store)
    return context is not None and context.settings.close_by_clock


def _configure(
    event: Configure, context: Context | None, progress: Progress, store: Store
) -> Iterator[Event]:
    try:
        change = configure(event, context, progress, store)
    except ConfigError as error:
        yield Rejected.one(event.community, "bad_configuration", str(error), event.source)
        return
    if change:
        setup, configured = change
        store.put("setup", encode(setup))
        yield configured
        context = Context(setup, progress, store)
        yield from announce(context)
        yield from close_due(context)


def _unknown_community(event: Event) -> Iterator[Event]:
    reason = "no configuration has been published for this community"
    if isinstance(event, MeterRows):
        yield from reject(event, np.ones(len(event), np.bool_), "unknown_community", reason)
    elif isinstance(event, Registers):
        records = [refusal(event.community, row, "unknown_community", reason) for row in event.rows]
        yield Rejected(community=event.community, rejections=records)
    elif isinstance(event, Prices | Flush | Tick):
        yield Rejected.one(event.community, "unknown_community", reason, event.source)


def _readings(event: Readings, context: Context) -> Iterator[Event]:
    readings, rejected = screen(event, context)
    yield from rejected
    take = hold if context.progress.frontier is None else take_readings
    yield from take(readings, context)
    if not event.more:
        yield from release_corrections(context)


def _from_registers(results: Iterator[Readings | Rejected], context: Context) -> Iterator[Event]:
    for result in results:
        yield from _readings(result, context) if isinstance(result, Readings) else [result]


def _flush(context: Context) -> Iterator[Event]:
    yield from start(context)
    progress = context.progress
    # Closing may bring other meters into the terms, and so another majority.
    while progress.frontier is not None and progress.forced < end_of_delivery(context):
        progress.forced = end_of_delivery(context)
        yield from close_due(context)
    yield from release_corrections(context)
    yield Flushed(community=context.community)


def _tick(tick: Tick, context: Context) -> Iterator[Event]:
    if not context.settings.close_by_clock:
        reason = "a tick needs intake.close_by_clock = true"
        yield Rejected.one(tick.community, "invalid", reason, tick.source)
        return
    clock, progress, settings = context.clock, context.progress, context.settings
    due = (tick.at_s - 60 * settings.grace_minutes - clock.phase_s) // clock.interval_s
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
