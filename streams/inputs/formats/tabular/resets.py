"""Turn sensors that reset to zero each day into cumulative registers."""

import numpy as np

from settlement.model.clock import DAY_S, HOUR_S
from settlement.numerics.arrays import Floats, Ints


def daily_resets(at_s: Ints, wh: Floats, *, called_daily: bool) -> Ints:
    """Return the indices of the readings that follow a daily reset. `at_s` is ascending.

    A dropout returns to where it was, and a swap does not come again at the same time of day.
    """
    steps = np.diff(wh)
    falls = np.flatnonzero(steps < 0) + 1
    usual_wh = 2 * steps[wh[:-1] > 0].max(initial=0)
    counting = np.flatnonzero(wh > 0)
    resumed_wh = np.append(wh[counting], 0)[np.searchsorted(counting, falls)]
    deep = 2 * wh[falls] <= wh[falls - 1]
    restarted = (resumed_wh < wh[falls - 1]) | (resumed_wh <= usual_wh)
    sure = deep & (called_daily | (restarted & (wh[falls] <= usual_wh)))
    if not sure.any():
        return falls[:0]
    # The time of day that most of them share, give or take the change of the clocks.
    times_s = at_s[falls[sure]] % DAY_S
    hours = np.bincount(times_s // HOUR_S)
    reset_s = times_s[times_s // HOUR_S == hours.argmax()].min()
    since_s, silent_s = (at_s[falls] - reset_s) % DAY_S, at_s[falls] - at_s[falls - 1]
    near = (since_s <= silent_s + HOUR_S) | (since_s >= DAY_S - HOUR_S)
    resets: Ints = falls[(since_s < silent_s) | (deep & near)]
    days = np.unique((at_s[falls[sure & near]] - reset_s + DAY_S // 2) // DAY_S)
    from_zero = wh[0] <= usual_wh and at_s[falls[sure][0]] - at_s[0] >= DAY_S - 2 * HOUR_S
    return resets if called_daily or len(days) > 1 or from_zero else falls[:0]


def accumulated(wh: Floats, resets: Ints) -> Floats:
    carried = np.zeros(len(wh))
    carried[resets] = wh[resets - 1]
    return wh + np.cumsum(carried)


def idle_until(at_s: Ints, wh: Floats) -> tuple[Ints, Ints]:
    """Find the zero readings after which a change log is silent: their indices, and until when."""
    gaps = np.diff(at_s)
    step_s = int(np.median(gaps))
    rows = np.flatnonzero((wh[:-1] == 0) & (gaps > 2 * step_s))
    return rows, at_s[rows + 1] - step_s
