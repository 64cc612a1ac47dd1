"""The report of Austria's EDA portal: a column for each meter and code, below rows of labels."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.clock import DAY_S, HOUR_S
from settlement.model.inputs import IN
from settlement.numerics.arrays import Floats, Ints
from streams.errors import InputError, faults_at
from streams.inputs.formats import eda_codes
from streams.inputs.formats.builder import FileBuilder, joined
from streams.inputs.formats.eda_codes import VIENNA
from streams.inputs.formats.fields import created_s, decimal
from streams.inputs.series.spans import MeterFile, Spans, new_spans
from streams.inputs.tables.csv_cells import csv_cells
from streams.inputs.tables.instants import TimeParser
from streams.inputs.tables.sources import Source
from streams.inputs.tables.stamps import offsets_at
from streams.inputs.tables.table import Chunk, Table
from streams.inputs.tables.text import folded
from streams.inputs.tables.typed_cells import MAX_SHEETS, workbook_cells

_MARK = re.compile(rb">\s*Metering ?point ?ID\s*<", re.IGNORECASE)
_MARK_IN_TEXT = re.compile(rb'(^|[\r\n])[" ]*Metering ?point ?ID[" ]*[;,\t|]', re.IGNORECASE)
_MARK_OF_LABELS = re.compile(rb'[\r\n][" ]*Meter ?code[" ]*[;,\t|]', re.IGNORECASE)
_CREATED = re.compile(rb"<\w+:created\b[^>]*>([\w:.+-]{1,40})<")
_STAMPS = "column A"
_CODES = {  # by the beginning of the label, folded; the first that fits
    "gesamtverbrauch": eda_codes.IMPORT,
    "verbrauchltmessungentsprechend": eda_codes.IMPORT_PART,
    "anteilgemeinschaftliche": eda_codes.OFFERED,
    "eigendeckunggemeinschaftliche": eda_codes.RECEIVED,
    "eigendeckungauserneuerbarer": eda_codes.RECEIVED_RENEWABLE,
    "restnetzbezug": eda_codes.FROM_GRID,
    "gesamtegemeinschaftlicheerzeugung": eda_codes.EXPORT,
    "erzeugungltmessungentsprechend": eda_codes.EXPORT_PART,
    "gesamtuberschusserzeugung": eda_codes.SURPLUS,
    "restuberschuss": eda_codes.SURPLUS_PART,
}
_DIRECTIONS = {"CONSUMPTION": eda_codes.OF_CONSUMERS, "GENERATION": eda_codes.OF_PRODUCERS}
_LENGTHS_S = {"QH": HOUR_S // 4, "H": HOUR_S, "D": DAY_S}


def recognises(source: Source) -> bool:
    """Whether a file is an EDA report, judged by its raw text so that no workbook loads twice."""
    if not _is_workbook(source):
        head = source.head(2**20).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        return bool(_MARK_IN_TEXT.search(head[: 2**14]) and _MARK_OF_LABELS.search(head))
    shared = _entry_heads(source, "xl/sharedStrings", 2**22)
    return any(map(_MARK.search, chain(shared, _entry_heads(source, "xl/worksheets/", 2**15))))


def _is_workbook(source: Source) -> bool:
    """Whether the report is an xlsx workbook, and not its sheet of values saved as CSV."""
    return source.head(4).startswith(b"PK\x03\x04")


def _entry_heads(source: Source, prefix: str, size: int) -> Iterator[bytes]:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        for name in [name for name in archive.namelist() if name.startswith(prefix)][:MAX_SHEETS]:
            # Whoever reads the workbook says how it is damaged.
            with suppress(ValueError), archive.open(name) as entry:
                yield entry.read(size)


@dataclass
class _Column:
    name: str
    meter: str
    quality: str | None  # the name of its MM column
    labels: dict[str, str]  # its cells above the values, by their row's folded label
    parts: list[Spans] = field(default_factory=list)  # in the column's own unit

    def label(self, beginning: str) -> str:
        return next((text for row, text in self.labels.items() if row.startswith(beginning)), "")


def read(into: FileBuilder) -> MeterFile:
    source, hints = into.source, into.hints
    _check_clock(into, ZoneInfo(hints.timezone or VIENNA.key))
    if _is_workbook(source):
        found, updated_s = workbook_cells(source, _is_header), _created_s(source)
    else:
        found, updated_s = [csv_cells(source, hints.encoding, _is_header)], 0
    if not (sheets := [sheet for sheet in found if _is_header(sheet.header)]):
        raise InputError(f"{source}: no sheet has a row that begins with MeteringpointID")
    into.notes += [f"only the first sheet of values is read, not {s.name}" for s in sheets[1:]]
    sheet = sheets[0]
    letters = [f"column {_letters(place)}" for place in range(len(sheet.header))]
    table = Table(replace(sheet, header=letters), hints)
    columns, times = _columns(sheet.header, letters), TimeParser(VIENNA, "dmy")
    for number, (cells, line) in enumerate(sheet.blocks()):
        chunk = _without_blank_rows(Chunk(table, dict(zip(letters, cells, strict=True)), line))
        _take_rows(chunk if number else _below_labels(chunk, columns), columns, times, into)
    into.notes += table.notes
    _add_meters(table, columns, updated_s, into)
    file = into.file("eda-report", VIENNA.key)
    file.holders = {c.meter: c.labels["name"] for c in columns if c.labels.get("name")}
    return file


def _is_header(row: list[str]) -> bool:
    return bool(row) and folded(row[0]) == "meteringpointid"


def _letters(place: int) -> str:
    return (_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def _check_clock(into: FileBuilder, zone: ZoneInfo) -> None:
    into.check_option("stamps", {"start"})
    into.check_option("date_order", {"dmy"})
    winter_and_summer = (1_736_000_000, 1_752_000_000)
    if any(offsets_at(time, zone) != offsets_at(time, VIENNA) for time in winter_and_summer):
        into.check_option("timezone", {VIENNA.key})


def _created_s(source: Source) -> int:
    found = _CREATED.search(b"".join(_entry_heads(source, "docProps/core.xml", 2**12)))
    with suppress(ValueError):
        return created_s(found[1].decode()) if found else 0
    return 0


def _columns(header: list[str], letters: list[str]) -> list[_Column]:
    ids = [text.strip() for text in header]
    rated = [*(text.upper() == "MM" for text in ids[1:]), False]
    return [
        _Column(letters[place], meter, letters[place + 1] if rated[place] else None, {})
        for place, meter in enumerate(ids)
        if place and meter.upper() not in ("MM", "TOTAL")
    ]


def _below_labels(chunk: Chunk, columns: list[_Column]) -> Chunk:
    texts, codes = chunk.distinct(_STAMPS)
    is_label = np.cumsum(np.array([text[:1].isdigit() for text in texts])[codes]) == 0
    if is_label.any():
        rows, above = [folded(texts[code]) for code in codes[is_label]], chunk.take(is_label)
        for column in columns:
            cells, places = above.distinct(column.name)
            column.labels = {row: cells[place] for row, place in zip(rows, places, strict=True)}
    return chunk.take(~is_label)


def _without_blank_rows(chunk: Chunk) -> Chunk:
    return chunk.take(np.any([np.asarray(c.is_valid()) for c in chunk.cells.values()], axis=0))


def _take_rows(chunk: Chunk, columns: list[_Column], times: TimeParser, into: FileBuilder) -> None:
    if not len(chunk) or not columns:
        return
    values: Floats = np.array([chunk.numbers(column.name) for column in columns])
    # A report may list the hour that the clocks skip, with nothing in it.
    before, after = times.offsets(times.parse(chunk, _STAMPS))
    real = (before >= after) | np.nan_to_num(values).any(axis=0)
    if not real.any():
        return
    chunk, values = chunk.take(real), values[:, real]
    stamps = times.parse(chunk, _STAMPS)
    start_s = times.instants(stamps, np.zeros(len(chunk), np.int64))
    for column, value in zip(columns, values, strict=True):
        if not (given := ~np.isnan(value)).any():
            continue
        chunk.refuse(abs(value) > 1e12, column.name, "too large to be a reading")
        length_s = _length_s(chunk.table, column, start_s)
        spans = new_spans(len(chunk))
        spans["start_s"], spans["line"], spans["wh"][:, IN] = start_s, chunk.line, value
        spans["end_s"] = times.days_later(stamps, 1) if length_s == DAY_S else start_s + length_s
        if column.quality:
            texts, codes = chunk.distinct(column.quality)
            counts = np.bincount(codes[given], minlength=len(texts)).tolist()
            flags = [eda_codes.quality_flags(*q, into) for q in zip(texts, counts, strict=True)]
            spans["flags"] = np.array(flags)[codes]
        column.parts.append(spans[given])


def _length_s(table: Table, column: _Column, start_s: Ints) -> int:
    """Return a column's interval in seconds: as its label states, or else the rows' least step."""
    stated = column.label("meteringinterval")
    if not stated and len(steps := np.diff(np.unique(start_s))):
        return int(steps.min())
    if (length_s := _LENGTHS_S.get(re.split(r"\W", stated.upper())[0])) is None:
        cause = f"the Metering Interval of {column.name} is {stated[:30]!r}, not QH, H or D"
        raise table.header_fault(cause)
    return length_s


def _add_meters(table: Table, columns: list[_Column], updated_s: int, into: FileBuilder) -> None:
    meters: dict[str, dict[str, list[Spans]]] = defaultdict(lambda: defaultdict(list))
    unlike_sums = []
    for column in (column for column in columns if column.parts):
        spans, label = joined(column.parts), column.label("metercode")
        if (code := _code(label)) is None:
            into.count(f"values of the meter code {label[:80]!r} left out", len(spans))
            continue
        if not _adds_up(column, spans):
            unlike_sums.append(column.name)
        with faults_at(f"{table.header_place}: {column.name}"):
            spans["wh"] *= _checked_wh(column, code, spans, into)
        spans["updated_s"] = updated_s
        meters[column.meter][code].append(spans)
    for meter, series in meters.items():
        eda_codes.add_meter(meter, {code: joined(parts) for code, parts in series.items()}, into)
    if empty := sorted({column.meter for column in columns} - {*meters, ""}):
        into.notes.append(f"meters without data: {', '.join(map(repr, empty))}")
    if unlike_sums:
        into.notes.append(
            "rows may be missing or edited: the values do not add up to the stated sum in "
            f"{len(unlike_sums):,} of its columns, first in {unlike_sums[0]}"
        )


def _code(label: str) -> str | None:
    named = (code for beginning, code in _CODES.items() if folded(label).startswith(beginning))
    return next(named, None) or eda_codes.code_in(label.partition("[")[0])


def _adds_up(column: _Column, spans: Spans) -> bool:
    stated = column.label("spaltensumme").replace(",", ".")
    with suppress(ValueError):
        return bool(abs(decimal(stated) - spans["wh"][:, IN].sum()) < 0.01)
    return True


def _checked_wh(column: _Column, code: str, spans: Spans, into: FileBuilder) -> float:
    """Check that a column's labels agree with each other and its rows; return Wh per unit."""
    direction = column.label("energydirection").upper()
    if not column.meter:
        raise ValueError("it has values, but no MeteringpointID")
    if direction and code not in _DIRECTIONS.get(direction, ()):
        raise ValueError(f"its Energy direction {direction[:20]!r} does not go with {code}")
    starts, first = np.unique(spans["start_s"], return_index=True)
    if (starts[1:] < spans["end_s"][first][:-1]).any():
        raise ValueError("its values are closer together than its Metering Interval")
    unit = column.label("metercode").partition("[")[2].rstrip("] ")
    return into.wh_per(unit)
