"""A table of `start` and the weather from then on, turned into a plant's generation."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from settlement.model.clock import HOUR_S, Clock
from settlement.numerics.arrays import Floats, Ints
from streams.errors import InputError, print_note
from streams.inputs.generation_file import Generation, read_series
from streams.inputs.hints import Hints
from streams.inputs.tables.table import Chunk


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
    intervals = np.unique(
        np.unique((start_s - clock.phase_s) // clock.interval_s)[:, None] + following
    )
    edges_s = (intervals + np.array([[0], [1]])) * clock.interval_s + clock.phase_s
    row = np.maximum(np.searchsorted(start_s, edges_s, side="right") - 1, 0)
    lasts_s = end_s - start_s
    into_s = np.clip(edges_s - start_s[row], 0, lasts_s[row])

    def integral(rate: Floats) -> Floats:
        until: Floats = np.append(0, np.cumsum(rate * lasts_s))[row] + rate[row] * into_s
        return np.maximum(until[1:] - until[:1], 0).ravel()

    whole = integral(np.ones(len(power))) == clock.interval_s
    return intervals[whole], integral(power)[whole] / HOUR_S
