"""Put energy that was measured over any stretches of time onto a community's intervals."""

from typing import NamedTuple

import numpy as np

from settlement.model.clock import Clock
from settlement.numerics.arrays import Bools, Floats, Ints

_COARSE = 1.25  # intervals; a register read once in each, a little late, is still a measurement


class Stretches(NamedTuple):
    """Of one meter and channel, in order and not overlapping."""

    start_s: Ints
    end_s: Ints
    wh: Floats
    estimated: Bools


class Gridded(NamedTuple):
    """Every interval that a stretch touches."""

    start_s: Ints
    wh: Floats
    covered_s: Ints
    estimated: Bools
    first: Ints  # the first stretch in it


def onto_grid(stretches: Stretches, clock: Clock) -> Gridded:
    """A stretch is spread evenly, in whole Wh that add up to it. A long one is then an estimate."""
    start, end, wh, estimated = stretches
    first_slot, last_slot = ((s - clock.phase_s) // clock.interval_s for s in (start, end - 1))
    count = last_slot - first_slot + 1
    row = np.repeat(np.arange(len(start)), count)
    slot = first_slot[row] + np.arange(len(row)) - (np.cumsum(count) - count)[row]
    slot_start = slot * clock.interval_s + clock.phase_s
    since, until = (
        np.maximum(start[row], slot_start),
        np.minimum(end[row], slot_start + clock.interval_s),
    )
    by_since, by_until = (
        np.rint(wh[row] * (s - start[row]) / (end - start)[row]) for s in (since, until)
    )
    piece = np.where(count[row] > 1, by_until - by_since, wh[row])
    guessed = estimated | ((end - start > _COARSE * clock.interval_s) & (wh > 0))
    begins = np.flatnonzero(np.diff(slot, prepend=slot[:1] - 1))
    return Gridded(
        slot_start[begins],
        np.add.reduceat(piece, begins),
        np.add.reduceat(until - since, begins),
        np.logical_or.reduceat(guessed[row], begins),
        row[begins],
    )
