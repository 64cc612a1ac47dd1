"""wattpool's own CSV: `meter,start`, with `load_kwh,generation_kwh` or `import_kwh,export_kwh`."""

from collections.abc import Iterator
from difflib import get_close_matches
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.inputs import BEHIND_METER, ESTIMATED, HAS_ENERGY, HAS_IN, IN, LEVEL, OUT
from settlement.model.messages import MAX_WH
from settlement.rounding import nearest
from streams.errors import InputError
from streams.meters.spool import ROW, MeterNames, Rows
from streams.meters.stamps import stamp_s
from streams.meters.table import Chunk, Table

_AT_GRID = {"import_kwh": IN, "export_kwh": OUT}
_BEHIND_METER = {"load_kwh": IN, "generation_kwh": OUT}
_ENERGY = _AT_GRID | _BEHIND_METER | {"battery_level_kwh": LEVEL}
_QUALITY = {"": 0, "actual": 0, "estimated": ESTIMATED}


def read_rows(table: Table, names: MeterNames, zone: ZoneInfo, *, forecasts: bool) -> Iterator[Rows]:
    """A row without any energy is no reading, and is left out."""
    _check_columns(table, forecasts)
    for chunk in table.chunks():
        rows = np.zeros(len(chunk), ROW)
        rows["line"] = chunk.line
        rows["meter"] = chunk.parsed("meter", names.number)
        rows["start_s"] = chunk.parsed("start", lambda text: stamp_s(text, zone))
        if forecasts:
            rows["issued_s"] = chunk.parsed("issued_at", lambda text: stamp_s(text, zone))
        elif "quality" in table.columns:
            rows["flags"] = chunk.parsed("quality", _quality)
        _read_energy(chunk, [name for name in table.columns if name in _ENERGY], rows)
        has_energy = rows["flags"] & HAS_ENERGY > 0
        yield rows if has_energy.all() else rows[has_energy]


def _check_columns(table: Table, forecasts: bool) -> None:
    table.require("meter", "start", *(["issued_at"] if forecasts else []))
    for name in table.columns:
        # Other columns are the user's own, but a misspelt channel would silently go unbilled.
        close = get_close_matches(name.lower(), _ENERGY, n=1, cutoff=0.7)
        if name not in _ENERGY and (close or name.lower().endswith(("wh", "_kw"))):
            hint = f"did you mean {close[0]}?" if close else f"they are {', '.join(_ENERGY)}"
            raise InputError(f"{table.path}:1: {name!r} is not a known energy column; {hint}")
    if not set(table.columns) & {*_AT_GRID, *_BEHIND_METER}:
        raise InputError(
            f"{table.path}:1: the columns load_kwh,generation_kwh or import_kwh,export_kwh are missing"
        )
    if not forecasts and "issued_at" in table.columns:
        raise InputError(f"{table.path}:1: `issued_at` marks forecasts; pass it with --forecasts")


def _quality(text: str) -> int:
    if text.lower() not in _QUALITY:
        raise ValueError("must be actual or estimated")
    return _QUALITY[text.lower()]


def _read_energy(chunk: Chunk, columns: list[str], rows: Rows) -> None:
    flags = rows["flags"].copy()
    for name in sorted(columns, key=lambda name: name in _AT_GRID):
        kwh = chunk.numbers(name)
        given = ~np.isnan(kwh)
        if name in _AT_GRID and (mixed := given & (flags & BEHIND_METER > 0)).any():
            cause = "a row has load and generation, or else import and export, but not both"
            raise chunk.fault(int(np.argmax(mixed)), name, cause)
        wh = np.clip(np.where(given, kwh, 0.0), -MAX_WH / 1000, MAX_WH / 1000) * 1000
        rows["values"][:, _ENERGY[name]] += nearest(wh)
        flags |= given * np.uint8(HAS_IN << _ENERGY[name] | BEHIND_METER * (name in _BEHIND_METER))
    rows["flags"] = flags
