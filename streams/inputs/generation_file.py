"""A CSV of `start,kwh_per_kw`: what each kW of a plant generates in each interval."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.clock import Clock, utc_text
from settlement.numerics.arrays import Floats, Ints
from streams.errors import InputError, print_note
from streams.inputs.hints import Hints
from streams.inputs.tables.instants import TimeParser
from streams.inputs.tables.table import Chunk, only_table

_COLUMN = "kwh_per_kw"
_MOST_OF_RATING = 1.2  # a plant can briefly exceed its rated power


@dataclass(frozen=True)
class Generation:
    path: Path
    clock: Clock
    intervals: Ints  # ascending
    kwh_per_kw: Floats
    column: str = _COLUMN  # of the file

    def during(self, intervals: Ints) -> Floats:
        missing = intervals[~np.isin(intervals, self.intervals)]
        if len(missing):
            raise InputError(
                f"{self.path}: there is no {self.column} for {len(missing):,} of the "
                f"readings' {len(intervals):,} intervals of {self.clock.interval_minutes} minutes, "
                f"the first at {utc_text(self.clock.interval_start(missing[0]))}"
            )
        return self.kwh_per_kw[np.searchsorted(self.intervals, intervals)]


def read_generation(path: Path, clock: Clock, hints: Hints) -> Generation:
    """Read a plant's output per kW. An empty cell is a fault only where there are readings."""
    minutes = clock.interval_minutes

    def values(chunk: Chunk, start_s: Ints) -> Floats:
        late = (start_s - clock.phase_s) % clock.interval_s > 0
        chunk.refuse(late, "start", f"the community's intervals start every {minutes} minutes")
        value = chunk.numbers(_COLUMN)
        chunk.refuse(value < 0, _COLUMN, "must not be negative; write 0 if nothing was generated")
        chunk.refuse(
            value > _MOST_OF_RATING * minutes / 60,
            _COLUMN,
            f"1 kW generates at most {minutes / 60:.3g} kWh in {minutes} minutes",
        )
        return value

    start_s, value = read_series(path, clock, hints, _COLUMN, values, "generation")
    given = ~np.isnan(value)
    intervals = (start_s[given] - clock.phase_s) // clock.interval_s
    return Generation(path, clock, intervals, value[given])


def read_series(
    path: Path,
    clock: Clock,
    hints: Hints,
    column: str,
    values: Callable[[Chunk, Ints], Floats],
    what: str,
) -> tuple[Ints, Floats]:
    """Read a table's distinct starts in order, and their values or NaN. `values` parses them."""
    table = only_table(path, "start", hints)
    table.require("start", column)
    times = TimeParser(ZoneInfo(hints.timezone) if hints.timezone else clock.zone, hints.date_order)
    parts = []
    for chunk in table.chunks():
        start_s = times.instants(times.parse(chunk, "start"), np.zeros_like(chunk.line))
        parts.append((start_s, values(chunk, start_s), chunk.line))
    for note in table.notes:
        print_note(path, note)
    if not parts:
        raise InputError(f"{path}: there is no {what} below the header")
    return _each_once(path, *map(np.concatenate, zip(*parts, strict=True)))


def _each_once(path: Path, start_s: Ints, value: Floats, line: Ints) -> tuple[Ints, Floats]:
    order = np.argsort(np.isnan(value), kind="stable")  # a value beats an empty cell
    start_s, value, line = start_s[order], value[order], line[order]
    starts, first, place = np.unique(start_s, return_index=True, return_inverse=True)
    for row in np.flatnonzero(~np.isnan(value) & (value != value[first][place]))[:1]:
        other = line[first[place[row]]]
        raise InputError(f"{path}:{line[row]}: line {other} has another value for the same time")
    return starts, value[first]
