"""Drive the `accept` kernel: load the pages it needs, and do what it stops for."""

from collections.abc import Generator, Iterator

import numpy as np

from settlement.intake import accept
from settlement.intake.estimation import estimate
from settlement.intake.handing_on import close, expire, release_corrections
from settlement.intake.pages import Pages, most_pages
from settlement.intake.prices import quote
from settlement.intake.screening import placed, reject
from settlement.intake.state import Context
from settlement.model.blocks import Event
from settlement.model.clock import utc_text
from settlement.model.handoffs import Priced
from settlement.model.inputs import Readings
from settlement.model.outputs import Rejected
from settlement.model.terms import FOREVER
from settlement.numerics.arrays import Ints

_MAX_ROWS_PER_PASS = 250_000


def take_readings(readings: Readings, context: Context) -> Iterator[Event]:
    """Apply screened readings, and close every slot that is or becomes due."""
    column, slot = placed(readings, context)
    verdict = np.zeros(len(readings), np.int64)
    rows = accept.Rows(column, slot, slot, readings.values, readings.flags, verdict)
    first, reach = 0, 1
    while True:
        one_pass = _Pass(_next_rows(rows, first, context), reach, readings.separate, context)
        stop = yield from one_pass.run()
        yield from expire(context)
        first += one_pass.marks.row
        reach = 2 * one_pass.reach if stop == accept.AT_LIMIT else 1
        if stop == accept.ROWS_DONE and first == len(readings):
            break
    progress = context.progress
    still_open = slot[(verdict == accept.TAKEN) & (slot >= context.frontier)]
    progress.open_slots = np.union1d(
        progress.open_slots[progress.open_slots >= context.frontier], still_open
    )
    yield from _rejections(readings, verdict, context)


def close_due(context: Context) -> Iterator[Event]:
    """Close what has become due through something other than a reading."""
    if context.progress.frontier is not None:
        yield from take_readings(Readings.of(context.community, [], []), context)


def _next_rows(rows: accept.Rows, first: int, context: Context) -> accept.Rows:
    """As many as touch no more pages than fit in memory."""
    slot = rows.slot[first : first + _MAX_ROWS_PER_PASS]
    changes = np.flatnonzero(np.diff(slot // context.slots, prepend=FOREVER))
    _, first_seen = np.unique(slot[changes] // context.slots, return_index=True)
    limit = most_pages(context)
    count = len(slot) if len(first_seen) <= limit else changes[np.sort(first_seen)[limit]]
    return accept.Rows(*(array[first : first + count] for array in rows))


class _Pass:
    """One set of loaded pages. It closes slots under one set of terms and in one month."""

    def __init__(self, rows: accept.Rows, reach: int, separate: bool, context: Context) -> None:
        self.context, self.first_window = context, context.window
        window = rows.slot // context.slots
        touched = np.unique(window[np.flatnonzero(np.diff(window, prepend=FOREVER))])
        stretch = context.stretch(context.window)
        self.reach = min(
            max(reach, int((touched >= context.window).sum()) + 1), most_pages(context)
        )
        ahead = np.arange(context.window, min(context.window + self.reach, stretch.end))
        self.terms, self.holding = stretch.terms, context.holding(stretch.terms)
        self.quote = quote(self.terms, ahead, context.store)
        self.pages = Pages(context, np.union1d(touched, ahead))
        self.rows = rows._replace(page=np.searchsorted(self.pages.windows, window))
        progress, corrected = context.progress, np.zeros_like(self.pages.written)
        self.board = accept.Board(
            self.pages.cells, self.pages.written, corrected, progress.latest, progress.channels
        )
        self.rules = self._rules(separate)
        self.marks = accept.Marks(
            row=0,
            frontier=context.frontier,
            passed_on=context.frontier,
            has_corrections=len(progress.corrected) > 0,
            priced=self.quote.windows > 0,
            closing=True,
        )

    def _rules(self, separate: bool) -> accept.Rules:
        context, progress, slots = self.context, self.context.progress, self.context.slots
        end = context.span(context.window).end
        following = self.holding if end == FOREVER else context.holding(context.span(end).terms)
        return accept.Rules(
            held=self.holding.held,
            declared=self.holding.declared,
            leaving=~following.held,
            terms_end=end * slots,
            first_page_slot=(context.window - self.pages.place(context.window)) * slots,
            limit=(context.window + self.quote.windows) * slots,
            forced=progress.forced,
            grace=context.grace_slots,
            max_ahead=context.settings.max_ahead_days * 24 * slots,
            origin=progress.origin,
            horizon=progress.horizon * slots,
            separate=separate,
        )

    def run(self) -> Generator[Event, None, int]:
        while True:
            stop, row, frontier = accept.advance(self.rows, self.board, self.rules, self.marks)
            self.marks = self.marks._replace(row=row, frontier=frontier)
            if stop == accept.GAP:
                estimate(self.pages, frontier, self.holding, self.context)
                continue
            yield from self._pass_on()
            if stop == accept.UNPRICED:
                yield from self._report_missing_price()
                self.marks = self.marks._replace(closing=False)
            elif stop == accept.CORRECTIONS_DUE:
                self.pages.save()
                yield from release_corrections(self.context)
            elif stop != accept.CLOSED_DUE:
                self.pages.save()
                return stop
            pending = len(self.context.progress.corrected) > 0
            self.marks = self.marks._replace(passed_on=frontier, has_corrections=pending)

    def _pass_on(self) -> Iterator[Event]:
        context, progress = self.context, self.context.progress
        if self.board.corrected.any():
            corrected = self.pages.windows[self.board.corrected]
            progress.corrected = np.union1d(progress.corrected, corrected)
            self.board.corrected[:] = False
        done = context.window - self.first_window
        prices = Priced(**{name: values[done:] for name, values in self.quote.prices})
        yield from close(self.pages, self.marks.frontier, self.terms, prices, context)

    def _report_missing_price(self) -> Iterator[Event]:
        if self.context.progress.unpriced != self.quote.missing:
            self.context.progress.unpriced = self.quote.missing
            reason = f"{self.quote.missing}; readings are kept, and billed once it arrives"
            yield Rejected.one(self.context.community, "missing_price", reason, "tariff")


def _rejections(readings: Readings, verdict: Ints, context: Context) -> Iterator[Event]:
    if not verdict.any():
        return
    settings = context.settings
    origin = utc_text(context.clock.slot_start(context.progress.origin))
    early = f"the community's accounts begin at {origin}"
    late = f"corrections are accepted for {settings.correction_months} months"
    ahead = f"the start is more than {settings.max_ahead_days} days after every other reading"
    yield from reject(readings, verdict == accept.BEFORE_START, "before_start", early)
    yield from reject(readings, verdict == accept.TOO_LATE, "too_late", late)
    yield from reject(readings, verdict == accept.FAR_FUTURE, "far_future", ahead)
