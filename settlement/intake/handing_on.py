"""Intake's handoffs: outlooks, closed slots, corrections and what has expired."""

import hashlib
from collections.abc import Iterator

import numpy as np

from settlement.intake.day_ahead import days_due
from settlement.intake.estimation import LOOK_BACK_DAYS
from settlement.intake.forecasts import next_forecast, past_forecasts
from settlement.intake.members import metered, reported_levels
from settlement.intake.pages import Pages, forget_pages, most_pages
from settlement.intake.prices import forget_prices, quote
from settlement.intake.state import Context
from settlement.model.blocks import Event
from settlement.model.codec import encode
from settlement.model.handoffs import Closed, Corrected, Expired, Outlook, Priced, slots_between
from settlement.model.terms import Terms


def announce(context: Context) -> Iterator[Event]:
    """Pass on the outlook for the next slot, unless it is unpriced or the same as the last."""
    if context.progress.frontier is None:
        return
    yield from days_due(context, context.frontier)
    terms, windows = context.span(context.window).terms, np.array([context.window])
    if not terms.members or not (quoted := quote(terms, windows, context.store)).windows:
        return
    outlook = Outlook(
        community=context.community,
        terms=terms.key,
        windows=windows,
        slot=context.frontier,
        begun=context.first_unbegun_window > context.window,
        **dict(next_forecast(terms, context)),
        **dict(quoted.prices),
    )
    digest = hashlib.sha256(encode(outlook)).hexdigest()
    if digest != context.progress.announced:
        context.progress.announced = digest
        yield outlook


def close(
    pages: Pages, end_slot: int, terms: Terms, prices: Priced, context: Context
) -> Iterator[Event]:
    """Pass on the slots from the frontier up to `end_slot`. `prices` begin at the frontier."""
    first_slot = context.frontier
    if end_slot > first_slot and terms.members:
        yield from days_due(context, end_slot - 1)
        windows = np.arange(context.window, (end_slot - 1) // context.slots + 1)
        cells = pages.cells[pages.place(context.window) :][: len(windows)]
        closed = slots_between(windows, context.slots, first_slot, end_slot)
        holding = context.holding(terms)
        levels, reported = reported_levels(cells, holding, len(terms.members))
        yield Closed(
            community=context.community,
            terms=terms.key,
            windows=windows,
            first_slot=first_slot,
            end_slot=end_slot,
            reported_level_wh=levels * closed[..., None],
            level_reported=reported & closed[..., None],
            **dict(past_forecasts(cells, closed, windows, terms, context)),
            **dict(metered(cells, closed, holding, len(terms.members))),
            **{name: values[: len(windows)] for name, values in prices},
        )
    if end_slot > first_slot:
        context.progress.frontier, context.progress.unpriced = end_slot, ""
        yield from announce(context)


def release_corrections(context: Context) -> Iterator[Event]:
    """Pass on the corrected windows, from the pages as they are stored."""
    left = context.progress.corrected
    while len(left):
        stretch = context.stretch(int(left[0]))
        count = min(int(np.searchsorted(left, stretch.end)), most_pages(context))
        windows, left, terms = left[:count], left[count:], stretch.terms
        closed = slots_between(windows, context.slots, context.progress.origin, context.frontier)
        cells = Pages(context, windows).cells
        figures = metered(cells, closed, context.holding(terms), len(terms.members))
        yield Corrected(
            community=context.community, terms=terms.key, windows=windows, **dict(figures)
        )
    context.progress.corrected = left


def expire(context: Context) -> Iterator[Event]:
    """Move the correction horizon up to the start of a month, and forget what lies before it."""
    clock, progress = context.clock, context.progress
    month = np.datetime64(clock.period_of(context.window)) - context.settings.correction_months
    horizon = clock.period_windows(str(month)).start
    first = max(progress.horizon, progress.origin // context.slots)
    if horizon > first:
        yield from release_corrections(context)  # while the later stages still have those windows
        progress.horizon = horizon
        kept_for_estimates = 24 * (LOOK_BACK_DAYS + 1)
        forgotten = range(first - kept_for_estimates, horizon - kept_for_estimates)
        forget_pages(forgotten, context.store)
        forget_prices(forgotten, context)
        yield Expired(community=context.community, first_window=first, end_window=horizon)
