"""Rows that sum up a day, among the rows of its intervals."""

import numpy as np

from settlement.model.clock import DAY_S, HOUR_S
from settlement.model.inputs import IN, OUT
from settlement.numerics.arrays import Bools, Ints, is_multiple
from streams.inputs.series.spans import Spans
from streams.inputs.tables.instants import WallTimes

_SHORTEST_DAY_S = 23 * HOUR_S


def daily_totals(spans: Spans, given: Bools, *, always: bool) -> Bools:
    """Mark the day-long rows that finer rows of their meter overlap, or all if `always`."""
    long: Bools = spans["end_s"] - spans["start_s"] >= _SHORTEST_DAY_S
    if not (long.any() and (fine := given & ~long).any()):
        return np.zeros(len(spans), np.bool_)
    if always:
        return long
    covered = long.copy()
    meter = spans["meter"].astype(np.int64) << 34
    for place in (IN, OUT):
        has = ~np.isnan(spans["wh"][:, place])
        starts = np.sort((meter + spans["start_s"])[fine & has])
        first, last = (np.searchsorted(starts, meter + spans[end]) for end in ("start_s", "end_s"))
        covered &= ~has | (last > first)
    return covered


def midnight_totals(spans: Spans, series: Ints, stamps: WallTimes, *, ends: bool) -> Bools:
    """Mark the daily totals among rows with one timestamp: a bare date or a second midnight."""
    sums = np.zeros(len(spans), np.bool_)
    midnight = is_multiple(stamps.wall_s, DAY_S)
    if midnight.all() or not (rows := np.flatnonzero(midnight)).size:
        return sums
    owner = np.unique(series[rows], return_inverse=True)[1].astype(np.int64)
    _, stamp, count = np.unique(
        owner << 34 | stamps.wall_s[rows], return_inverse=True, return_counts=True
    )
    bare, twin = ~stamps.has_time[rows], count[stamp] > 1
    if not (bare | twin).any():
        return sums
    wh = np.nansum(spans["wh"][:, [IN, OUT]], axis=1)
    day = np.unique(series, return_inverse=True)[1].astype(np.int64) << 20 | stamps.wall_s // DAY_S
    days, place = np.unique(np.append(day, day[rows] - 1), return_inverse=True)
    own, before = place[: len(day)], place[len(day) :]
    day_wh, day_rows = (np.bincount(own, w * ~midnight, len(days)) for w in (wh, 1.0))
    least_wh = np.full(len(count), np.inf)
    np.minimum.at(least_wh, stamp, wh[rows])
    timed_twin = np.bincount(stamp, ~bare)[stamp] > 0
    sums[rows] = bare & timed_twin
    suspect = (twin & (wh[rows] > least_wh[stamp]) & ~bare) | (bare & (day_wh[own[rows]] > 0))
    for summed in (own[rows], before) if ends else (own[rows],):
        # The day's row at midnight is not in `day_wh`.
        near = (wh[rows] >= 0.99 * day_wh[summed]) & (wh[rows] <= 2 * day_wh[summed])
        sums[rows] |= suspect & near & (day_rows[summed] >= 11)
    return sums
