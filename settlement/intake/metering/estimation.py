"""Estimate the readings that an interval lacks when it closes, each channel by itself.

An estimate fills a gap in a meter that is known to work. Nothing is estimated before a meter's
first reading, for a channel that it may not have, or across more than a day without any readings.
"""

from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.intake.live.accept import expected_by_meter
from settlement.intake.pages import ESTIMATE_SHIFT, FLAGS, VOID, Pages
from settlement.intake.state import IntakeContext, MeterTerms
from settlement.model.clock import Clock
from settlement.model.inputs import BEHIND_METER, HAS_ENERGY, HAS_IN, IN, OUT
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.numerics.rounding import nearest

SHORT_GAP_HOURS, MAX_SILENCE_HOURS = 2, 24
LIKE_DAYS, LOOK_BACK_DAYS = 3, 14
_SATURDAY = 5
_CELLS_AT_ONCE = 20_000  # if all are missing, a few dozen times as many are read


class _Gaps(NamedTuple):
    """Missing values, each of one channel of one meter. Each method gives NaN where it fails."""

    at: Ints  # the interval
    meter: Ints
    channel: Ints
    seen: Ints  # how many of the following intervals may be looked at
    resumed: Bools  # the meter is known to report again, after more than a short gap

    def take(self, which: Bools | Ints) -> "_Gaps":
        return _Gaps._make(column[which] for column in self)

    def _values(self, pages: Pages, intervals: Ints, *, estimates: bool = False) -> Floats:
        """Return the values in other intervals. Both are as [choice, gap]."""
        return _known(pages.cells_at(intervals, self.meter), self.channel, estimates=estimates)

    def _like_intervals(self, clock: Clock) -> Ints:
        """Return this time of day yesterday, and then on the like days, as [day, gap]."""
        hours, place = np.unique_inverse(self.at // clock.intervals_per_hour)
        back = np.array([_hours_back(clock, hour) for hour in hours.tolist()])
        intervals: Ints = self.at - back[place].T * clock.intervals_per_hour
        return intervals

    def short(self, pages: Pages, clock: Clock) -> Floats:
        """Interpolate across a short gap, or repeat the last value if its end is not known."""
        longest = SHORT_GAP_HOURS * clock.intervals_per_hour
        steps = np.arange(1, longest + 1)[:, None]
        before, back = _first_known(self._values(pages, self.at - steps))
        after, ahead = _first_known(self._values(pages, self.at + steps))
        after[ahead > self.seen] = np.nan
        line = before + (after - before) * back / (back + ahead)
        line[back + ahead - 1 > longest] = np.nan
        return np.where(np.isnan(after) & ~self.resumed, before, line)

    def like_days(self, pages: Pages, clock: Clock) -> Floats:
        """Return the mean at this time of day on recent like days: weekdays, or weekend days."""
        values = self._values(pages, self._like_intervals(clock)[1:])
        used = ~np.isnan(values) & (np.cumsum(~np.isnan(values), axis=0) <= LIKE_DAYS)
        count = used.sum(axis=0)
        mean = np.where(used, values, 0).sum(axis=0) / np.maximum(count, 1)
        return np.where(count > 0, mean, np.nan)

    def earlier(self, pages: Pages, clock: Clock) -> Floats:
        """Return the last like day's value, even if estimated, else yesterday's, else the last."""
        yesterday, like, *_ = self._like_intervals(clock)
        choices = np.stack([like, yesterday, self.at - 1])
        return _first_known(self._values(pages, choices, estimates=True))[0]


def estimate(
    pages: Pages,
    intervals: Ints,
    meter_terms: MeterTerms,
    context: IntakeContext,
    begun: Ints | None = None,
) -> None:
    """Estimate the missing readings of ascending intervals, and flag them as estimates.

    If later readings are already stored, `begun` has the channels that each meter has sent so far,
    as [interval, meter].
    """
    step = max(_CELLS_AT_ONCE // len(meter_terms.held), 1)
    for first in range(0, len(intervals), step):
        rows = slice(first, first + step)
        _estimate(
            pages, intervals[rows], meter_terms, context, None if begun is None else begun[rows]
        )


def _estimate(
    pages: Pages,
    intervals: Ints,
    meter_terms: MeterTerms,
    context: IntakeContext,
    begun: Ints | None,
) -> None:
    longest, limited = SHORT_GAP_HOURS * context.per_hour, context.rules.limits_estimates
    hours, within = np.divmod(intervals, context.per_hour)
    cells, page = pages.cells, np.searchsorted(pages.hours, hours)
    flags = cells[page, within, :, FLAGS]
    if begun is None:
        channels = np.broadcast_to(context.progress.channels, flags.shape)
        owed, seen = expected_by_meter(channels, meter_terms.declared), np.full_like(flags, longest)
        resumed = context.progress.latest > intervals[:, None] + longest
    else:
        channels, owed = begun, expected_once_begun(begun, meter_terms)
        resumed = (seen := _live_lookahead(pages, intervals, meter_terms, context)) > longest
    like_neighbours = np.where(channels > 0, meter_terms.declared if begun is None else owed, 0)
    lacking = owed & ~flags * meter_terms.held
    in_silence = [limited and _in_a_long_silence(pages, at, context) for at in intervals.tolist()]

    # From here on, arrays have an entry for each missing value.
    row, meter, channel = np.nonzero(lacking[..., None] & [HAS_IN, HAS_IN << OUT])
    gaps = _Gaps(intervals[row], meter, channel, seen[row, meter], resumed[row, meter])
    has, may_estimate = HAS_IN << channel, ~np.array(in_silence)[row]
    has_history = may_estimate & (channels[row, meter] & has > 0)
    may_use_neighbours = may_estimate & ((like_neighbours[row, meter] & has > 0) | (not limited))
    values = np.full(len(row), np.nan)

    def write(which: Bools | Ints) -> None:
        at = page[row[which]], within[row[which]], meter[which]
        cells[(*at, channel[which])] = nearest(np.nan_to_num(values[which]))
        marks = has[which] << ESTIMATE_SHIFT | VOID * np.isnan(values[which])
        np.bitwise_or.at(cells[..., FLAGS], at, marks)

    for method in (_Gaps.short, _Gaps.like_days):  # they read no estimates, so order is free
        if (unknown := np.isnan(values) & has_history).any():
            values[unknown] = method(gaps.take(unknown), pages, context.clock)
    write(~np.isnan(values))
    left = np.flatnonzero(np.isnan(values))
    for number in np.unique(row[left]).tolist():
        own = left[row[left] == number]
        if len(unknown := own[has_history[own]]):
            values[unknown] = gaps.take(unknown).earlier(pages, context.clock)
        if len(unknown := own[np.isnan(values[own]) & may_use_neighbours[own]]):
            means = _neighbours(cells[page[number], within[number], context.is_meter])
            values[unknown] = means[channel[unknown]]
        write(own)

    for at, silent in zip(intervals.tolist(), (lacking > 0) & (flags == 0), strict=True):
        _assume_last_kind(pages, at, silent, context.per_hour)
    if begun is None:  # an operator's figures are waited for, but never estimated
        absent = channels & ~cells[page, within, :, FLAGS] * meter_terms.awaited
        cells[page, within, :, FLAGS] |= absent << ESTIMATE_SHIFT | VOID * (absent > 0)
    pages.written[page] = True


def _assume_last_kind(pages: Pages, at: int, silent: Bools, per_hour: int) -> None:
    """Take silent meters to be of the kind they last reported, and new ones to have no overlap."""
    before, now = (pages.page(one // per_hour)[one % per_hour, :, FLAGS] for one in (at - 1, at))
    now[silent] |= np.where(before, before & BEHIND_METER, BEHIND_METER)[silent]


def _known(cells: Ints, channel: Ints | int, *, estimates: bool = False) -> Floats:
    """Return the cells' measured values in a channel, and perhaps their estimates, else NaN."""
    has = cells[..., FLAGS] & HAS_IN << channel > 0
    guessed = cells[..., FLAGS] & HAS_IN << channel << ESTIMATE_SHIFT > 0
    known = has | guessed & (cells[..., FLAGS] & VOID == 0) if estimates else has & ~guessed
    return np.where(known, np.where(channel == IN, cells[..., IN], cells[..., OUT]), np.nan)


def _neighbours(cells: Ints) -> Floats:
    """Return the mean of the meters that did report an interval, as [IN | OUT]."""
    sides = (_known(cells, channel) for channel in (IN, OUT))
    return np.array([0.0 if np.isnan(side).all() else np.nanmean(side) for side in sides])


def expected_once_begun(begun: Ints, meter_terms: MeterTerms) -> Ints:
    """Return the channels expected of each meter, which are none before its first reading."""
    return np.where(meter_terms.held & (begun > 0), begun | meter_terms.declared, 0)


def _live_lookahead(
    pages: Pages, intervals: Ints, meter_terms: MeterTerms, context: IntakeContext
) -> Ints:
    """Return how far past each interval each meter would have reported when it closed live.

    Readings come by time and then by id, and it closes with the one that takes most meters past
    the grace. Looking no further gives a file the estimates that its readings get live.
    """
    grace = context.grace_intervals
    seen = np.full((len(intervals), len(meter_terms.held)), grace)
    if 0 < grace <= SHORT_GAP_HOURS * context.per_hour:
        later = pages.cells_at(intervals[:, None] + grace, context.by_id)
        there = later[..., FLAGS] & HAS_ENERGY > 0
        seen[:, context.by_id] -= there & (there.cumsum(axis=1) > meter_terms.held.sum() // 2 + 1)
    return seen


def _in_a_long_silence(pages: Pages, at: int, context: IntakeContext) -> bool:
    """Tell whether `at` is in a gap of over a day with no readings, as far as is known yet."""

    def has_readings(interval: int) -> bool:
        hour, within = divmod(interval, context.per_hour)
        return bool((pages.page(hour)[within, :, FLAGS] & HAS_ENERGY).any())

    longest = MAX_SILENCE_HOURS * context.per_hour
    last = next(filter(has_readings, range(at, at - longest - 1, -1)), None)
    if last is None or last == at:
        return last is None
    resumed = context.progress.latest.max() > at
    return bool(resumed) and not any(map(has_readings, range(at + 1, last + longest + 2)))


def _first_known(values: Floats) -> tuple[Floats, Ints]:
    """Return each column's first value that is not NaN, and its row counted from 1."""
    row = np.argmax(~np.isnan(values), axis=0)
    return values[row, np.arange(values.shape[1])], row + 1


@lru_cache(maxsize=1024)
def _hours_back(clock: Clock, hour: int) -> tuple[int, ...]:
    """Return how long ago this local hour was yesterday, and then on like days, newest first.

    Zeros fill it up to one length. They point at the missing value itself, and so find nothing.
    """
    now = clock.local(clock.hour_start(hour))
    days = [now - timedelta(days=back) for back in range(1, LOOK_BACK_DAYS + 1)]
    like = [day for day in days if (day.weekday() < _SATURDAY) == (now.weekday() < _SATURDAY)]
    back = (hour - clock.hour_of(day) for day in (days[0], *like))
    return (*back, *[0] * (LOOK_BACK_DAYS - len(like)))
