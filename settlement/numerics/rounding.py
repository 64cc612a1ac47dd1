"""The one place where fractions become whole Wh, micros and cents."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from settlement.numerics.arrays import Floats, Ints, kernel, usual_kernel


@usual_kernel
def apportion(values: Floats, total: int) -> Ints:
    """Round values to whole numbers that add up to `total`, by largest remainder.

    Of equal remainders the first wins, so callers list members by id.
    """
    floors = np.floor(values)
    whole = floors.astype(np.int64)
    left = total - whole.sum()
    if left != 0:
        whole += left // len(values)
        odd = left % len(values)
        if odd:  # selecting is quicker than sorting
            rests = values - floors
            least = np.partition(rests, len(rests) - odd)[len(rests) - odd]
            ties = odd - (rests > least).sum()
            for place in range(len(rests)):
                ties -= rests[place] == least
                whole[place] += rests[place] > least or (rests[place] == least and ties >= 0)
    return whole


@usual_kernel
def pro_rata(weights: Ints, total: int) -> Ints:
    """Split `total`, at most the weights' sum, pro rata. No part exceeds its weight."""
    weight = weights.sum()
    if total == 0:
        return np.zeros_like(weights)
    if total == weight:
        return weights.copy()
    return apportion(weights * float(total) / weight, total)


@kernel
def round_together(values: Floats) -> Ints:
    """Round the sum, and then the values so that they add up to it."""
    total = 0.0
    for value in values:
        total += value
    return apportion(values, int(np.floor(total + 0.5)))


def nearest(values: Floats) -> Ints:
    """Round each value by itself, halves upward, as `round_together` rounds a single one."""
    return np.floor(values + 0.5).astype(np.int64)


@lru_cache(maxsize=1024)
def as_written(number: float) -> Fraction:
    """Return the decimal that the user wrote, not the nearest binary fraction."""
    return Fraction(repr(number))


def to_unit(micros: Fraction | int, unit: int) -> int:
    """Round micros to a multiple of `unit`, halves away from zero so credits mirror charges."""
    above, below = micros.numerator, micros.denominator * unit  # quicker than Fraction's own sums
    units = int((2 * abs(above) + below) // (2 * below))
    return unit * (units if above >= 0 else -units)


def in_units(micros: Sequence[Fraction | int], unit: int) -> Ints:
    """Convert micros to whole units that add up to their sum, which is rounded halves upward."""
    total = int((sum(micros) + unit // 2) // unit)
    return apportion(np.array(micros, np.float64) / unit, total)
