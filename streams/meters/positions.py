"""One hour's positions: a CSV of `member,surplus_kwh[,area]`."""

import unicodedata
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from settlement.arrays import Ints
from settlement.model.base import MAX_ID_LENGTH, MAX_MEMBERS
from settlement.rounding import nearest
from streams.errors import InputError
from streams.meters.table import Chunk, Table

MAX_KWH = 1_000_000


@dataclass(frozen=True)
class Positions:
    """By member, in the order of their ids."""

    ids: list[str]
    need_wh: Ints  # negative for a surplus
    area: Ints


def read_positions(path: Path) -> Positions:
    table = Table(path)
    table.require("member", "surplus_kwh")
    if "area" not in table.columns and (close := get_close_matches("area", table.columns, n=1)):
        raise table.header_fault(f"the column {close[0]!r} is unknown; did you mean 'area'?")
    rows: dict[str, tuple[int, str]] = {}
    for chunk in table.chunks():
        if len(rows) + len(chunk) > MAX_MEMBERS:
            raise InputError(f"{path}: it has more than {MAX_MEMBERS:,} members")
        _add_rows(chunk, rows)
    if not rows:
        raise InputError(f"{path}: there is no member below the header")
    ids = sorted(rows)
    _, area = np.unique([rows[name][1] for name in ids], return_inverse=True)
    return Positions(ids, np.array([rows[name][0] for name in ids]), area)


def _add_rows(chunk: Chunk, rows: dict[str, tuple[int, str]]) -> None:
    kwh = chunk.numbers("surplus_kwh")
    chunk.refuse(np.isnan(kwh), "surplus_kwh", "write a number, negative for a need")
    chunk.refuse(np.abs(kwh) > MAX_KWH, "surplus_kwh", f"beyond {MAX_KWH:,} kWh")
    names = chunk.parsed("member", _member).tolist()
    areas = chunk.parsed("area", _name).tolist() if "area" in chunk.cells else [""] * len(chunk)
    needs = (-nearest(kwh * 1000)).tolist()
    for row, name in enumerate(names):
        if name in rows:
            chunk.refuse(np.arange(len(chunk)) == row, "member", "is listed twice")
        rows[name] = needs[row], areas[row]


def _name(text: str) -> str:
    if len(text) > MAX_ID_LENGTH or not text.isprintable():
        raise ValueError(f"an id has at most {MAX_ID_LENGTH} printable characters")
    return unicodedata.normalize("NFC", text)


def _member(text: str) -> str:
    if not text:
        raise ValueError("every row needs a member's id")
    return _name(text)
