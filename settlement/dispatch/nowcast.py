"""Corrects the hour's forecast by the whole community's error in the previous interval.

A cloud over the neighbours is soon over everyone. How much of an error persists, and the error that
remains, are learned for each interval of the day, separately for the homes with a metered battery
and for the others.
"""

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints

_MEMORY = 0.98  # the weight that a day's data keeps a day later
_SPREAD_RATE = 0.07
_EVIDENCE = 4.0  # a slope counts only as far as it exceeds two standard errors
_DEVIATION_PER_ERROR = 1.25  # of a normal distribution, against its mean absolute error
_UNHEARD_ERROR = 0.7  # of a home's forecast a day ahead, against the size of its need
_WEIGHT, _XX, _XY, _YY, _ERROR = range(5)


def empty_statistics(intervals_per_day: int) -> Floats:
    """Return empty statistics, as [interval of the day, statistic, with a battery | without]."""
    return np.zeros((intervals_per_day, 5, 2))


def correction(learned: Floats, last_error: float) -> Floats:
    """Return the Wh to add to both kinds' totals, from one interval of the day's statistics."""
    weight, xx, xy, yy, _ = learned
    explained = weight * xy**2 / np.maximum(xx * yy, 1)
    trusted = np.maximum(1 - _EVIDENCE / np.maximum(explained, _EVIDENCE), 0)
    wh: Floats = trusted * xy / np.maximum(xx, 1) * last_error
    return wh


def by_member(learned: Floats, last_error: float, has_battery: Bools) -> tuple[Floats, Floats]:
    """Return each member's part of its kind's correction and of its standard deviation."""
    kind = (~has_battery).astype(np.int64)
    count = np.maximum(np.bincount(kind, minlength=2), 1)
    spread = learned[_ERROR] * _DEVIATION_PER_ERROR / np.sqrt(count)
    return (correction(learned, last_error) / count)[kind], spread[kind]


def unheard_spread(now_wh: Ints, later_wh: Floats) -> Floats:
    """Return the standard deviation of members whose errors are not seen, from their forecasts.

    To plan as if these were exact would cost half of what control gains.
    """
    usual = np.abs(np.vstack([now_wh, later_wh])).mean(axis=0)
    spread: Floats = _UNHEARD_ERROR * (np.abs(now_wh) + usual) / 2
    return spread


def learn(learned: Floats, last_error: float, errors: Floats) -> None:
    """Update the statistics with the errors of both kinds' totals against the hour's forecast."""
    missed = np.abs(errors - correction(learned, last_error))
    learned[:_ERROR] *= _MEMORY
    learned[_WEIGHT] += 1
    learned[_XX] += last_error**2
    learned[_XY] += last_error * errors
    learned[_YY] += errors**2
    rate = max(_SPREAD_RATE, 1 / learned[_WEIGHT, 0])
    learned[_ERROR] += rate * (missed - learned[_ERROR])
