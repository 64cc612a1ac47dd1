"""A CSV of prices: `start`, perhaps `end`, and a column for each series."""

from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from settlement.arrays import Floats, Ints
from settlement.model.base import MAX_ID_LENGTH, MAX_PRICE_PER_KWH
from settlement.model.clock import HOUR_S
from settlement.model.config import Community
from settlement.model.inputs import Prices
from streams.errors import InputError
from streams.meters.stamps import stamp_s
from streams.meters.table import Chunk, Table, printable

_PER_MWH = "_per_mwh"


def read_prices(path: Path, config: Community) -> list[Prices]:
    """A column is per kWh, unless its name ends in `_per_mwh`. An empty cell is no price."""
    table = Table(path)
    table.require("start")
    columns = [name for name in table.columns if name and name not in ("start", "end")]
    chunks = list(table.chunks())
    if not columns or not chunks:
        raise InputError(f"{path}:1: no prices; beside `start`, give a column for each series")
    start = _stamps(chunks, "start", config.clock.zone)
    end = _stamps(chunks, "end", config.clock.zone) if "end" in table.columns else _ends(start)
    events = []
    for name in columns:
        series = name.removesuffix(_PER_MWH).removesuffix("_per_kwh")
        if not 0 < len(series) <= MAX_ID_LENGTH or not series.isprintable():
            raise InputError(f"{path}:1: a series' name has 1 to {MAX_ID_LENGTH} characters")
        price = np.concatenate([_per_kwh(chunk, name) for chunk in chunks])
        given = ~np.isnan(price)
        points = {"start_s": start[given], "end_s": end[given], "price": price[given]}
        events.append(Prices(community=config.id, series=series, source=printable(path), **points))
    return events


def _stamps(chunks: list[Chunk], column: str, zone: ZoneInfo) -> Ints:
    return np.concatenate([c.parsed(column, lambda text: stamp_s(text, zone)) for c in chunks])


def _ends(start: Ints) -> Ints:
    """A row lasts as long as the shorter step beside it, so that it never papers over a gap."""
    starts, row = np.unique(start, return_inverse=True)
    steps = np.minimum(np.diff(starts), HOUR_S)
    lasts = np.minimum(np.append(HOUR_S, steps), np.append(steps, HOUR_S))
    ends: Ints = (starts + lasts)[row]
    return ends


def _per_kwh(chunk: Chunk, column: str) -> Floats:
    price = chunk.numbers(column) / (1000 if column.endswith(_PER_MWH) else 1)
    if (beyond := np.abs(price) > MAX_PRICE_PER_KWH).any():
        raise chunk.fault(int(np.argmax(beyond)), column, f"beyond {MAX_PRICE_PER_KWH:,} per kWh")
    return price
