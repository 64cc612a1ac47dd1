"""Convert a table's timestamps to seconds since 1970 in UTC, across clock changes."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.clock import DAY_S, HOUR_S
from settlement.numerics.arrays import Bools, Ints
from streams.inputs.tables.stamps import (
    infer_date_order,
    offsets_at,
    parse_stamp,
    parse_time_of_day,
)
from streams.inputs.tables.table import Chunk

_REPEATED = "times of the hour that the clocks repeat have no offset, and"


@dataclass(frozen=True)
class WallTimes:
    """A column's timestamps as written: wall-clock times, with their UTC offsets if any."""

    chunk: Chunk
    column: str
    wall_s: Ints
    offset_s: Ints
    local: Bools  # it has no offset
    has_time: Bools

    def refuse(self, faulty: Bools, cause: str) -> None:
        self.chunk.refuse(faulty, self.column, cause)


class TimeParser:
    """Parses one table's times, and remembers its date order and the repeated times seen."""

    def __init__(
        self, zone: ZoneInfo | None, order: str | None, usual_order: str | None = None
    ) -> None:
        self.zone, self._order, self._usual_order = zone, order, usual_order
        self._seen: Counter[tuple[str, int, int]] = Counter()

    def parse(
        self, chunk: Chunk, column: str, day: str | None = None, *, exact: bool = True
    ) -> WallTimes:
        """Parse a column of times, dated by the column `day` if given. `exact` bans fractions."""
        self._order = self._order or infer_date_order(chunk.distinct(day or column)[0])
        stamps = chunk.parsed(
            day or column, partial(parse_stamp, order=self._order or self._usual_order)
        )
        if day:
            midnight = stamps[:, 0] // DAY_S * DAY_S
            stamps = chunk.parsed(column, parse_time_of_day)
            stamps[:, 0] += midnight
        wall_s, offset_s, has_offset, has_time, has_fraction = stamps.T
        chunk.refuse(has_fraction * exact > 0, column, "an interval starts on a whole second")
        return WallTimes(chunk, column, wall_s, offset_s, has_offset == 0, has_time > 0)

    def offsets(self, stamps: WallTimes, shift_s: Ints | int = 0) -> tuple[Ints, Ints]:
        """Return each row's UTC offset in seconds, before and after any clock change at it."""
        before, after = stamps.offset_s.copy(), stamps.offset_s.copy()
        if stamps.local.any():
            if self.zone is None:
                cause = "it has no UTC offset; name its clock with the option `timezone`"
                stamps.refuse(stamps.local, cause)
            assert self.zone
            times, row = np.unique((stamps.wall_s + shift_s)[stamps.local], return_inverse=True)
            pairs = np.array([offsets_at(time, self.zone) for time in times.tolist()])
            before[stamps.local], after[stamps.local] = pairs[row].T
        return before, after

    def instants(self, stamps: WallTimes, series: Ints, *, ends: bool = False) -> Ints:
        """Return UTC seconds. Within a series, row order resolves the hour that clocks repeat."""
        before, after = self.offsets(stamps)
        if ends and stamps.local.any():
            # An end may be written on the clock of the interval that it ends.
            earlier, later = self.offsets(stamps, -1)
            last = (before == after) & (earlier > later)
            first = (before > after) & (earlier == later)
            old_clock = (before < after) & (earlier == later)
            old_clock |= (last | first) & (last.sum() > first.sum())
            before, after = np.where(old_clock, earlier, before), np.where(old_clock, later, after)
        # A day begins even where the clocks skip its midnight.
        stamps.refuse((before < after) & stamps.has_time, f"the clocks of {self.zone} skip it")
        if (repeated := np.flatnonzero((before > after) & stamps.has_time)).size:
            second = repeated[self._in_second_run(stamps, series, repeated)]
            before[second] = after[second]
        return stamps.wall_s - before

    def _in_second_run(self, stamps: WallTimes, series: Ints, rows: Ints) -> Bools:
        by_series = np.argsort(series, kind="stable")
        steps = np.diff(stamps.wall_s[by_series])[np.diff(series[by_series]) == 0]
        forward, back = int((steps > 0).sum()), int((steps < 0).sum())
        if min(forward, back) > max(2, 0.2 * len(steps)):
            note = f"{_REPEATED} the rows are in no order, so the two may be swapped"
            stamps.chunk.table.note(note)
        keys = [
            (stamps.column, *key)
            for key in zip(series[rows].tolist(), stamps.wall_s[rows].tolist(), strict=True)
        ]
        here, later, last = Counter(keys), [], dict[tuple[int, int], bool]()
        for key in keys:
            night = (key[1], (key[2] + 12 * HOUR_S) // DAY_S)
            if here[key] + self._seen[key] == 1:
                stamps.chunk.table.note(
                    f"{_REPEATED} some appear once; they count as the rows before them do"
                )
            else:
                last[night] = self._seen[key] % 2 > 0
            later.append(last.get(night, False))
            self._seen[key] += 1
        return np.not_equal(np.array(later, np.bool_), back > forward)

    def ends_after(self, start_s: Ints, starts: WallTimes, ends: WallTimes) -> Ints:
        """Return each row's end in UTC seconds: the first after its start that it can mean."""
        on_the_wall = ends.wall_s - starts.wall_s
        lengths = [ends.wall_s - offset - start_s for offset in self.offsets(ends)]
        lengths.append(
            np.where(ends.local & starts.local & (on_the_wall <= HOUR_S), on_the_wall, 0)
        )
        length: Ints = np.where(np.array(lengths) > 0, lengths, 2**40).min(axis=0)
        ends.refuse(length == 2**40, "must be later than the start")
        return start_s + length

    def days_later(self, stamps: WallTimes, days: int) -> Ints:
        return stamps.wall_s + days * DAY_S - self.offsets(stamps, days * DAY_S)[0]
