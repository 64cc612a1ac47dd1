"""Estimate the readings that an interval lacks when it closes, each channel by itself."""

from datetime import timedelta
from functools import lru_cache

import numpy as np

from settlement.intake.accept import owed_channels
from settlement.intake.pages import FLAGS, GUESSED_SHIFT, Pages
from settlement.intake.state import Context, Holding
from settlement.model.clock import Clock
from settlement.model.inputs import BEHIND_METER, HAS_IN, IN, OUT
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest

SHORT_GAP_HOURS = 2
LIKE_DAYS, LOOK_BACK_DAYS = 3, 14
_SATURDAY = 5


class _Gap:
    """One channel of the meters that lack it in one interval. A method that fails gives NaN."""

    def __init__(self, pages: Pages, at: int, channel: int, context: Context) -> None:
        self.pages, self.clock, self.channel = pages, context.clock, channel
        self.hour, self.interval = divmod(at, context.per_hour)
        longest = SHORT_GAP_HOURS * context.per_hour
        self.resumed = context.progress.latest > at + longest

    def _values(self, cells: Ints, *, estimates: bool = False) -> Floats:
        has = cells[..., FLAGS] & HAS_IN << self.channel > 0
        guessed = cells[..., FLAGS] & HAS_IN << self.channel << GUESSED_SHIFT > 0
        return np.where(
            has | guessed if estimates else has & ~guessed, cells[..., self.channel], np.nan
        )

    def _around(self, meters: Ints) -> tuple[Ints, int]:
        hours = range(self.hour - SHORT_GAP_HOURS, self.hour + SHORT_GAP_HOURS + 1)
        cells = np.concatenate([self.pages.page(hour)[:, meters] for hour in hours])
        return cells, SHORT_GAP_HOURS * self.clock.intervals_per_hour + self.interval

    def _on(self, hours: tuple[int, ...], meters: Ints) -> Ints:
        return np.stack([self.pages.page(hour)[self.interval, meters] for hour in hours])

    def short(self, meters: Ints) -> Floats:
        """A straight line across a short gap; the last value while its end is not yet known."""
        cells, here = self._around(meters)
        values, longest = self._values(cells), SHORT_GAP_HOURS * self.clock.intervals_per_hour
        before, back = _first_known(values[here - longest : here][::-1])
        after, ahead = _first_known(values[here + 1 : here + longest + 1])
        line = before + (after - before) * back / (back + ahead)
        line[back + ahead - 1 > longest] = np.nan
        return np.where(np.isnan(after) & ~self.resumed[meters], before, line)

    def like_days(self, meters: Ints) -> Floats:
        """The mean at this time of day on the last weekdays, or the last weekend days."""
        values = self._values(self._on(_like_hours(self.clock, self.hour)[0], meters))
        used = ~np.isnan(values) & (np.cumsum(~np.isnan(values), axis=0) <= LIKE_DAYS)
        count = used.sum(axis=0)
        mean = np.where(used, values, 0).sum(axis=0) / np.maximum(count, 1)
        return np.where(count > 0, mean, np.nan)

    def earlier(self, meters: Ints) -> Floats:
        """The last like day's estimate, or else yesterday's value, or else the last interval's."""
        like, yesterday = _like_hours(self.clock, self.hour)
        cells, here = self._around(meters)
        choices = np.concatenate([self._on((like[0], yesterday), meters), cells[here - 1 : here]])
        return _first_known(self._values(choices, estimates=True))[0]

    def neighbours(self) -> float:
        """The mean of the meters that did report."""
        values = self._values(self.pages.page(self.hour)[self.interval])
        return 0.0 if np.isnan(values).all() else float(np.nanmean(values))


def estimate(pages: Pages, at: int, holding: Holding, context: Context) -> None:
    """Fill the interval `at`, and flag what was filled."""
    hour, interval = divmod(at, context.per_hour)
    cells, channels = pages.page(hour)[interval], context.progress.channels
    lacking = owed_channels(channels, holding.declared) & ~cells[:, FLAGS]
    silent = np.flatnonzero(holding.held & (cells[:, FLAGS] == 0))
    for channel in (IN, OUT):
        has = HAS_IN << channel
        meters = np.flatnonzero(holding.held & (lacking & has > 0))
        if not len(meters):
            continue
        gap, values = _Gap(pages, at, channel, context), np.full(len(meters), np.nan)
        for method in (gap.short, gap.like_days, gap.earlier):
            unknown = np.isnan(values) & (channels[meters] & has > 0)
            if unknown.any():
                values[unknown] = method(meters[unknown])
        if np.isnan(values).any():
            values[np.isnan(values)] = gap.neighbours()
        cells[meters, channel] = nearest(values)
        cells[meters, FLAGS] |= has << GUESSED_SHIFT
    # A meter is taken to measure what it measured last, and a new one to have no overlap.
    before = pages.page((at - 1) // context.per_hour)[interval - 1, silent, FLAGS]
    cells[silent, FLAGS] |= np.where(before, before & BEHIND_METER, BEHIND_METER)
    pages.written[pages.place(hour)] = True


def _first_known(values: Floats) -> tuple[Floats, Ints]:
    """Each column's first value that is not NaN, and its row counted from 1."""
    row = np.argmax(~np.isnan(values), axis=0)
    return values[row, np.arange(values.shape[1])], row + 1


@lru_cache(maxsize=256)
def _like_hours(clock: Clock, hour: int) -> tuple[tuple[int, ...], int]:
    """The same local hour on recent days of the same kind, the last first; and yesterday."""
    now = clock.local(clock.hour_start(hour))
    days = [now - timedelta(days=back) for back in range(1, LOOK_BACK_DAYS + 1)]
    like = [day for day in days if (day.weekday() < _SATURDAY) == (now.weekday() < _SATURDAY)]
    return tuple(map(clock.hour_of, like)), clock.hour_of(days[0])
