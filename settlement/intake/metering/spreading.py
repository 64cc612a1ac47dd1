"""Put energy that was measured over any spans of time onto a community's intervals."""

from typing import NamedTuple

import numpy as np

from settlement.model.clock import Clock
from settlement.numerics.arrays import Bools, Floats, Ints, run_starts

_COARSE = 1.25  # intervals; a register read once in each, a little late, is still a measurement


class EnergySpans(NamedTuple):
    """Spans of time with their energy, for one meter and channel, in order and disjoint."""

    start_s: Ints
    end_s: Ints
    wh: Floats
    estimated: Bools


class Gridded(NamedTuple):
    """The energy and the covered seconds of every interval that some span touches."""

    start_s: Ints
    wh: Floats
    covered_s: Ints
    estimated: Bools


def onto_grid(energy_spans: EnergySpans, clock: Clock) -> Gridded:
    """Spread spans evenly over intervals, in whole Wh. Long spans become estimates."""
    start, end, wh, estimated = energy_spans
    first_interval, last_interval = clock.interval_at(start), clock.interval_at(end - 1)
    count = last_interval - first_interval + 1
    row = np.repeat(np.arange(len(start)), count)
    interval = first_interval[row] + np.arange(len(row)) - (np.cumsum(count) - count)[row]
    interval_start = clock.interval_start(interval)
    since, until = (
        np.maximum(start[row], interval_start),
        np.minimum(end[row], interval_start + clock.interval_s),
    )
    by_since, by_until = (
        np.rint(wh[row] * (s - start[row]) / (end - start)[row]) for s in (since, until)
    )
    piece = np.where(count[row] > 1, by_until - by_since, wh[row])
    guessed = estimated | ((end - start > _COARSE * clock.interval_s) & (wh > 0))
    begins = run_starts(interval)
    return Gridded(
        interval_start[begins],
        np.add.reduceat(piece, begins),
        np.add.reduceat(until - since, begins),
        np.logical_or.reduceat(guessed[row], begins),
    )
