"""Work out when each row of a table starts and ends, even if the file gives only one."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from settlement.model.clock import DAY_S, HOUR_S
from settlement.numerics.arrays import Ints, is_multiple, run_starts
from streams.errors import faults_at
from streams.inputs.formats.fields import duration_s
from streams.inputs.formats.tabular.layout import Layout
from streams.inputs.formats.tabular.profile import time_columns
from streams.inputs.tables.instants import TimeParser, WallTimes
from streams.inputs.tables.stamps import parse_time_of_day
from streams.inputs.tables.table import Chunk, Table
from streams.inputs.tables.text import decoded

USUAL_S = 60 * np.array([1, 2, 5, 10, 15, 20, 30, 60, 120])
_ENOUGH_STEPS = 12  # a few corrections may well be an hour apart
_CLOCK = r"\d\d?:\d\d(?::\d\d)?"
_RANGE = re.compile(
    rf"(?P<start>(?P<day>.{{0,30}}?){_CLOCK}(?: ?[ap]m)?(?:z|[+-]\d\d:?\d\d)??)"
    r"(?P<mark> +(?:-|to|bis) +| *[–—/] *|-)"
    rf"(?P<end>(?P<end_day>\d.{{5,30}}?[ t])?{_CLOCK}(?: ?[ap]m)?(?:z|[+-]\d\d:?\d\d)?)",
    re.IGNORECASE,
)


class RowTimes:
    def __init__(
        self, table: Table, layout: Layout, zone: ZoneInfo | None, expected_s: int | None
    ) -> None:
        """`zone` is that of local times, unless the profile or an option names another."""
        self._table, self._layout = table, layout
        self.stated_zone = layout.profile.timezone or table.hints.timezone
        zone = ZoneInfo(self.stated_zone) if self.stated_zone else zone
        self.times = TimeParser(zone, table.hints.date_order, layout.profile.date_order)
        minutes = layout.profile.interval_minutes
        self.spacing = StepInference(60 * minutes if minutes else expected_s)
        self.column = layout["start"] or layout["end"] or ""
        self.single_stamps: WallTimes | None = None  # of the last rows, unless they had both ends

    @property
    def gives_ends(self) -> bool:
        layout = self._layout
        return not layout["start"] or (layout.single_time and self._table.hints.stamps == "end")

    def moments(self, chunk: Chunk, series: Ints) -> Ints:
        """Return the time of each register reading, in UTC seconds."""
        if not self.column:
            raise self._table.header_fault(
                "a cumulative register needs a `start` or an `end` column"
            )
        stamps = self.times.parse(chunk, self.column, self._layout["date"], exact=False)
        return self.times.instants(stamps, series)

    def spans(self, chunk: Chunk, series: Ints) -> tuple[Ints, Ints]:
        layout, start, end = self._layout, self._layout["start"], self._layout["end"]
        self.single_stamps = None
        if (hour := layout["hour_number"]) and (day := layout["date"]):
            return self._counted_hours(self.times.parse(chunk, day), hour, series)
        if start and end and start != end:
            starts = self._walls(chunk, start, layout["date"])
            ends = self._walls(chunk, end, layout["end_date"] or layout["date"])
            return self._between(
                starts, ends, series, bool(layout["date"] and not layout["end_date"])
            )
        if sides := split_ranges(chunk, self.column):
            starts, ends = (self._walls(side, self.column, layout["date"]) for side in sides)
            return self._between(starts, ends, series, True)
        is_end, stamps = self.gives_ends, self._walls(chunk, self.column, layout["date"])
        if is_end and np.isin(stamps.wall_s % 300, (240, 299)).all():  # the last minute or second
            stamps = replace(stamps, wall_s=stamps.wall_s + -stamps.wall_s % 300)
        self.single_stamps = stamps
        instants = self.times.instants(stamps, series, ends=is_end)
        other = self._other_ends(stamps, instants, series, is_end)
        return (other, instants) if is_end else (instants, other)

    def _between(
        self, starts: WallTimes, ends: WallTimes, series: Ints, one_date: bool
    ) -> tuple[Ints, Ints]:
        start_s, wall_s = self.times.instants(starts, series), ends.wall_s
        if one_date:  # the day's last interval ends on the next day
            whole_day = (wall_s == starts.wall_s) & (wall_s % DAY_S == 0)
            wall_s = wall_s + DAY_S * ((wall_s < starts.wall_s - HOUR_S) | whole_day)
        # Some write an interval's last second as its end, and some its last minute.
        wall_s = wall_s + (wall_s % 60 == 59)
        if (last_minute := wall_s % 300 == 240).any() and not (starts.wall_s % 300).any():
            wall_s = wall_s + 60 * last_minute
        return start_s, self.times.ends_after(start_s, starts, replace(ends, wall_s=wall_s))

    def _walls(self, chunk: Chunk, column: str, day: str | None) -> WallTimes:
        dated = day and max(map(len, chunk.distinct(column)[0][:5])) > len("10:00:00+01:00")
        return self.times.parse(chunk, column, None if dated else day)

    def _other_ends(self, stamps: WallTimes, instants: Ints, series: Ints, is_end: bool) -> Ints:
        sign = -1 if is_end else 1
        if column := self._layout["duration"]:
            ends: Ints = instants + sign * stamps.chunk.parsed(column, duration_s)
            return ends
        stated = self._table.hints.interval
        midnights = is_multiple(stamps.wall_s, DAY_S).all() and not stated
        days = np.unique(stamps.wall_s // DAY_S) if midnights else instants[:0]
        daily = midnights and (not stamps.has_time.any() or (np.diff(days) == 1).sum() >= 2)
        if daily or stated == 1440:
            _, first = np.unique(np.stack([series, instants]), axis=1, return_index=True)
            sparse = len(days) > 2 and not (np.diff(days) == 1).any()
            if not stated and (sparse or len(first) < 0.6 * len(series)):
                stamps.refuse(
                    ~stamps.has_time, "the time of day is missing, and the rows are not daily"
                )
            return self.times.days_later(stamps, sign)
        if stated:
            return instants + sign * 60 * stated
        return instants + sign * self.spacing.lengths(series, instants, ends=is_end)

    def _counted_hours(self, days: WallTimes, column: str, series: Ints) -> tuple[Ints, Ints]:
        hour = days.chunk.parsed(column, _hour_number)
        if not hour.all():
            return self._hours_by_the_clock(days, hour, column, series)
        midnight, next_midnight = (self.times.days_later(days, later) for later in (0, 1))
        # Some number the short day's hours by the clock, and leave out the third.
        by_clock = midnight[(next_midnight - midnight < DAY_S) & (hour == 24)]
        end_s = midnight + HOUR_S * (hour - (np.isin(midnight, by_clock) & (hour > 2)))
        days.chunk.refuse(end_s > next_midnight, column, "that day has fewer hours")
        return end_s - HOUR_S, end_s

    def _hours_by_the_clock(
        self, days: WallTimes, hour: Ints, column: str, series: Ints
    ) -> tuple[Ints, Ints]:
        """Return starts and ends, in UTC seconds, of rows whose hours are numbered from 0."""
        # Hour 0 ends the day before, or its own if it follows 23. Or else hours are starts.
        closes = np.append(False, (np.diff(hour) == -23) & (np.diff(days.wall_s) == 0))
        hour = np.where(closes & (np.diff(series, prepend=series[0]) == 0), 24, hour)
        opens = (hour == 0) & (days.wall_s == days.wall_s.min())
        side = self._table.hints.stamps if opens.any() else "end"
        if not side:
            cause = "hours from 0 may be starts or ends; add the option `stamps` start or end"
            days.chunk.refuse(opens, column, cause)
        stamps = replace(days, wall_s=days.wall_s + HOUR_S * hour, has_time=hour >= 0)
        is_end = side == "end"
        start_s = self.times.instants(stamps, series, ends=is_end) - HOUR_S * is_end
        return start_s, start_s + HOUR_S

    def day_columns(self) -> tuple[list[str], Ints, int]:
        """For a row per day, return the value columns, their starts and their length in seconds."""
        table = self._table
        places = time_columns(table.header)
        length, left = divmod(DAY_S, len(places))
        starts = length * np.arange(len(places))
        with faults_at(table.header_place):
            named = [
                parse_time_of_day(re.split(r"\s*-", table.header[n])[0]).wall_s for n in places
            ]
        labels = starts + length * (self._layout.profile.times_in_header == "end")
        if left or ((named - labels) % DAY_S).any():
            raise table.header_fault("the times in the header must divide one day evenly, in order")
        return [table.columns[n] for n in places], starts, length


def _hour_number(text: str) -> int:
    found = re.fullmatch(r"(\d\d?)(:00){0,2}", text, re.ASCII)
    if not found or int(found[1]) > 25:
        raise ValueError("hours are counted from 1 to 24, or to 23 or 25 when the clocks change")
    return int(found[1])


class StepInference:
    def __init__(self, expected_s: int | None) -> None:
        self._expected_s = expected_s
        self._known: dict[int, int] = {}  # by series
        self.doubt: str | None = None

    def lengths(self, series: Ints, seconds: Ints, *, ends: bool) -> Ints:
        """Return each row's seconds: its series' usual step, or that of a long run around it."""
        ids, number = _numbered(series)
        keys = number << 34 | seconds
        stamps = _distinct_by_series(keys, number)
        owner = stamps >> 34
        step = np.where(owner[1:] == owner[:-1], np.diff(stamps), 0)
        # Nearly every step is like the one before, so runs of them are counted.
        begins = run_starts(step)
        run_owner, run_step = owner[begins + 1], step[begins]
        run = np.diff(begins, append=len(step))
        usual = self._usual(run_owner, run_step, run, ids.tolist())
        is_regular = (run >= _ENOUGH_STEPS) & np.isin(run_step, USUAL_S)
        lengths: Ints = usual[number]
        if (is_regular & (run_step != usual[run_owner])).any():
            regular, by_stamp = np.flatnonzero(np.repeat(is_regular, run)), usual[owner]
            for side in (not ends, ends):  # the row at a run's far end, and then those within it
                by_stamp[regular + side] = step[regular]
            lengths = by_stamp[np.searchsorted(stamps, keys)]
        return lengths

    def _usual(self, owner: Ints, step: Ints, run: Ints, ids: list[int]) -> Ints:
        """Return each series' usual step in seconds, or the table's if it has too few rows."""

        def count(alike: np.ndarray) -> Ints:
            by_series = np.zeros(len(ids), np.int64)
            np.add.at(by_series, owner, run * (alike & (step > 0)))
            return np.append(by_series, by_series.sum())

        steps, equal = count(step > 0), np.array([count(step == length) for length in USUAL_S])
        mode, most = USUAL_S[equal.argmax(axis=0)], equal.max(axis=0)
        fits = count(step % mode[owner] == 0)
        fits[-1] = count(step % mode[-1] == 0)[-1]
        regular = (10 * fits >= 9 * steps) & (most >= (2 if self._expected_s else 1))
        sure = regular & ((most >= _ENOUGH_STEPS) | (mode <= (self._expected_s or USUAL_S[-1])))
        self._known |= {name: int(mode[n]) for n, name in enumerate(ids) if sure[n]}
        known = list(self._known.values())
        if not (sure[-1] or known) and (regular[-1] or not self._expected_s):
            apart = f"its few rows are {mode[-1] // 60} minutes apart, which may be gaps"
            cause = apart if regular[-1] else "its rows do not show how long they last"
            self.doubt = f"{cause}; add the option `interval` MINUTES"
        otherwise = mode[-1] if sure[-1] else known[-1] if known else self._expected_s or 3600
        return np.array([self._known.get(name, otherwise) for name in ids])


def _numbered(series: Ints) -> tuple[Ints, Ints]:
    """Return the distinct series, and each row's place among them. Counting beats sorting."""
    if np.ptp(series) > len(series):
        return np.unique(series, return_inverse=True)
    lowest = series.min()
    is_used = np.bincount(series - lowest) > 0
    return lowest + np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[series - lowest]


def _distinct_by_series(keys: Ints, number: Ints) -> Ints:
    """Sort the keys of series and time, and drop repeats. `number` is each one's series."""
    # Most series are in order of time, and NumPy sorts short integers much faster.
    ordered = keys[np.argsort(number.astype(np.uint16), kind="stable")]
    return ordered if (ordered[1:] > ordered[:-1]).all() else np.unique(keys)


def split_ranges(chunk: Chunk, column: str) -> tuple[Chunk, Chunk] | None:
    """Split ranges such as `02.03.2026 00:00 - 00:15` into starts and ends; None if no ranges."""
    first = _RANGE.fullmatch(decoded(chunk.cells[column][0].as_py() or b"").strip())
    if not first or (first["day"].endswith("T") and first["mark"] == "-"):
        return None
    texts = chunk.distinct(column)[0]
    found = [match for text in texts if (match := _RANGE.fullmatch(text))]
    # 10:00-05:00 may be an offset from UTC, but those do not move with the time.
    if first["mark"] == "-" and not first["end_day"] and not _ends_follow_starts(found):
        return None
    sides = chunk.parsed(column, _sides)

    def side(place: int) -> Chunk:
        cells = pa.array([text.encode() for text in sides[:, place].tolist()], pa.binary())
        return Chunk(chunk.table, chunk.cells | {column: cells}, chunk.line)

    return side(0), side(1)


def _ends_follow_starts(found: list[re.Match[str]]) -> bool:
    def minutes(text: str) -> int:
        hour, minute = re.findall(r"(\d\d?):(\d\d)", text)[0]
        return 60 * int(hour) + int(minute)

    ends = {minutes(match["end"]) for match in found}
    short = sum(0 < (minutes(m["end"]) - minutes(m["start"])) % 1440 <= 120 for m in found)
    return 2 * short > len(found) and (len(ends) > 1 or min(ends) % 30 > 0)


def _sides(text: str) -> tuple[str, str]:
    if not (found := _RANGE.fullmatch(text)):
        raise ValueError("not a range of times, as the first row has")
    return found["start"], found["end"] if found["end_day"] else found["day"] + found["end"]
