"""What each kW of a plant generates, from a table of `start` and `kwh_per_kw` or the weather."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.clock import HOUR_S, Clock, utc_text
from settlement.numerics.arrays import Floats, Ints
from streams.errors import InputError, print_note
from streams.inputs.hints import Hints
from streams.inputs.tables.instants import TimeParser
from streams.inputs.tables.sources import File
from streams.inputs.tables.table import Chunk, only_table

_COLUMN = "kwh_per_kw"
_MOST_OF_RATING = 1.2  # a plant can briefly exceed its rated power


@dataclass(frozen=True)
class Generation:
    path: File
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


def read_generation(path: File, clock: Clock, hints: Hints) -> Generation:
    """Read a plant's output per kW. An empty cell is a fault only where there are readings."""
    minutes = clock.interval_minutes

    def values(chunk: Chunk, start_s: Ints) -> Floats:
        late = ~clock.is_on_grid(start_s)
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
    return Generation(path, clock, clock.interval_at(start_s[given]), value[given])


def read_series(
    path: File,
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
        print_note(Path(str(path)), note)
    if not parts:
        raise InputError(f"{path}: there is no {what} below the header")
    return _each_once(path, *map(np.concatenate, zip(*parts, strict=True)))


def _each_once(path: File, start_s: Ints, value: Floats, line: Ints) -> tuple[Ints, Floats]:
    order = np.argsort(np.isnan(value), kind="stable")  # a value beats an empty cell
    start_s, value, line = start_s[order], value[order], line[order]
    starts, first, place = np.unique(start_s, return_index=True, return_inverse=True)
    for row in np.flatnonzero(~np.isnan(value) & (value != value[first][place]))[:1]:
        other = line[first[place[row]]]
        raise InputError(f"{path}:{line[row]}: line {other} has another value for the same time")
    return starts, value[first]


@dataclass(frozen=True)
class Quantity:
    column: str
    unit: str
    lowest: int
    highest: int


# Pyranometers read a little below zero at night.
IRRADIANCE = Quantity("irradiance_w_per_m2", "W/m²", -20, 1600)
WIND_SPEED = Quantity("wind_speed_m_per_s", "m/s", 0, 75)
_DUSK_W_PER_M2 = 5


def read_weather(
    path: Path, clock: Clock, hints: Hints, quantity: Quantity, output: Callable[[Floats], Floats]
) -> Generation:
    """Read weather as generation per kW. `output` maps it to a fraction of the rated power."""

    def values(chunk: Chunk, _: Ints) -> Floats:
        value, low, high = chunk.numbers(quantity.column), quantity.lowest, quantity.highest
        cause = f"must be from {low} to {high:,} {quantity.unit}; leave it empty if it is unknown"
        chunk.refuse((value < low) | (value > high), quantity.column, cause)
        return np.maximum(value, 0)

    start_s, value = read_series(path, clock, hints, quantity.column, values, "weather")
    end_s, known = _ends(path, start_s, clock), ~np.isnan(value)
    if not known.any():
        raise InputError(f"{path}: the column {quantity.column!r} is empty")
    if quantity is IRRADIANCE and 0 < value[known].max() < _DUSK_W_PER_M2:
        print_note(path, f"the irradiance stays below {_DUSK_W_PER_M2} W/m²; is it in kW/m²?")
    intervals, kwh_per_kw = _by_interval(start_s[known], end_s[known], output(value[known]), clock)
    return Generation(path, clock, intervals, kwh_per_kw, quantity.column)


def _ends(path: Path, start_s: Ints, clock: Clock) -> Ints:
    """Return each row's end: at most the file's most common step later, so gaps stay gaps."""
    steps, counts = np.unique(np.diff(start_s), return_counts=True)
    step_s = int(steps[counts.argmax()]) if len(steps) else clock.interval_s
    if step_s > HOUR_S:
        raise InputError(f"{path}: its rows are {step_s / 60:g} minutes apart; the most is 60")
    return np.minimum(start_s + step_s, np.append(start_s[1:], start_s[-1] + step_s))


def _by_interval(start_s: Ints, end_s: Ints, power: Floats, clock: Clock) -> tuple[Ints, Floats]:
    """Return the intervals that the rows cover completely, and the kWh per kW in each."""
    following = np.arange(int((end_s - start_s).max()) // clock.interval_s + 2)
    intervals = np.unique(np.unique(clock.interval_at(start_s))[:, None] + following)
    edges_s = clock.interval_start(intervals + np.array([[0], [1]]))
    row = np.maximum(np.searchsorted(start_s, edges_s, side="right") - 1, 0)
    lasts_s = end_s - start_s
    into_s = np.clip(edges_s - start_s[row], 0, lasts_s[row])

    def integral(rate: Floats) -> Floats:
        until: Floats = np.append(0, np.cumsum(rate * lasts_s))[row] + rate[row] * into_s
        return np.maximum(until[1:] - until[:1], 0).ravel()

    whole = integral(np.ones(len(power))) == clock.interval_s
    return intervals[whole], integral(power)[whole] / HOUR_S
