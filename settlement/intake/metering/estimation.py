"""Estimate the readings that an interval lacks when it closes, each channel by itself.

An estimate fills a gap in a meter that is known to work. Nothing is estimated before a meter's
first reading, for a channel that it may not have, or across more than a day without any readings.
"""

from datetime import timedelta
from functools import lru_cache

import numpy as np

from settlement.intake.live.accept import expected_by_meter
from settlement.intake.pages import ESTIMATE_SHIFT, FLAGS, VOID, Pages
from settlement.intake.state import IntakeContext, MeterTerms
from settlement.model.clock import Clock
from settlement.model.inputs import BEHIND_METER, HAS_ENERGY, HAS_IN, IN, OUT
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest

SHORT_GAP_HOURS, MAX_SILENCE_HOURS = 2, 24
LIKE_DAYS, LOOK_BACK_DAYS = 3, 14
_SATURDAY = 5


class _Gap:
    """The methods that estimate one channel in one interval. Each gives NaN where it fails."""

    def __init__(
        self, pages: Pages, at: int, channel: int, context: IntakeContext, seen: Ints | None
    ) -> None:
        self.seen, self.is_meter = seen, context.is_meter
        self.pages, self.clock, self.channel = pages, context.clock, channel
        self.hour, self.interval = divmod(at, context.per_hour)
        longest = SHORT_GAP_HOURS * context.per_hour
        self.resumed = context.progress.latest > at + longest if seen is None else seen > longest

    def _values(self, cells: Ints, *, estimates: bool = False) -> Floats:
        has = cells[..., FLAGS] & HAS_IN << self.channel > 0
        guessed = cells[..., FLAGS] & HAS_IN << self.channel << ESTIMATE_SHIFT > 0
        known = has | guessed & (cells[..., FLAGS] & VOID == 0) if estimates else has & ~guessed
        return np.where(known, cells[..., self.channel], np.nan)

    def _around(self, meters: Ints) -> tuple[Ints, int]:
        hours = range(self.hour - SHORT_GAP_HOURS, self.hour + SHORT_GAP_HOURS + 1)
        cells = np.concatenate([self.pages.page(hour)[:, meters] for hour in hours])
        return cells, SHORT_GAP_HOURS * self.clock.intervals_per_hour + self.interval

    def _on(self, hours: tuple[int, ...], meters: Ints) -> Ints:
        return np.stack([self.pages.page(hour)[self.interval, meters] for hour in hours])

    def short(self, meters: Ints) -> Floats:
        """Interpolate across a short gap, or repeat the last value if its end is not known."""
        cells, here = self._around(meters)
        values, longest = self._values(cells), SHORT_GAP_HOURS * self.clock.intervals_per_hour
        before, back = _first_known(values[here - longest : here][::-1])
        after, ahead = _first_known(values[here + 1 : here + longest + 1])
        if self.seen is not None:
            after[ahead > self.seen[meters]] = np.nan
        line = before + (after - before) * back / (back + ahead)
        line[back + ahead - 1 > longest] = np.nan
        return np.where(np.isnan(after) & ~self.resumed[meters], before, line)

    def like_days(self, meters: Ints) -> Floats:
        """Return the mean at this time of day on recent like days: weekdays, or weekend days."""
        values = self._values(self._on(_like_hours(self.clock, self.hour)[0], meters))
        used = ~np.isnan(values) & (np.cumsum(~np.isnan(values), axis=0) <= LIKE_DAYS)
        count = used.sum(axis=0)
        mean = np.where(used, values, 0).sum(axis=0) / np.maximum(count, 1)
        return np.where(count > 0, mean, np.nan)

    def earlier(self, meters: Ints) -> Floats:
        """Return the last like day's value, even if estimated, else yesterday's, else the last."""
        like, yesterday = _like_hours(self.clock, self.hour)
        cells, here = self._around(meters)
        choices = np.concatenate([self._on((like[0], yesterday), meters), cells[here - 1 : here]])
        return _first_known(self._values(choices, estimates=True))[0]

    def neighbours(self) -> float:
        """Return the mean of the meters that did report this interval."""
        values = self._values(self.pages.page(self.hour)[self.interval, self.is_meter])
        return 0.0 if np.isnan(values).all() else float(np.nanmean(values))


def estimate(
    pages: Pages,
    at: int,
    meter_terms: MeterTerms,
    context: IntakeContext,
    begun: Ints | None = None,
) -> None:
    """Estimate the missing readings of the interval `at`, and flag them as estimates.

    If later readings are already stored, `begun` has the channels each meter has sent so far.
    """
    hour, interval = divmod(at, context.per_hour)
    cells, channels = pages.page(hour)[interval], context.progress.channels
    owed, seen = expected_by_meter(channels, meter_terms.declared), None
    if begun is not None:
        channels, owed = begun, expected_once_begun(begun, meter_terms)
        seen = _live_lookahead(pages, at, meter_terms, context)
    lacking = owed & ~cells[:, FLAGS] * meter_terms.held
    silent = np.flatnonzero((lacking > 0) & (cells[:, FLAGS] == 0))
    in_silence = context.rules.limits_estimates and _in_a_long_silence(pages, at, context)
    like_neighbours = np.where(channels > 0, meter_terms.declared if begun is None else owed, 0)
    for channel in (IN, OUT):
        has = HAS_IN << channel
        meters = np.flatnonzero(lacking & has)
        if not len(meters):
            continue
        gap, values = _Gap(pages, at, channel, context, seen), np.full(len(meters), np.nan)
        for method in () if in_silence else (gap.short, gap.like_days, gap.earlier):
            unknown = np.isnan(values) & (channels[meters] & has > 0)
            if unknown.any():
                values[unknown] = method(meters[unknown])
        unknown = np.isnan(values) & (
            (like_neighbours[meters] & has > 0) | (not context.rules.limits_estimates)
        )
        if unknown.any() and not in_silence:
            values[unknown] = gap.neighbours()
        cells[meters, channel] = nearest(np.nan_to_num(values))
        cells[meters, FLAGS] |= has << ESTIMATE_SHIFT | VOID * np.isnan(values)
    # A meter is assumed to be of the kind it last reported, and a new one to have no overlap.
    before = pages.page((at - 1) // context.per_hour)[interval - 1, silent, FLAGS]
    cells[silent, FLAGS] |= np.where(before, before & BEHIND_METER, BEHIND_METER)
    if begun is None:  # an operator's figures are waited for, but never estimated
        absent = channels & ~cells[:, FLAGS] * meter_terms.awaited
        cells[:, FLAGS] |= absent << ESTIMATE_SHIFT | VOID * (absent > 0)
    pages.written[pages.place(hour)] = True


def expected_once_begun(begun: Ints, meter_terms: MeterTerms) -> Ints:
    """Return the channels expected of each meter, which are none before its first reading."""
    return np.where(meter_terms.held & (begun > 0), begun | meter_terms.declared, 0)


def _live_lookahead(pages: Pages, at: int, meter_terms: MeterTerms, context: IntakeContext) -> Ints:
    """Return how many intervals past `at` each meter would have reported when it closed live.

    Readings come by time and then by id, and it closes with the one that takes most meters past
    the grace. Looking no further gives a file the estimates that its readings get live.
    """
    grace = context.grace_intervals
    seen = np.full(len(meter_terms.held), grace)
    if 0 < grace <= SHORT_GAP_HOURS * context.per_hour:
        hour, interval = divmod(at + grace, context.per_hour)
        there = pages.page(hour)[interval, context.by_id, FLAGS] & HAS_ENERGY > 0
        seen[context.by_id[there][meter_terms.held.sum() // 2 + 1 :]] -= 1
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


@lru_cache(maxsize=256)
def _like_hours(clock: Clock, hour: int) -> tuple[tuple[int, ...], int]:
    """Return the same local hour on recent like days, newest first, and that of yesterday."""
    now = clock.local(clock.hour_start(hour))
    days = [now - timedelta(days=back) for back in range(1, LOOK_BACK_DAYS + 1)]
    like = [day for day in days if (day.weekday() < _SATURDAY) == (now.weekday() < _SATURDAY)]
    return tuple(map(clock.hour_of, like)), clock.hour_of(days[0])
