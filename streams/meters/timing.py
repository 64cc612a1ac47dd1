"""When each of a table's rows begins and ends."""

import re
from dataclasses import replace

import numpy as np

from settlement.arrays import Ints
from settlement.model.clock import DAY_S, HOUR_S
from streams.meters.layout import Layout
from streams.meters.profile import time_columns
from streams.meters.spacing import Spacing
from streams.meters.stamps import parse_time_of_day
from streams.meters.table import Chunk, Table
from streams.meters.times import Times, Walls


class Timing:
    def __init__(self, table: Table, layout: Layout, times: Times, expected_s: int | None) -> None:
        self._table, self._layout, self.times = table, layout, times
        minutes = layout.profile.interval_minutes
        self.spacing = Spacing(60 * minutes if minutes else expected_s)
        self.column = layout["start"] or layout["end"] or ""
        self.gives_ends = not layout["start"] or (layout.lone_time and table.hints.stamps == "end")

    def moments(self, chunk: Chunk, series: Ints) -> Ints:
        """Of a register's readings."""
        if not self.column:
            raise self._table.header_fault(
                "a cumulative register needs a `start` or an `end` column"
            )
        walls = self.times.walls(chunk, self.column, self._layout["date"], exact=False)
        return self.times.instants(walls, series)

    def spans(self, chunk: Chunk, series: Ints) -> tuple[Ints, Ints]:
        layout, start, end = self._layout, self._layout["start"], self._layout["end"]
        if (hour := layout["hour_number"]) and (day := layout["date"]):
            return self._counted_hours(self.times.walls(chunk, day), hour)
        if start and end:
            starts = self._walls(chunk, start, layout["date"])
            start_s = self.times.instants(starts, series)
            ends = self._walls(chunk, end, layout["end_date"] or layout["date"])
            if not layout["end_date"]:  # the day's last interval ends on the next day
                wraps = bool(layout["date"]) & (ends.wall_s < starts.wall_s - HOUR_S)
                ends = replace(ends, wall_s=ends.wall_s + DAY_S * wraps)
            # Some write an interval's last second as its end.
            ends = replace(ends, wall_s=ends.wall_s + (ends.wall_s % 60 == 59))
            return start_s, self.times.ends_after(start_s, starts, ends)
        is_end, walls = self.gives_ends, self._walls(chunk, self.column, layout["date"])
        instants = self.times.instants(walls, series, ends=is_end)
        other = self._other_ends(walls, instants, series, is_end)
        return (other, instants) if is_end else (instants, other)

    def _walls(self, chunk: Chunk, column: str, day: str | None) -> Walls:
        dated = day and max(map(len, chunk.distinct(column)[0][:5])) > len("10:00:00+01:00")
        return self.times.walls(chunk, column, None if dated else day)

    def _other_ends(self, walls: Walls, instants: Ints, series: Ints, is_end: bool) -> Ints:
        sign, stated = -1 if is_end else 1, self._table.hints.interval
        days = np.unique(walls.wall_s // DAY_S)
        midnights = not (walls.wall_s % DAY_S).any() and not stated
        daily = midnights and (not walls.has_time.any() or (np.diff(days) == 1).sum() >= 2)
        if daily or stated == 1440:
            _, first = np.unique(np.stack([series, instants]), axis=1, return_index=True)
            sparse = len(days) > 2 and not (np.diff(days) == 1).any()
            if not stated and (sparse or len(first) < 0.6 * len(series)):
                walls.refuse(
                    ~walls.has_time, "the time of day is missing, and the rows are not daily"
                )
            return self.times.days_later(walls, sign)
        if stated:
            return instants + sign * 60 * stated
        return instants + sign * self.spacing.lengths(series, instants, ends=is_end)

    def _counted_hours(self, days: Walls, column: str) -> tuple[Ints, Ints]:
        hour = days.chunk.parsed(column, _hour_number)
        midnight, next_midnight = (self.times.days_later(days, later) for later in (0, 1))
        # Some number the short day's hours by the clock, and leave out the third.
        by_clock = midnight[(next_midnight - midnight < DAY_S) & (hour == 24)]
        end_s = midnight + HOUR_S * (hour - (np.isin(midnight, by_clock) & (hour > 2)))
        days.chunk.refuse(end_s > next_midnight, column, "that day has fewer hours")
        return end_s - HOUR_S, end_s

    def day_columns(self) -> tuple[list[str], Ints, int]:
        """Where a row is a day: the columns, when in the day each begins, and their length."""
        table = self._table
        places = time_columns(table.header)
        length, left = divmod(DAY_S, len(places))
        starts = length * np.arange(len(places))
        try:
            named = [
                parse_time_of_day(re.split(r"\s*-", table.header[n])[0]).wall_s for n in places
            ]
        except ValueError as error:
            raise table.header_fault(str(error)) from None
        labels = starts + length * (self._layout.profile.times_in_header == "end")
        if left or ((named - labels) % DAY_S).any():
            raise table.header_fault("the times in the header must divide one day evenly, in order")
        return [table.columns[n] for n in places], starts, length


def _hour_number(text: str) -> int:
    found = re.fullmatch(r"(\d\d?)(:00){0,2}", text, re.ASCII)
    if not found or not 1 <= int(found[1]) <= 25:
        raise ValueError("hours are counted from 1 to 24, or to 23 or 25 when the clocks change")
    return int(found[1])
