"""The one reader of tables, whether wattpool's own or an operator's."""

import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from settlement.intake.metering.registers import spans_between
from settlement.model.clock import HOUR_S
from settlement.model.inputs import ESTIMATED, IN, LEVEL, OUT, SUBSTITUTE
from settlement.model.messages import MAX_WH
from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import faults_at
from streams.inputs.formats.tabular.day_sums import daily_totals, midnight_totals
from streams.inputs.formats.tabular.layout import Layout, Series
from streams.inputs.formats.tabular.profile import WH_PER_UNIT, known_unit, matches
from streams.inputs.formats.tabular.resets import accumulated, daily_resets, idle_until
from streams.inputs.formats.tabular.row_times import RowTimes
from streams.inputs.series.spans import (
    ALLOTTED,
    ALTERNATING,
    CHANNELS,
    MeterFile,
    Spans,
    grouped,
    new_spans,
    overlong_row,
)
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.table import Chunk, Table
from streams.inputs.tables.text import folded

UNNAMED = "meter"
_DAILY = re.compile("today|daily|heute|vandaag", re.IGNORECASE)
_VOID = [
    "invalid",
    "ungultig",
    "missing",
    "fehlt",
    "fehlend",
    "error",
    "bad",
    "faulty",
    "nodata",
    "unusable",
]
_ESTIMATES = [
    "estim*",
    "geschatzt*",
    "provisional",
    "interpolated",
    "substitut*",
    "ersatz*",
    "l2",
    "l3",
]
_SOUND = [
    "valid",
    "validated",
    "gultig",
    "ok",
    "good",
    "actual",
    "measured",
    "gemessen",
    "real",
    "final",
    "l1",
]
_PLACES = CHANNELS | {"net": CHANNELS["import"]}


@dataclass(frozen=True)
class MeterExpectations:
    """What the community's configuration says about its meters, or defaults if there is none."""

    zone: ZoneInfo | None = None
    interval_s: int | None = None
    max_power_kw: float = 1000.0
    meters: frozenset[str] = frozenset()


class TableReader:
    def __init__(
        self,
        table: Table,
        layout: Layout,
        names: MeterNames,
        expected: MeterExpectations,
        file: MeterFile,
    ) -> None:
        self._table, self._layout, self._names, self._file = table, layout, names, file
        self._profile, self._hints, self._expected = layout.profile, table.hints, expected
        self._timing = RowTimes(table, layout, expected.zone, expected.interval_s)
        file.timezone = self._timing.stated_zone
        self._registers: list[Spans] = []
        self._names_meters = False  # a column of ids may be empty throughout
        self._series_numbers: dict[object, int] = {}
        self._statuses: dict[str, set[str]] = defaultdict(set)  # the texts seen, by column
        self._daily_parts: set[int] = set()  # sensors whose names say that they reset
        table.set_required_columns(
            table.columns if self._profile.times_in_header else layout.needed
        )

    def spans(self) -> Iterator[Spans]:
        for chunk in self._table.chunks(with_units=True):
            for rows, together in self._by_kind(chunk):
                if self._profile.times_in_header:
                    yield from self._day_rows(rows, together[0])
                else:
                    yield from self._rows(rows, together)
        yield from self._from_registers()
        if self._timing.spacing.doubt:
            self._add_doubt(self._timing.spacing.doubt)
        self._file.notes += self._table.notes

    def _add_doubt(self, text: str) -> None:
        if text not in self._file.doubts:
            self._file.doubts.append(text)

    def _by_kind(self, chunk: Chunk) -> Iterator[tuple[Chunk, list[Series]]]:
        """Group rows by kind, with the series in them. A row has the first kind that it matches."""
        column, by_kind = self._layout["kind"], defaultdict(list)
        for series in self._layout.series:
            by_kind[tuple(series.value.kind)].append(series)
        texts, codes = chunk.distinct(column) if column else ([""], np.zeros(len(chunk), np.int64))
        left = np.array([not matches(text, self._profile.ignore) for text in texts])
        for text in np.array(texts)[~left][:10].tolist():
            self._table.note(f"rows of {text[:60]!r} were left out")
        for kind, together in by_kind.items():
            here = left & [not kind or matches(text, list(kind)) for text in texts]
            left &= ~here
            if here.any():
                yield chunk.take(here[codes]), together
        chunk.refuse(
            left[codes], column or "", "not a kind of row that this format is known to have"
        )

    def _channel(self, series: Series) -> str:
        if series.value.channel:
            return series.value.channel
        channel = self._hints.channel or self._profile.usual_channel
        if not channel:
            sides = {IN: "import or load", OUT: "export or generation", None: "import or export"}
            advice = f"add the option `channel` {sides[series.side]}"
            self._add_doubt(f"it does not say which way the energy flows; {advice}")
        elif not self._hints.channel:
            note = f"it was read as {channel}, as most such files are"
            self._table.note(f"{note}; the option `channel` names another")
        elif channel != "net" and series.side not in (None, _PLACES[channel][0]):
            own = f"{series.meter} " * bool(series.meter)
            self._add_doubt(
                f"the name of the column {series.column!r} contradicts the option `channel` "
                f"{channel}; rename each column after its channel, as in '{own}import_kwh' or "
                f"'{own}generation_kwh'"
            )
        return channel or ("export" if series.side == OUT else "import")

    def _meters(self, chunk: Chunk, series: Series) -> Ints:
        column = self._layout["meter"]
        if column and chunk.cells[column].null_count == len(chunk) and not self._names_meters:
            column = None
        if column and not (self._profile.meters_are_sensors and self._hints.meter):
            self._names_meters = True
            numbers: Ints = chunk.parsed(column, self._names.number)
            return numbers
        hint = None if series.meter else self._hints.meter
        if not (series.meter or hint):
            advice = "add the option `meter` ID, or option `meter` FILE=ID for one file of several"
            self._add_doubt(f"it names no meter; {advice}")
        with faults_at(f"{self._table.header_place}: {series.column!r}"):
            return np.full(len(chunk), self._names.number(series.meter or hint or UNNAMED))

    def _numbers(self, chunk: Chunk, column: str, series: Series) -> tuple[Floats, Bools]:
        """Return a column's values in Wh or W, and for each row whether it is power."""
        unit, unit_column = self._stated_unit(column, series), self._layout["unit"]
        if unit_column:
            units = chunk.parsed(
                unit_column, lambda text: known_unit(text or unit or self._hints.unit or "")
            )
        elif not (unit := unit or self._hints.unit):
            self._add_doubt("it does not give the unit; add the option `unit` kWh, Wh, kW or W")
        names, row = np.unique(units if unit_column else [unit or "kwh"], return_inverse=True)
        factor = np.array([WH_PER_UNIT[name] for name in names.tolist()])
        is_power = np.array([name[-1] == "w" for name in names.tolist()])
        large = bool((factor == 1).any()) and not self._profile.decimal
        # Intake rejects what is too large; here it only has to fit an integer.
        values = np.clip(chunk.numbers(column, large=large), -MAX_WH, MAX_WH) * factor[row]
        if series.less:  # each is rounded, so the difference may be a little below zero
            values = np.maximum(values - chunk.numbers(series.less, large=large) * factor[row], 0)
        if self._profile.empty_is_zero and (quality := series.quality):
            is_zero = chunk.parsed(quality, lambda text: matches(text, self._profile.empty_is_zero))
            values[np.isnan(values) & is_zero] = 0
        if status := series.quality or series.status:
            void = chunk.parsed(status, lambda text: matches(text, _VOID)) & ~np.isnan(values)
            if void.any():
                self._table.note(f"values that {status!r} marks as invalid were left out")
                values[void] = np.nan
        if self._channel(series) != "net":
            cause = "energy cannot be negative; each direction has its own column"
            chunk.refuse(values <= -0.5, column, cause)
        return np.clip(values, -MAX_WH, MAX_WH), np.broadcast_to(is_power[row], len(chunk))

    def _stated_unit(self, column: str, series: Series) -> str | None:
        """Return a column's unit as the header, the profile or a row of units states it."""
        unit, below = series.value.unit, self._table.units.get(column, "")
        in_row = folded(below)
        if in_row and (in_row not in WH_PER_UNIT or unit not in (None, in_row)):
            cause = f"but it is read as {unit or 'energy'}; correct or remove one of the two"
            raise self._table.header_fault(
                f"the row of units has {below[:20]!r} for {column!r}, {cause}"
            )
        return unit or in_row or None

    def _rows(self, chunk: Chunk, all_series: list[Series]) -> Iterator[Spans]:
        """Yield the spans of a chunk's rows. A meter's channels in one row share one span."""
        groups = defaultdict[tuple[str | None, int, int, bool], list[Series]](list)
        levels: list[Series] = []
        for series in all_series:
            place, flags = _PLACES[self._channel(series)]
            key = (series.meter, flags, series.value.part, series.value.cumulative)
            (levels if place == LEVEL else groups[key]).append(series)
        filled = defaultdict[object, Bools](lambda: np.zeros(len(chunk), np.bool_))
        for key, together in groups.items():
            exclusive = (key[0], key[1] & ALLOTTED, key[2:])
            together += [one for one in levels if one.meter == key[0] and not key[1] & ALLOTTED]
            values, is_power = self._side_by_side(chunk, together)
            given = ~np.isnan(values[:, IN]) | ~np.isnan(values[:, OUT])
            cause = "a row has load and generation, or else import and export, but not both"
            chunk.refuse(given & filled[exclusive], together[0].column, cause)
            filled[exclusive] |= given
            if given.any():
                yield from self._timed_spans(chunk, together, values, is_power, given)

    def _side_by_side(self, chunk: Chunk, together: list[Series]) -> tuple[Floats, Bools]:
        values, is_power = np.full((3, len(chunk)), np.nan).T, np.zeros((3, len(chunk)), np.bool_).T
        for series in together:
            channel = self._channel(series)
            numbers, power = self._numbers(chunk, series.column, series)
            sides = (
                {IN: numbers, OUT: -numbers} if channel == "net" else {_PLACES[channel][0]: numbers}
            )
            for place, side in sides.items():
                given = ~np.isnan(side)
                cause = f"another column has the row's {channel} too"
                chunk.refuse(given & ~np.isnan(values[:, place]), series.column, cause)
                np.copyto(values[:, place], np.maximum(side, 0), where=given)
                np.copyto(is_power[:, place], power, where=given)
        return values, is_power

    def _timed_spans(
        self, chunk: Chunk, together: list[Series], values: Floats, is_power: Bools, given: Bools
    ) -> Iterator[Spans]:
        """Yield rows as spans with their times, or buffer them if they are register readings."""
        # Rows without a value still help to tell intervals and repeated hours apart.
        layout, series = self._layout, together[0]
        spans = self._new_spans(chunk, *together)
        spans["wh"] = values
        # Import and export may stand in rows of their own, with the same stamp.
        apart = np.isnan(values[:, IN]) & given
        key = (series.meter, tuple(series.value.kind), series.column)
        number = self._series_numbers.setdefault(key, len(self._series_numbers))
        ids = ((spans["part"].astype(np.int64) << 16 | number) << 16 | spans["meter"]) * 2 + apart
        if issued := layout["issued_at"]:
            stamps = self._timing.times.parse(chunk, issued, exact=False)
            stamps.refuse(~stamps.has_time, "the time of day is missing")
            spans["issued_s"] = stamps.wall_s - np.minimum(*self._timing.times.offsets(stamps))
        if series.value.cumulative:
            chunk.refuse(is_power.max(axis=1), series.column, "a register counts energy, not power")
            spans["start_s"][given] = self._timing.moments(chunk.take(given), ids[given])
            self._registers.append(spans[given])
            return
        spans["start_s"], spans["end_s"] = self._timing.spans(chunk, ids)
        if (single := self._timing.single_stamps) is None:
            if doubt := overlong_row(spans, given, "line"):
                self._add_doubt(doubt)
            sums = daily_totals(spans, given, always=self._profile.days_are_sums)
        else:
            sums = midnight_totals(spans, ids, single, ends=self._timing.gives_ends)
            if layout.single_time and not self._hints.stamps:
                self._add_doubt(
                    "its times may be starts or ends; add the option `stamps` start or end"
                )
        if sums.any():
            self._table.note("rows that sum up a day were left out, for the finer ones")
            given = given & ~sums
        if is_power.any():
            hours = (spans["end_s"] - spans["start_s"]) / HOUR_S
            spans["wh"] *= np.where(is_power, hours[:, None], 1)
        yield spans if given.all() else spans[given]

    def _new_spans(self, chunk: Chunk, series: Series, *beside: Series) -> Spans:
        spans, profile = new_spans(len(chunk)), self._profile
        spans["line"], spans["meter"] = chunk.line, self._meters(chunk, series)
        spans["part"] = series.value.part or series.value.cumulative
        spans["flags"] = _PLACES[self._channel(series)][1] | ALTERNATING * profile.parts_take_turns
        if profile.meters_are_sensors and (sensor := self._layout["meter"]):
            spans["part"] = chunk.parsed(sensor, self._sensor_part)
        for quality in {one.quality for one in (series, *beside) if one.quality}:
            spans["flags"] |= chunk.parsed(quality, self._quality).astype(np.uint16)
        for status in {one.status for one in (series, *beside) if one.status}:
            spans["flags"] |= self._status_flags(chunk, status)
        return spans

    def _status_flags(self, chunk: Chunk, column: str) -> NDArray[np.uint16]:
        """Read a status by its usual words. Others are asked about, if they set rows apart."""
        texts, codes = chunk.distinct(column)
        seen = self._statuses[column]
        seen.update(texts[:100])
        unknown = sorted(t for t in seen if t and not matches(t, [*_VOID, *_ESTIMATES, *_SOUND]))
        if unknown and len(seen) > 1:
            self._add_doubt(
                f"its column {column!r} has the status {unknown[0][:20]!r}, whose meaning is "
                "unknown; remove the column if every row is a measurement, or name it as "
                "`quality` in a profile, and add the option `profile`"
            )
        elif unknown:
            self._table.note(f"the status {unknown[0][:20]!r} of all rows was taken as measured")
        flags = np.array([ESTIMATED * matches(text, _ESTIMATES) for text in texts], np.uint16)
        return flags[codes]

    def _sensor_part(self, name: str) -> int:
        part = zlib.crc32(name.encode()) >> 3 | 1
        if _DAILY.search(name):
            self._daily_parts.add(part)
        return part

    def _quality(self, text: str) -> int:
        if self._profile.format == "csv" and folded(text) == "substituted":
            return ESTIMATED | SUBSTITUTE
        if self._profile.format == "csv" and folded(text) not in ("", "actual", "estimated"):
            raise ValueError("must be actual, estimated or substituted")
        return ESTIMATED * matches(text, self._profile.estimated)

    def _day_rows(self, chunk: Chunk, series: Series) -> Iterator[Spans]:
        """Yield the spans of a table with a row per day. A repeated hour's value is halved."""
        columns, starts, length = self._timing.day_columns()
        days = self._timing.times.parse(chunk, self._layout["date"] or "")
        blank = self._new_spans(chunk, series)
        place, parts = _PLACES[self._channel(series)][0], []
        for column, start in zip(columns, starts.tolist(), strict=True):
            values, is_power = self._numbers(chunk, column, series)
            chunk.refuse(values < 0, column, "energy cannot be negative")
            stamps = replace(days, wall_s=days.wall_s + start)
            before, after = self._timing.times.offsets(stamps)
            chunk.refuse((before < after) & (values > 0), column, "the clocks skip it on that day")
            spans, twice = blank.copy(), before > after
            spans["wh"][:, place] = values * np.where(is_power, length / HOUR_S, 1 / (1 + twice))
            spans["flags"] |= twice * np.uint16(ESTIMATED)
            for offset, rows in ((before, before >= after), (after, twice)):
                spans["start_s"] = stamps.wall_s - offset
                spans["end_s"] = spans["start_s"] + length
                parts.append(spans[rows & ~np.isnan(values)])
        yield np.concatenate(parts)

    def _from_registers(self) -> Iterator[Spans]:
        if not self._registers:
            return
        readings = np.concatenate(self._registers)
        channel_flags = readings["flags"] & ~np.uint16(ESTIMATED | SUBSTITUTE)
        keys = np.stack([readings["meter"], readings["part"], channel_flags])
        for rows in grouped(readings, np.unique(keys, axis=1, return_inverse=True)[1]):
            for place in (IN, OUT):
                if len(own := rows[~np.isnan(rows["wh"][:, place])]):
                    yield self._usage(own, place)

    def _usage(self, readings: Spans, place: int) -> Spans:
        meter = list(self._names.numbers)[readings["meter"][0]]
        readings = self._without_resets(readings, place, meter)
        at_s, wh = readings["start_s"].copy(), readings["wh"][:, place].copy()
        energy_spans, closing, notes = spans_between(at_s, wh, self._expected.max_power_kw)
        spans = readings[closing]
        spans["start_s"], spans["end_s"] = energy_spans.start_s, energy_spans.end_s
        spans["wh"] = np.nan
        spans["wh"][:, place] = energy_spans.wh
        self._file.notes += [f"{meter}: {note}" for note in notes]
        return spans

    def _without_resets(self, readings: Spans, place: int, meter: str) -> Spans:
        readings = readings[np.argsort(readings["start_s"], kind="stable")]
        at_s, wh = readings["start_s"], readings["wh"][:, place].copy()
        rises, falls = (np.diff(wh) > 0).sum(), (np.diff(wh) < 0).sum()
        if self._layout.registers_by_option and falls > 1 and 2 * falls > rises:
            self._add_doubt(
                f"values of {meter!r} fall {falls:,} times, which a register's do not; leave out "
                "the option `values`, and name each column that is a register as in "
                "import_register_kwh"
            )
        resets = daily_resets(at_s, wh, called_daily=readings["part"][0] in self._daily_parts)
        if not resets.size:
            return readings
        self._table.note(f"{meter}: a register starts again from zero each day, and was added up")
        readings["wh"][:, place] = accumulated(wh, resets)
        if not self._profile.meters_are_sensors:
            return readings
        rows, until_s = idle_until(at_s, wh)
        idle = readings[rows]
        idle["start_s"] = until_s
        return np.concatenate([readings, idle], dtype=readings.dtype)
