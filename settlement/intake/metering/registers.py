"""Derive the energy between the readings of a cumulative register.

A reading counts once the next has come, because only that tells a spike from real use. One that
does not follow on from the last good reading is a stray. If the register returns, the strays were
a dropout; if it counts on from a stray, the meter was swapped or has rolled over.
"""

from array import array
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from settlement.intake.metering.spreading import EnergySpans
from settlement.model.base import END_S, FIRST_S
from settlement.model.clock import HOUR_S, utc_text
from settlement.model.messages import MAX_WH
from settlement.numerics.arrays import Floats, Ints

MAX_GAP_DAYS = 400  # a yearly reading fits; a clock that was reset does not
_STEP_WH = 1000  # some registers show whole kWh; a fall within this is never a swap
_REFRESH_S = 300  # a register may be polled far more often than it is refreshed
_LEAP_S = 24 * HOUR_S  # a longer silence may be a clock that has jumped ahead
_FROM_ZERO_KW = 50.0  # a series may begin in a dropout, and its return is not use

Point = tuple[int, int, int]  # when, Wh, and the caller's number for the reading
Fault = Literal["spike", "fall", "jump", "swap", "gap", "clock"]
FAULTS: dict[Fault, str] = {
    "spike": "a reading above the next one was skipped",
    "fall": "the register fell; readings were skipped until it came back or counted on",
    "jump": "the register rose faster than max_power_kw allows; the rise was not counted",
    "swap": "a meter swap or rollover was assumed; the use across it is unknown",
    "gap": f"readings were more than {MAX_GAP_DAYS} days apart; the use between them is unknown",
    "clock": "a reading dated after a higher one is not trusted: the meter's clock was wrong",
}


@dataclass(slots=True)
class Findings:
    """The spans of energy and the faults that were found in a register's readings."""

    # Four numbers to a span: start, end, Wh, and the number of its closing reading.
    energy_spans: "array[int]" = field(default_factory=lambda: array("q"))
    faults: list[tuple[Fault, Point]] = field(default_factory=list)


@dataclass(slots=True)
class MeterRegister:
    good: Point | None = None  # energy is counted up to here
    stray: Point | None = None  # the last reading since then, if it did not follow on
    waiting: Point | None = None  # the newest reading
    judged_s: int = 0  # readings up to this time are repeats, or too late
    former_wh: int = 0  # where the register stood before the last swap
    leap: tuple[int, int] = (0, 0)  # the last long silence

    def add(self, point: Point, max_power_kw: float, found: Findings) -> None:
        waiting = self.waiting
        if point[0] <= self.judged_s:
            self._step_back(point, found)
        elif waiting is None:
            self.waiting = point
        elif point[0] > waiting[0]:
            if point[1] < waiting[1] and self._is_spike(waiting[1], point[1]):
                self.judged_s = waiting[0]
                found.faults.append(("spike", waiting))
            else:
                self._evaluate(waiting, max_power_kw, found)
            self.waiting = point
        elif point[1] > waiting[1]:
            if point[0] < waiting[0]:
                found.faults.append(("clock", waiting))
            self.waiting = point
        elif point[0] < waiting[0]:
            self._evaluate(point, max_power_kw, found)

    def finish(self, max_power_kw: float, found: Findings) -> None:
        """Evaluate the newest reading without waiting for the next. More may still be added."""
        if self.waiting:
            self._evaluate(self.waiting, max_power_kw, found)
            self.waiting = None

    def _step_back(self, point: Point, found: Findings) -> None:
        """Restart if the count continues at a time inside the last leap: the clock was reset."""
        if self.good and self.leap[0] < point[0] < self.leap[1] and point[1] >= self.good[1]:
            found.faults.append(("clock", self.good))
            self.good, self.stray, self.waiting = None, None, point
            self.judged_s, self.leap = self.leap[0], (0, 0)

    def _is_spike(self, wh: int, next_wh: int) -> bool:
        """Tell whether `wh` is a spike: the next, lower reading continues the earlier ones."""
        good, stray = self.good, self.stray
        if good is None:
            return False
        return next_wh >= good[1] or (stray is not None and stray[1] <= next_wh and wh < good[1])

    def _evaluate(self, point: Point, max_power_kw: float, found: Findings) -> None:
        good, stray, wh = self.good, self.stray, point[1]
        if good and point[0] - self.judged_s > _LEAP_S:
            self.leap = (self.judged_s, point[0])
        self.judged_s = point[0]
        if good is None:
            self.good = point
            return
        # In time any jump would pass for use, so a register that stays high is not counted.
        stays_up = stray is not None and good[1] < stray[1] <= wh
        # An assumed swap may have been a dropout during which the values kept rising.
        returned = 2 * good[1] < self.former_wh <= wh
        if not (stays_up or returned) and _follows(good, point, max_power_kw):
            self._count(good, point, found)
        elif stray and _counts_on(good, stray, point, max_power_kw):
            found.faults.append(("swap", stray))
            self.former_wh = good[1] if stray[1] < good[1] else 0
            self._count(stray, point, found)
        else:
            if stray is None:
                found.faults.append(("fall" if wh < good[1] else "jump", point))
            self.stray = point

    def _count(self, since: Point, until: Point, found: Findings) -> None:
        if until[0] - since[0] > MAX_GAP_DAYS * 24 * HOUR_S:
            found.faults.append(("gap", until))
        else:
            found.energy_spans.extend((since[0], until[0], until[1] - since[1], until[2]))
        self.good, self.stray = until, None


def _follows(since: Point, until: Point, max_power_kw: float) -> bool:
    rise = until[1] - since[1]
    if rise <= _STEP_WH:
        return rise >= 0
    power_kw = max_power_kw if since[1] else min(max_power_kw, _FROM_ZERO_KW)
    return rise <= _STEP_WH + power_kw * 1000 * max(until[0] - since[0], _REFRESH_S) / HOUR_S


def _counts_on(good: Point, stray: Point, point: Point, max_power_kw: float) -> bool:
    """Tell whether `stray` and `point` are consecutive readings of a replacement meter."""
    slipped = 0 < good[1] - stray[1] <= _STEP_WH and 2 * stray[1] > good[1]
    return point[1] > stray[1] and not slipped and _follows(stray, point, max_power_kw)


def spans_between(
    at_s: Ints, wh: Floats, max_power_kw: float
) -> tuple[EnergySpans, Ints, list[str]]:
    """Convert a register's series, in any order, into spans, their closing rows, and notes.

    Readings are rounded to whole Wh, rather than their differences, so that no error adds up.
    """
    rows = np.flatnonzero((wh >= 0) & (wh <= MAX_WH) & (at_s >= FIRST_S) & (at_s < END_S))
    rows = rows[np.argsort(at_s[rows], kind="stable")]
    register, found = MeterRegister(), Findings()
    for part in np.array_split(rows, len(rows) // 2**16 + 1):
        whole = np.rint(wh[part]).astype(np.int64)
        for point in zip(at_s[part].tolist(), whole.tolist(), part.tolist(), strict=True):
            register.add(point, max_power_kw, found)
    register.finish(max_power_kw, found)
    notes = _notes(found)
    if unusable := len(wh) - len(rows):
        notes.append(f"readings with no usable value or time were skipped: {unusable:,}")
    start, end, energy, closing = np.array(found.energy_spans, np.int64).reshape(-1, 4).T
    measured = np.zeros(len(start), np.bool_)
    return EnergySpans(start, end, energy.astype(np.float64), measured), closing, notes


def _notes(found: Findings) -> list[str]:
    first = dict(reversed(found.faults))
    return [
        f"{FAULTS[fault]} ({'once,' if count == 1 else f'{count:,} times, first'} at "
        f"{utc_text(first[fault][0])}, reading {first[fault][1] / 1000:,.3f} kWh)"
        for fault, count in Counter(fault for fault, _ in found.faults).items()
    ]
