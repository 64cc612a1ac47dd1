"""wattpool's own CSV: `meter,start`, with `load_kwh,generation_kwh` or `import_kwh,export_kwh`."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import partial

import numpy as np

from settlement.model.clock import Clock
from settlement.model.inputs import BEHIND_METER, ESTIMATED, HAS_ENERGY, HAS_IN, IN, LEVEL, OUT
from settlement.model.messages import MAX_WH
from settlement.rounding import nearest
from streams.meters.spacing import check_spacing
from streams.meters.spool import ROW, MeterNames, Rows
from streams.meters.stamps import stamp_s
from streams.meters.table import Chunk, Table

_AT_GRID = {"import_kwh": IN, "export_kwh": OUT}
_BEHIND_METER = {"load_kwh": IN, "generation_kwh": OUT}
_ENERGY = _AT_GRID | _BEHIND_METER | {"battery_level_kwh": LEVEL}
_QUALITY = {"": 0, "actual": 0, "estimated": ESTIMATED}
_ENERGY_UNIT = re.compile(r"(?<![a-z/])(?<!per.)[km]?wh?\W*$")


def read_rows(table: Table, names: MeterNames, clock: Clock, *, forecasts: bool) -> Iterator[Rows]:
    """A row without any energy is no reading, and is left out."""
    _check_columns(table, forecasts)
    channels = _BEHIND_METER | _AT_GRID if forecasts else _ENERGY
    for number, chunk in enumerate(table.chunks()):
        rows = np.zeros(len(chunk), ROW)
        rows["line"] = chunk.line
        rows["meter"] = chunk.parsed("meter", names.number)
        rows["start_s"] = chunk.parsed("start", partial(stamp_s, zone=clock.zone))
        if forecasts:
            issued_s = partial(stamp_s, zone=clock.zone, fractions=True)
            rows["issued_s"] = chunk.parsed("issued_at", issued_s)
        elif "quality" in table.columns:
            rows["flags"] = chunk.parsed("quality", _quality)
        _read_energy(chunk, [name for name in table.columns if name in channels], rows)
        if number == 0:  # the head of a file shows its spacing, and sorting all of it is slow
            check_spacing(chunk, rows, clock.interval_minutes)
        has_energy = rows["flags"] & HAS_ENERGY > 0
        yield rows if has_energy.all() else rows[has_energy]


def _check_columns(table: Table, forecasts: bool) -> None:
    table.require("meter", "start", *(["issued_at"] if forecasts else []))
    for name in table.columns:
        if name not in (*_ENERGY, "quality") and (hint := _meant(name)):
            raise table.header_fault(f"{name!r} is not a known column; {hint}")
    if not set(table.columns) & {*_AT_GRID, *_BEHIND_METER}:
        raise table.header_fault(
            "the columns load_kwh,generation_kwh or import_kwh,export_kwh are missing"
        )
    if not forecasts and "issued_at" in table.columns:
        raise table.header_fault("`issued_at` marks forecasts; pass the file with --forecasts")


def _meant(name: str) -> str | None:
    """Other columns are the user's own, but a misspelt one of ours would silently go unread."""
    for spelling in (name, f"{name}_kwh"):
        if close := get_close_matches(spelling, [*_ENERGY, "quality"], n=1, cutoff=0.85):
            return f"did you mean {close[0]}?"
    return f"energy is in {', '.join(_ENERGY)}" if _ENERGY_UNIT.search(name) else None


def _quality(text: str) -> int:
    if text.lower() not in _QUALITY:
        raise ValueError("must be actual or estimated")
    return _QUALITY[text.lower()]


def _read_energy(chunk: Chunk, columns: list[str], rows: Rows) -> None:
    flags = rows["flags"].copy()
    for name in sorted(columns, key=lambda name: name in _AT_GRID):
        kwh = chunk.numbers(name)
        given = ~np.isnan(kwh)
        if name in _AT_GRID:
            cause = "a row has load and generation, or else import and export, but not both"
            chunk.refuse(given & (flags & BEHIND_METER > 0), name, cause)
        # Intake rejects what is too large; here it only has to fit an integer.
        wh = nearest(np.clip(np.where(given, kwh, 0.0), -1, MAX_WH / 1000) * 1000)
        chunk.refuse(wh < 0, name, "energy cannot be negative; each direction has its own column")
        rows["values"][:, _ENERGY[name]] += wh
        flags |= given * np.uint8(HAS_IN << _ENERGY[name] | BEHIND_METER * (name in _BEHIND_METER))
    rows["flags"] = flags
