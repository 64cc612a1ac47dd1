"""One hour's positions: `member,surplus_kwh`, perhaps with `area`, `building` and `share`."""

from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np

from settlement.model.base import MAX_ID_LENGTH, MAX_MEMBERS
from settlement.numerics.rounding import nearest
from streams.errors import InputError, print_note
from streams.inputs.tables.table import Chunk, only_table

MAX_KWH = 1_000_000


class Position(NamedTuple):
    need_wh: int  # negative for a surplus
    area: str
    building: str
    share: float  # NaN if the file has none


def read_positions(path: Path) -> dict[str, Position]:
    """Read one hour's position of each member, in the order of their ids."""
    table = only_table(path, "member")
    table.require("member", "surplus_kwh")
    for name in {"area", "building", "share"}.difference(table.columns):
        for close in get_close_matches(name, table.columns, n=1, cutoff=0.75):
            raise table.header_fault(f"the column {close!r} is unknown; did you mean {name!r}?")
    rows: dict[str, Position] = {}
    for chunk in table.chunks():
        if len(rows) + len(chunk) > MAX_MEMBERS:
            raise InputError(f"{path}: it has more than {MAX_MEMBERS:,} members")
        _add_rows(chunk, rows)
    for note in table.notes:
        print_note(path, note)
    if not rows:
        raise InputError(f"{path}: there is no member below the header")
    return dict(sorted(rows.items()))


def _add_rows(chunk: Chunk, rows: dict[str, Position]) -> None:
    kwh, shares = chunk.numbers("surplus_kwh"), np.full(len(chunk), np.nan)
    chunk.refuse(np.isnan(kwh), "surplus_kwh", "write a number, negative for a need")
    chunk.refuse(np.abs(kwh) > MAX_KWH, "surplus_kwh", f"beyond {MAX_KWH:,} kWh")
    if "share" in chunk.cells:
        shares = chunk.numbers("share")
        chunk.refuse(~((shares >= 0) & (shares <= 1e9)), "share", "write a number from 0 to 10⁹")
    areas, buildings = (
        chunk.parsed(name, _name).tolist() if name in chunk.cells else [""] * len(chunk)
        for name in ("area", "building")
    )
    positions = map(Position, (-nearest(kwh * 1000)).tolist(), areas, buildings, shares.tolist())
    for row, name in enumerate(chunk.parsed("member", _member).tolist()):
        if name in rows:
            chunk.refuse(np.arange(len(chunk)) == row, "member", "is listed twice")
        rows[name] = next(positions)


def _name(text: str) -> str:
    if len(text) > MAX_ID_LENGTH or not text.isprintable():
        raise ValueError(f"an id has at most {MAX_ID_LENGTH} printable characters")
    return text


def _member(text: str) -> str:
    if not text:
        raise ValueError("every row needs a member's id")
    return _name(text)
