"""Close live intervals: load pages for the `accept` kernel, and handle each of its stops.

The frontier is the next interval to close. It is due once every meter has reported it, or most
meters are a grace past it, or a flush or a tick has forced it. Left of the bar is
`accept.advance`, on it are its reasons to stop, and right of it is what `_Pass.run` does then.
To "pass on" is to save the pages, yield the intervals closed so far, and note the corrected hours.

         load pages and prices
                  │                        kernel │ driver
                  ▼                               │
    ┌──▶ is the frontier due? ── no ──┐           │
    │             │ yes               │           │
    │    its hour has no price ───────────▶ UNPRICED         pass on; report it once; resume,
    │             │                   │           │          taking rows but closing nothing
    │    corrections are waiting ─────────▶ CORRECTIONS_DUE  pass on; release them; resume
    │             │                   │           │
    │    a meter lacks a channel ─────────▶ GAP              estimate it; resume
    │             │                   │           │
    │    move the frontier on         │           │
    │    past the priced pages,       │           │
    │    or up to control ────────────────▶ AT_LIMIT         pass on; begin a new pass,
    ├─────────────┘                   │           │          with twice the hours ahead
    │             ┌───────────────────┘           │
    │             ▼                               │
    │    rows are messages, and                   │
    │    control can move on ─────────────▶ CONTROL_DUE      pass on; move control on;
    │             │                               │          begin a new pass
    │    no row is left ──────────────────▶ ROWS_DONE        pass on; finish, or begin a
    │             │                               │          new pass with the next rows
    │    the row is late, and closed              │
    │    intervals are not passed on ─────▶ CLOSED_DUE       pass on; resume at the same row
    │             │                               │
    │    refuse the row, or write it              │
    │    it corrects a closed interval,           │
    │    and came as its own message ─────▶ CORRECTIONS_DUE  as above, resuming at the next row
    └─────────────┘                               │

Each test leads right if it holds, and down if not. The kernel always resumes at the top.
"""

from collections.abc import Generator, Iterator

import numpy as np

from settlement.intake.handoffs import close, expire, release_corrections, report_missing_price
from settlement.intake.live import accept, control
from settlement.intake.metering.estimation import estimate
from settlement.intake.pages import Pages, max_pages
from settlement.intake.prices import quote
from settlement.intake.quarantine import quarantine
from settlement.intake.screening import (
    page_positions,
    reject_before_start,
    reject_far_future,
    reject_too_late,
)
from settlement.intake.state import IntakeContext
from settlement.model.blocks import Event
from settlement.model.handoffs import Priced
from settlement.model.inputs import Readings
from settlement.model.terms import NEVER
from settlement.numerics.arrays import run_starts

_MAX_ROWS_PER_PASS = 250_000


def take_readings(readings: Readings, context: IntakeContext) -> Iterator[Event]:
    """Apply screened readings, and close every interval that is or becomes due."""
    column, interval = page_positions(readings, context)
    verdict = np.zeros(len(readings), np.int64)
    rows = accept.Rows(column, interval, interval, readings.values, readings.flags, verdict)
    first, hours_ahead = 0, 1
    while True:
        one_pass = _Pass(_next_rows(rows, first, context), hours_ahead, readings.separate, context)
        stop = yield from one_pass.run()
        yield from expire(context)
        if stop == accept.CONTROL_DUE:
            yield from control.move_on(context)
        first += one_pass.cursor.row
        hours_ahead = 2 * one_pass.hours_ahead if stop == accept.AT_LIMIT else 1
        if stop == accept.ROWS_DONE and first == len(readings):
            break
    progress = context.progress
    still_open = interval[(verdict == accept.TAKEN) & (interval >= context.frontier)]
    progress.open_intervals = np.union1d(
        progress.open_intervals[progress.open_intervals >= context.frontier], still_open
    )
    if context.rules.restates and len(interval):
        progress.unsurveyed = min(progress.unsurveyed, int(interval.min()) // context.per_hour)
        early = (verdict == accept.BEFORE_START) & (interval >= progress.horizon * context.per_hour)
        yield from quarantine(readings, early, context) if early.any() else ()
    if verdict.any():
        first_s = context.clock.interval_start(progress.origin)
        days = context.settings.max_ahead_days
        yield from reject_before_start(readings, verdict == accept.BEFORE_START, first_s)
        yield from reject_too_late(readings, verdict == accept.TOO_LATE, context)
        yield from reject_far_future(readings, verdict == accept.FAR_FUTURE, days)


def close_due(context: IntakeContext) -> Iterator[Event]:
    """Close the intervals that a flush, a tick, a price or new terms have made due."""
    if context.progress.frontier is not None:
        yield from take_readings(Readings.of(context.community, [], []), context)


def _next_rows(rows: accept.Rows, first: int, context: IntakeContext) -> accept.Rows:
    """Return the next rows from `first` on, as many as touch no more pages than fit in memory."""
    interval = rows.interval[first : first + _MAX_ROWS_PER_PASS]
    changes = run_starts(interval // context.per_hour)
    _, first_seen = np.unique(interval[changes] // context.per_hour, return_index=True)
    limit = max_pages(context)
    count = len(interval) if len(first_seen) <= limit else changes[np.sort(first_seen)[limit]]
    return accept.Rows(*(array[first : first + count] for array in rows))


class _Pass:
    """One run of the kernel over loaded pages, under one set of terms and within one month."""

    def __init__(
        self, rows: accept.Rows, hours_ahead: int, separate: bool, context: IntakeContext
    ) -> None:
        self.context, self.first_hour = context, context.hour
        hour = rows.interval // context.per_hour
        touched = np.unique(hour[run_starts(hour)])
        in_force = context.billed_at(context.hour)
        self.hours_ahead = min(
            max(hours_ahead, int((touched >= context.hour).sum()) + 1), max_pages(context)
        )
        ahead = np.arange(context.hour, min(context.hour + self.hours_ahead, in_force.end))
        self.terms, self.meter_terms = in_force.terms, context.meter_terms(in_force.terms)
        self.quote = quote(self.terms, ahead, context.store)
        self.pages = Pages(context, np.union1d(touched, ahead))
        self.rows = rows._replace(page=np.searchsorted(self.pages.hours, hour))
        progress, corrected = context.progress, np.zeros_like(self.pages.written)
        meters = progress.latest, progress.channels, control.reporting(context)
        self.state = accept.MeterState(self.pages.cells, self.pages.written, corrected, *meters)
        self.rules = self._rules(separate)
        self.cursor = accept.Cursor(
            row=0,
            frontier=context.frontier,
            passed_on=context.frontier,
            has_corrections=len(progress.corrected) > 0,
            priced=self.quote.hours > 0,
            closing=True,
        )

    def _rules(self, separate: bool) -> accept.ClosingRules:
        context, progress, intervals = self.context, self.context.progress, self.context.per_hour
        end = context.terms_at(context.hour).end
        following = self.meter_terms if end == NEVER else context.meter_terms_at(end)
        limit = (context.hour + self.quote.hours) * intervals
        if context.control_interval > context.frontier:  # there billing may still revise it
            limit = min(limit, context.control_interval)
        return accept.ClosingRules(
            held=self.meter_terms.held,
            awaited=self.meter_terms.awaited,
            declared=self.meter_terms.declared,
            leaving=~following.held,
            terms_end=end * intervals,
            first_page_interval=(context.hour - self.pages.place(context.hour)) * intervals,
            limit=limit,
            forced=progress.forced,
            grace=context.grace_intervals,
            max_ahead=context.settings.max_ahead_days * 24 * intervals,
            origin=progress.origin,
            horizon=progress.horizon * intervals,
            separate=separate,
            controls=context.rules.controls_on_time,
            outlook_due=control.is_outlook_due(context),
        )

    def run(self) -> Generator[Event, None, int]:
        while True:
            stop, row, frontier = accept.advance(self.rows, self.state, self.rules, self.cursor)
            self.cursor = self.cursor._replace(row=row, frontier=frontier)
            if stop == accept.GAP:
                estimate(self.pages, np.array([frontier]), self.meter_terms, self.context)
                continue
            yield from self._pass_on()
            if stop == accept.UNPRICED:
                yield from report_missing_price(self.quote.missing, self.context)
                self.cursor = self.cursor._replace(closing=False)
            elif stop == accept.CORRECTIONS_DUE:
                yield from release_corrections(self.context)
            elif stop != accept.CLOSED_DUE:
                return stop
            pending = len(self.context.progress.corrected) > 0
            self.cursor = self.cursor._replace(passed_on=frontier, has_corrections=pending)

    def _pass_on(self) -> Iterator[Event]:
        context, progress = self.context, self.context.progress
        if self.state.corrected.any():
            corrected = self.pages.hours[self.state.corrected]
            progress.corrected = np.union1d(progress.corrected, corrected)
            self.state.corrected[:] = False
        self.pages.save()
        done = context.hour - self.first_hour
        prices = Priced(**{name: values[done:] for name, values in self.quote.prices})
        yield from close(self.pages, self.cursor.frontier, self.terms, prices, context)
