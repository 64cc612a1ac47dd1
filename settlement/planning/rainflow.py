"""Rainflow counting, by the three-point method of ASTM E1049."""

import numpy as np

from settlement.numerics.arrays import Floats, kernel


@kernel
def cycles(series: Floats) -> Floats:
    """Count cycles, one a row: the starting level, the turning level, and a weight of 1 or 0.5."""
    points = _reversals(series)
    found = np.empty((len(points), 3))
    # The points not yet counted are `points[first:end]`, which never overtakes those still unread.
    first = end = count = 0
    for point in points:
        while end - first >= 2:
            start, turn = points[end - 2], points[end - 1]
            if abs(point - turn) < abs(turn - start):
                break
            half = end - first == 2
            found[count] = start, turn, 0.5 if half else 1.0
            count += 1
            first, end = (first + 1, end) if half else (first, end - 2)
        points[end] = point
        end += 1
    for left in range(first, end - 1):
        found[count] = points[left], points[left + 1], 0.5
        count += 1
    return found[:count]


@kernel
def _reversals(series: Floats) -> Floats:
    """Return the series' peaks and valleys, with its first and last level."""
    points = np.empty(len(series))
    points[:1] = series[:1]
    last, direction = 0, 0
    for step in range(1, len(series)):
        move = (series[step] > series[step - 1]) - (series[step] < series[step - 1])
        # Without branches: a battery turns too irregularly for them to be predicted.
        last += (move != 0) & (move != direction)
        direction = move if move else direction
        points[last] = series[step]
    return points[: last + 1]
