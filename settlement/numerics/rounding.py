"""The one place where fractions become whole Wh, micros and cents."""

import numpy as np

from settlement.numerics.arrays import Floats, Ints, kernel


@kernel
def apportion(values: Floats, total: int) -> Ints:
    """Whole numbers near `values` that add up to `total`, by largest remainder.

    Of equal remainders the first wins, so callers list members by id.
    """
    floors = np.floor(values)
    whole = floors.astype(np.int64)
    left = total - whole.sum()
    if left != 0:
        whole += left // len(values)
        whole[np.argsort(floors - values, kind="mergesort")[: left % len(values)]] += 1
    return whole


@kernel
def pro_rata(weights: Ints, total: int) -> Ints:
    """Split `total`, which is at most the weights' sum. No part exceeds its weight."""
    weight = weights.sum()
    if total == 0:
        return np.zeros_like(weights)
    if total == weight:
        return weights.copy()
    return apportion(weights * float(total) / weight, total)


@kernel
def round_together(values: Floats) -> Ints:
    """Round the sum, and then the values so that they add up to it."""
    return apportion(values, int(np.floor(values.sum() + 0.5)))


def nearest(values: Floats) -> Ints:
    """Round each value by itself, halves upward, as `round_together` rounds a single one."""
    return np.floor(values + 0.5).astype(np.int64)
