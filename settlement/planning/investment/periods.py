"""Representative periods: a few days of each month stand for the whole month."""

from dataclasses import dataclass

import numpy as np

from settlement.model.clock import Clock
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.planning.shared_assets import HOURS_PER_YEAR


@dataclass(frozen=True)
class Periods:
    """The representative periods, as arrays by step of the model."""

    interval: Ints  # its place in the readings
    weight: Floats  # how often a year it happens: the paper's α
    first: Bools  # it opens a period


def representative(intervals: Ints, clock: Clock, days: int) -> Periods:
    """Pick `days` days of each month from its first Monday, or earlier if they would not fit."""
    hours, hour = np.unique(intervals // clock.intervals_per_hour, return_inverse=True)
    local = clock.local_hours(hours)
    monday = ((local.weekday == 0) & (local.hour == 0))[hour]
    per_year = HOURS_PER_YEAR * clock.intervals_per_hour / len(intervals)
    parts = []
    for month in np.split(
        np.arange(len(intervals)), np.flatnonzero(np.diff(local.month[hour])) + 1
    ):
        length = days * 24 * clock.intervals_per_hour
        # A month in which the clocks go back is an hour longer than its days.
        length = len(month) if len(month) <= length + clock.intervals_per_hour else length
        start = min(int(monday[month].argmax()), len(month) - length)
        weight = np.full(length, per_year * len(month) / length)
        parts.append((month[start : start + length], weight, np.arange(length) == 0))
    return Periods(*map(np.concatenate, zip(*parts, strict=True)))
