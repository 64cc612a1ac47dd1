"""The kernel that takes readings one by one, and moves the frontier as intervals become due.

Each reading is applied and the frontier moved before the next is looked at, so where a stream is
cut into blocks changes nothing. When it needs more than the pages, it returns a reason to stop.
"""

from typing import NamedTuple

import numpy as np

from settlement.intake.live.reporting import Reporting, first_unreported
from settlement.intake.pages import ESTIMATE_SHIFT, FLAGS
from settlement.model.inputs import (
    BEHIND_METER,
    ESTIMATED,
    FRACTION_OF_IN,
    FRACTION_WIDTH,
    FRACTIONS,
    HAS_ENERGY,
    HAS_IN,
    HAS_LEVEL,
    IN,
    LEVEL,
    OUT,
    SUBSTITUTE,
)
from settlement.numerics.arrays import Bools, Ints, kernel, leaf

# Why the kernel stopped.
ROWS_DONE, AT_LIMIT, GAP, UNPRICED, CORRECTIONS_DUE, CLOSED_DUE, CONTROL_DUE = range(7)
# What became of a row.
TAKEN, FAR_FUTURE, BEFORE_START, TOO_LATE = range(4)


class Rows(NamedTuple):
    column: Ints
    interval: Ints
    page: Ints
    values: Ints
    flags: Ints
    verdict: Ints


class MeterState(NamedTuple):
    """The arrays that the kernel updates in place: the pages, and each meter's progress."""

    cells: Ints
    written: Bools  # [page]
    corrected: Bools
    latest: Ints  # [meter]
    channels: Ints
    reporting: Reporting


class ClosingRules(NamedTuple):
    held: Bools  # [meter]
    awaited: Bools  # the column is an operator's allotment, awaited once any has come
    declared: Ints
    leaving: Bools  # nobody holds the meter from `terms_end` on
    terms_end: int
    first_page_interval: int  # the interval that would open page 0, were all pages consecutive
    limit: int  # the first interval that this pass may not close
    forced: int
    grace: int
    max_ahead: int
    origin: int
    horizon: int
    separate: bool
    controls: bool  # as `FormatRules.controls_on_time`
    outlook_due: bool


class Cursor(NamedTuple):
    row: int
    frontier: int
    passed_on: int  # intervals before this one have gone to the next stage
    has_corrections: bool
    priced: bool
    closing: bool


@leaf
def expected_channels(channels: int, declared: int) -> int:
    """Return the channels expected of a meter: those ever sent or declared, or else import."""
    return (channels | declared) or HAS_IN


@kernel
def advance(
    rows: Rows, state: MeterState, rules: ClosingRules, cursor: Cursor
) -> tuple[int, int, int]:
    """Apply rows and close due intervals. Returns the reason to stop, next row and frontier."""
    return _advance(
        rows, state, rules, cursor, max(state.latest.max(), rules.origin), rules.held.sum()
    )


@leaf
def _advance(
    rows: Rows, state: MeterState, rules: ClosingRules, cursor: Cursor, newest: int, voters: int
) -> tuple[int, int, int]:
    row, frontier, has_corrections = cursor.row, cursor.frontier, cursor.has_corrections
    cells, latest, channels = state.cells, state.latest, state.channels
    intervals, meters = cells.shape[1], cells.shape[2]
    ahead = _ahead(latest, rules, frontier, newest)
    complete = 0  # the meters before this column have reported the frontier's interval
    while True:
        while cursor.closing:
            page, interval = divmod(frontier - rules.first_page_interval, intervals)
            while complete < meters:
                flags = cells[page, interval, complete, FLAGS]
                expected = expected_channels(channels[complete], rules.declared[complete])
                due = rules.held[complete] or (rules.awaited[complete] and channels[complete] > 0)
                if due and expected & ~(flags | flags >> ESTIMATE_SHIFT):
                    break
                complete += 1
            reported = complete == meters and frontier <= newest
            if not (reported or 2 * ahead > voters or frontier < rules.forced):
                break
            if not cursor.priced:
                return UNPRICED, row, frontier
            if has_corrections:
                return CORRECTIONS_DUE, row, frontier
            if complete < meters:
                return GAP, row, frontier
            frontier += 1
            if frontier == rules.limit:
                return AT_LIMIT, row, frontier
            complete, ahead = 0, _ahead(latest, rules, frontier, newest)

        if rules.separate and rules.controls:
            awaited = max(state.reporting.awaited, frontier)
            if rules.outlook_due or first_unreported(state.reporting, frontier, newest) > awaited:
                return CONTROL_DUE, row, frontier
        if row == len(rows.interval):
            return ROWS_DONE, row, frontier
        at, column, page = rows.interval[row], rows.column[row], rows.page[row]
        # A late reading may train the forecast, but not that of an interval closed before it came.
        if at < frontier and cursor.passed_on <= (frontier - 1 if rules.controls else at):
            return CLOSED_DUE, row, frontier
        if at < rules.origin:
            rows.verdict[row] = BEFORE_START
        elif at < rules.horizon:
            rows.verdict[row] = TOO_LATE
        elif at > max(newest, frontier) + rules.max_ahead:
            rows.verdict[row] = FAR_FUTURE
        else:
            channels[column] |= rows.flags[row] & HAS_ENERGY
            expected = channels[column] | rules.declared[column]
            cell = cells[page, at % intervals, column]
            stored, changed = _write(cell, rows.values[row], rows.flags[row], expected)
            state.written[page] |= stored
            complete = min(complete, column)
            if not expected_channels(channels[column], rules.declared[column]) & ~cell[FLAGS]:
                state.reporting.reported[column] = max(state.reporting.reported[column], at)
            if rules.controls and state.reporting.has_battery[column]:
                changed = stored  # a level is billed too, through the shadow battery
            if at > latest[column]:
                was_ahead = _is_ahead(latest, rules, column, frontier, newest)
                latest[column] = at
                ahead += _is_ahead(latest, rules, column, frontier, newest) and not was_ahead
                if at > newest:
                    newest, ahead = at, _ahead(latest, rules, frontier, at)
            if changed and at < frontier:
                state.corrected[page] = has_corrections = True
                if rules.separate:
                    return CORRECTIONS_DUE, row + 1, frontier
        row += 1


@leaf
def _is_ahead(latest: Ints, rules: ClosingRules, column: int, frontier: int, newest: int) -> bool:
    # A meter that has left will never report again, so it must not hold up those that stay.
    gone = rules.leaving[column] and newest >= rules.terms_end + rules.grace
    return bool(rules.held[column] and (latest[column] >= frontier + rules.grace or gone))


@leaf
def _ahead(latest: Ints, rules: ClosingRules, frontier: int, newest: int) -> int:
    count = 0
    for column in range(len(latest)):
        count += _is_ahead(latest, rules, column, frontier, newest)
    return count


@leaf
def _write(cell: Ints, values: Ints, flags: int, expected: int) -> tuple[bool, bool]:
    """Write a reading to its cell. The last value wins, but only substitutes beat measurements.

    Returns whether anything changed, and whether a bill depends on it.
    """
    was, was_in, was_out, was_level = cell[FLAGS], cell[IN], cell[OUT], cell[LEVEL]
    now = was
    for channel in range(IN, OUT + 1):
        has = HAS_IN << channel
        estimated, fraction = has << ESTIMATE_SHIFT, FRACTION_OF_IN << FRACTION_WIDTH * channel
        if flags & has:
            if flags & SUBSTITUTE or not (flags & ESTIMATED and was & has and not was & estimated):
                cell[channel] = values[channel]
                copied = BEHIND_METER | fraction
                now = now & ~(estimated | copied) | has | flags & copied
                now |= estimated if flags & ESTIMATED else 0
        elif not expected & has:  # estimated before the meter showed which channels it has
            cell[channel], now = 0, now & ~estimated
    if flags & HAS_LEVEL:
        cell[LEVEL], now = values[LEVEL], now | HAS_LEVEL
    cell[FLAGS] = now
    billed = FRACTIONS | BEHIND_METER | HAS_ENERGY | HAS_ENERGY << ESTIMATE_SHIFT
    changed = cell[IN] != was_in or cell[OUT] != was_out or (now ^ was) & billed != 0
    return bool(changed or now != was or cell[LEVEL] != was_level), bool(changed)


def expected_by_meter(channels: Ints, declared: Ints) -> Ints:
    """Return the channels expected of each meter, as `expected_channels` does for one."""
    return np.where(channels | declared, channels | declared, HAS_IN)
