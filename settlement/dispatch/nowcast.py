"""Correct the hour's forecast by how far off the whole community was an interval ago.

A cloud over the neighbours is soon over everyone. How much of such an error lasts is learned for
each interval of the day, apart for the homes with a metered battery and for the others, and so is
the error that remains.
"""

import numpy as np

from settlement.numerics.arrays import Bools, Floats

_MEMORY = 0.98  # of a day's weight, a day later
_SPREAD_RATE = 0.07
_EVIDENCE = 4.0  # a slope counts only as far as it exceeds two standard errors
_DEVIATION_PER_ERROR = 1.25  # of a normal distribution, against its mean absolute error
_WEIGHT, _XX, _XY, _YY, _ERROR = range(5)


def nothing_learned(intervals_per_day: int) -> Floats:
    """As [interval of the day, statistic, with a battery | without]."""
    return np.zeros((intervals_per_day, 5, 2))


def correction(learned: Floats, last_error: float) -> Floats:
    """To the two totals, in Wh. `learned` is that of one interval of the day."""
    weight, xx, xy, yy, _ = learned
    explained = weight * xy**2 / np.maximum(xx * yy, 1)
    trusted = np.maximum(1 - _EVIDENCE / np.maximum(explained, _EVIDENCE), 0)
    wh: Floats = trusted * xy / np.maximum(xx, 1) * last_error
    return wh


def by_member(learned: Floats, last_error: float, has_battery: Bools) -> tuple[Floats, Floats]:
    """Each one's correction, and the standard deviation that adds up to its kind's."""
    kind = (~has_battery).astype(np.int64)
    count = np.maximum(np.bincount(kind, minlength=2), 1)
    spread = learned[_ERROR] * _DEVIATION_PER_ERROR / np.sqrt(count)
    return (correction(learned, last_error) / count)[kind], spread[kind]


def learn(learned: Floats, last_error: float, errors: Floats) -> None:
    """`errors` are the two totals', against the hour's forecast."""
    missed = np.abs(errors - correction(learned, last_error))
    learned[:_ERROR] *= _MEMORY
    learned[_WEIGHT] += 1
    learned[_XX] += last_error**2
    learned[_XY] += last_error * errors
    learned[_YY] += errors**2
    rate = max(_SPREAD_RATE, 1 / learned[_WEIGHT, 0])
    learned[_ERROR] += rate * (missed - learned[_ERROR])
