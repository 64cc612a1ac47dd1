"""The load curves that Spanish distributors exchange: F5D, A5D, B5D, P5D, P1D and P2D.

They have no header. A row has a CUPS, the local end of its interval, and 1 in summer time.
"""

import re
from contextlib import suppress
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.clock import HOUR_S, utc
from settlement.model.inputs import IN
from settlement.model.messages import MAX_WH
from settlement.numerics.arrays import Ints
from streams.errors import InputError
from streams.inputs.formats.builder import MEASURED, PROVISIONAL, REPLACED, FileBuilder, joined
from streams.inputs.hints import Hints
from streams.inputs.series.spans import MeterFile, Spans, grouped, new_spans
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.instants import TimeParser
from streams.inputs.tables.sources import Source
from streams.inputs.tables.stamps import parse_stamp
from streams.inputs.tables.table import Chunk, Table, tables_in

MAX_BYTES = 200 * 10**6  # its values are held whole
_QUARTER_S, _INVALID = HOUR_S // 4, 128
_CUPS = re.compile(r"ES\d{16}[A-Z]{2}(\d[A-Z])?", re.ASCII)
_NAME = re.compile(r"(?<![A-Z\d])([FABP]5D|P[12]D)(QH)?(?![A-Z\d])", re.ASCII)
_VERSION = re.compile(r"_(20\d{6})(?:\.(\d{1,4}))?(?!\d)", re.ASCII)
_IN_WH = ["cups", "time", "season", "in", "out", *[""] * 4, "method", "firm"]
_IN_KWH = ["cups", "type", "time", "season", "in", "in_quality", "out", "out_quality"]
_IN_KWH += [*[""] * 12, "method", "firm"]
_SELF_CONSUMED = (
    "its self-consumed energy is shared_in, which counts as part of the import. Take the import "
    "from the meter's own curve, P5D or P1D: an F5D may have this energy deducted already"
)


def is_row(row: list[str]) -> bool:
    return _begins_with_cups(row) and (_has_time(row, 1) or (_has_time(row, 2) and len(row) > 7))


def _is_no_title(row: list[str]) -> bool:
    """Whether a row is meant as data, so that a damaged first one is refused and not skipped."""
    return _begins_with_cups(row) or _has_time(row, 1) or _has_time(row, 2)


def _begins_with_cups(row: list[str]) -> bool:
    return bool(row and _CUPS.match(row[0].strip()))


def _has_time(row: list[str], place: int) -> bool:
    """Whether a row has a date at `place`, and then a season and a value."""
    dated = len(row) > place + 2 and re.match(r"\s*\d+[-/.]\d+[-/.]\d", row[place])
    return bool(dated) and row[place + 1].strip() in ("0", "1", "0.0", "1.0")


def recognises(source: Source, table: Table) -> bool:
    """Whether a table is such a curve. Below an unknown header, only its name can tell."""
    return is_row(table.header) and bool(_NAME.search(_name(source)) or not any(table.titles))


def _name(source: Source) -> str:
    return re.split(r"[/\\]", source.name)[-1].upper()


def read(into: FileBuilder, first_row: list[str]) -> MeterFile:
    source, hints = into.source, into.hints
    _check_size(source)
    in_kwh, named = not _has_time(first_row, 1), _NAME.search(_name(source))
    kind = named[1] if named else "P1D" if in_kwh else "F5D" if any(first_row[9:10]) else ""
    if in_kwh != (kind in ("P1D", "P2D")):
        raise InputError(f"{source}:1: its columns are not those of a {kind}; restore its name")
    zone = ZoneInfo(hints.timezone or "Europe/Madrid")
    into.saw_unit("kwh" if in_kwh else "wh")
    channels, doubts = _channels(kind, hints)
    found: dict[str, list[Spans]] = {column: [] for column in channels}
    for table in tables_in(source, _is_no_title, hints, _IN_KWH if in_kwh else _IN_WH):
        table.set_required_columns(table.columns[: table.columns.index("in") + 1])
        times = TimeParser(zone, hints.date_order)
        for chunk in table.chunks():
            rows = _rows(chunk, into.names, times, zone)
            for column, parts in found.items():
                parts.append(_with_values(rows, chunk, column, into))
        into.notes += table.notes
    quarters = kind == "P2D" or bool(named and named[2]) or hints.interval == 15
    ids, updated_s = list(into.names.numbers), _version_s(source)
    for column, parts in found.items():
        spans = joined(parts)
        spans["updated_s"] = updated_s
        for own in grouped(spans, spans["meter"]) if len(spans) else ():
            own["start_s"] = own["end_s"] - (_QUARTER_S if quarters else _lengths_s(own["end_s"]))
            into.add(ids[own["meter"][0]], channels[column], own[~np.isnan(own["wh"][:, IN])])
    into.notes += [_SELF_CONSUMED] * (kind == "A5D")
    file = into.file(kind.lower() or "p5d", zone.key)
    file.doubts += doubts
    return file


def _check_size(source: Source) -> None:
    with source.open() as file:
        if file.seek(0, 2) > MAX_BYTES:
            cause = f"a Spanish curve file has at most {MAX_BYTES // 10**6} MB; split it"
            raise InputError(f"{source}: {cause}")


def _channels(kind: str, hints: Hints) -> tuple[dict[str, str], list[str]]:
    """Return the channel of each column of values, and what the file leaves open."""
    if kind == "A5D":
        return {"in": "shared_in"}, []
    if kind == "B5D":
        doubt = (
            "a B5D has each consumer's share of a plant's net generation, which its own meter did "
            "not measure; leave it out if you give the plant's curve, or add the option `channel` "
            "generation or export"
        )
        return {"out": hints.channel or "generation"}, [] if hints.channel else [doubt]
    doubt = (
        "only its name tells a P5D from an A5D or a B5D; rename it to begin with P5D_, A5D_ or B5D_"
    )
    return {"in": "import", "out": "export"}, [] if kind else [doubt]


def _rows(chunk: Chunk, names: MeterNames, times: TimeParser, zone: ZoneInfo) -> Spans:
    """Return a span for each row, with its meter, end and quality."""
    rows, in_kwh = new_spans(len(chunk)), "type" in chunk.cells
    rows["line"] = chunk.line
    rows["meter"] = chunk.parsed("cups", lambda text: names.number(_cups(text)))
    if in_kwh:
        chunk.refuse(chunk.parsed("type", _code) != 11, "type", "only 11, interval energy, is read")
    wall_s, season = times.parse(chunk, "time").wall_s, chunk.parsed("season", _code)
    chunk.refuse(wall_s % _QUARTER_S > 0, "time", "an interval ends on a quarter-hour")
    chunk.refuse((season < 0) | (season > 1), "season", "it is 1 in summer time, and else 0")
    stamps, row = np.unique(2 * wall_s + season, return_inverse=True)
    rows["end_s"] = np.array(list(map(partial(_end_s, zone), stamps // 2, stamps % 2)))[row]
    chunk.refuse(rows["end_s"] == 0, "season", f"the clocks of {zone.key} differ at that time")
    method, firm = chunk.parsed("method", _code), chunk.parsed("firm", _code) == 1
    # An F5D is what the distributor bills, so its estimates are final.
    estimate = np.where(firm | (not in_kwh), REPLACED, PROVISIONAL)
    rows["flags"] = np.where(method <= (3 if in_kwh else 1), MEASURED, estimate)
    return rows


def _cups(text: str) -> str:
    if not _CUPS.fullmatch(text):
        raise ValueError("not a CUPS")
    return text


def _code(text: str) -> int:
    """Parse a code of up to three digits. An empty one is -1."""
    if not re.fullmatch("[0-9]{0,3}", text := text.removesuffix(".0")):
        raise ValueError("not a code of up to three digits")
    return int(text or -1)


def _end_s(zone: ZoneInfo, wall_s: int, season: int) -> int:
    """Return a stamp in UTC seconds, or 0 if the season is wrong on both sides of it."""
    winter = zone.utcoffset(datetime(utc(int(wall_s)).year, 1, 1))
    offset_s = int(winter.total_seconds() if winter else 0) + HOUR_S * int(season)
    end_s = int(wall_s) - offset_s
    offsets = (utc(at_s).astimezone(zone).utcoffset() for at_s in (end_s - 1, end_s))
    return end_s if any(o is not None and o.total_seconds() == offset_s for o in offsets) else 0


def _with_values(rows: Spans, chunk: Chunk, column: str, into: FileBuilder) -> Spans:
    spans, in_kwh = rows.copy(), "type" in chunk.cells
    values = chunk.numbers(column, large=not in_kwh)
    if in_kwh:
        invalid = (chunk.parsed(f"{column}_quality", _code) >= _INVALID) & ~np.isnan(values)
        into.count("values marked invalid, and left out", int(invalid.sum()))
        values = np.where(invalid, np.nan, values)
    chunk.refuse(values < 0, column, "energy cannot be negative")
    spans["wh"][:, IN] = np.minimum(values, MAX_WH) * (1000 if in_kwh else 1)
    return spans


def _lengths_s(end_s: Ints) -> Ints:
    """Return the length of a meter's rows: hours, until it changes over to quarter-hours."""
    if not (within := end_s[end_s % HOUR_S > 0]).size:
        return np.full(len(end_s), HOUR_S)
    hourly = end_s < within.min()
    # One row before the others shows no hourly series.
    return np.where(hourly & (hourly.sum() > 1), HOUR_S, _QUARTER_S)


def _version_s(source: Source) -> int:
    """Order a file by its name's date and then its version; 0 if it has no date."""
    if found := _VERSION.search(_name(source)):
        with suppress(ValueError):
            return parse_stamp(found[1], None).wall_s + int(found[2] or 0)
    return 0
