"""A CSV of `start,kwh_per_kw`: what each kW of a plant generates in each interval."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from settlement.arrays import Floats, Ints
from settlement.model.clock import Clock, utc_text
from streams.errors import InputError, print_note
from streams.meters.table import Chunk, only_table
from streams.meters.times import Times

_COLUMN = "kwh_per_kw"
_MOST_OF_RATING = 1.2  # a plant can briefly exceed its rated power


@dataclass(frozen=True)
class Generation:
    path: Path
    clock: Clock
    slots: Ints  # ascending
    kwh_per_kw: Floats

    def during(self, slots: Ints) -> Floats:
        missing = slots[~np.isin(slots, self.slots)]
        if len(missing):
            raise InputError(
                f"{self.path}: there is no {_COLUMN} for {len(missing):,} of the readings' "
                f"{len(slots):,} intervals of {self.clock.interval_minutes} minutes, the first at "
                f"{utc_text(self.clock.slot_start(missing[0]))}"
            )
        return self.kwh_per_kw[np.searchsorted(self.slots, slots)]


def read_generation(path: Path, clock: Clock) -> Generation:
    """An empty cell is no value, which is a fault only where there are readings."""
    table = only_table(path, "start")
    table.require("start", _COLUMN)
    times = Times(clock.zone, None)
    parts = [_rows(chunk, clock, times) for chunk in table.chunks()]
    for note in table.notes:
        print_note(path, note)
    if not parts:
        raise InputError(f"{path}: there is no generation below the header")
    slot, value, line = map(np.concatenate, zip(*parts, strict=True))
    slots, first, place = np.unique(slot, return_index=True, return_inverse=True)
    for row in np.flatnonzero(value != value[first][place])[:1]:
        other = line[first[place[row]]]
        raise InputError(f"{path}:{line[row]}: line {other} has another value for the same time")
    return Generation(path, clock, slots, value[first])


def _rows(chunk: Chunk, clock: Clock, times: Times) -> tuple[Ints, Floats, Ints]:
    minutes = clock.interval_minutes
    start_s = times.instants(times.walls(chunk, "start"), np.zeros_like(chunk.line))
    slot, late = np.divmod(start_s - clock.phase_s, clock.interval_s)
    chunk.refuse(late > 0, "start", f"the community's intervals start every {minutes} minutes")
    value = chunk.numbers(_COLUMN)
    chunk.refuse(value < 0, _COLUMN, "must not be negative; write 0 if nothing was generated")
    chunk.refuse(
        value > _MOST_OF_RATING * minutes / 60,
        _COLUMN,
        f"1 kW generates at most {minutes / 60:.3g} kWh in {minutes} minutes",
    )
    given = ~np.isnan(value)
    return slot[given], value[given], chunk.line[given]
