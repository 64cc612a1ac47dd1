"""A CSV of prices: `start`, perhaps `end`, and a column for each series."""

from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from settlement.arrays import Floats, Ints
from settlement.intake.prices import STEP_S
from settlement.model.base import MAX_PRICE_PER_KWH
from settlement.model.clock import HOUR_S
from settlement.model.config import Community
from settlement.model.inputs import Prices
from streams.errors import InputError
from streams.meters.stamps import stamp_s
from streams.meters.table import Chunk, Table, column_name, printable

_KWH_PER_UNIT = {"": 1, "_per_kwh": 1, "_per_mwh": 1000}


def read_prices(path: Path, config: Community) -> list[Prices]:
    """The series that the configuration names. An empty cell is no price."""
    table = Table(path)
    table.require("start")
    columns = _series_columns(table, config)
    chunks = list(table.chunks())
    if not chunks:
        raise InputError(f"{path}: there is no price below the header")
    start, end = _spans(chunks, config.clock.zone)
    line = np.concatenate([chunk.line for chunk in chunks])
    events = []
    for series, (column, kwh) in columns.items():
        price = np.concatenate([_per_kwh(chunk, column, kwh) for chunk in chunks])
        given = ~np.isnan(price)
        event = Prices(
            community=config.id,
            series=series,
            start_s=start[given],
            end_s=end[given],
            price=price[given],
            source=printable(path),
        )
        _check_overlaps(event, line[given])
        events.append(event)
    return events


def _series_columns(table: Table, config: Community) -> dict[str, tuple[str, int]]:
    """By series: its column, and the kWh that a price there is for."""
    named, columns = sorted(config.price_series()), {}
    for series in named:
        spellings = ((column_name(series) + unit, kwh) for unit, kwh in _KWH_PER_UNIT.items())
        found = [spelling for spelling in spellings if spelling[0] in table.columns]
        if len(found) > 1:
            raise table.header_fault(f"{found[0][0]!r} and {found[1][0]!r} are the same series")
        if found:
            columns[series] = found[0]
    if not named:
        raise table.header_fault('no tariff uses a series; write a price as { series = "NAME" }')
    if not columns:
        raise table.header_fault(
            f"no column is named after a series of the tariffs: {', '.join(map(repr, named))}; "
            "add _per_mwh to the name if prices are per MWh"
        )
    return columns


def _spans(chunks: list[Chunk], zone: ZoneInfo) -> tuple[Ints, Ints]:
    starts = [_stamps(chunk, "start", zone) for chunk in chunks]
    if "end" not in chunks[0].cells:
        return np.concatenate(starts), _ends(np.concatenate(starts))
    ends = [_stamps(chunk, "end", zone) for chunk in chunks]
    for chunk, start, end in zip(chunks, starts, ends, strict=True):
        chunk.refuse(end <= start, "end", "must be later than the start")
    return np.concatenate(starts), np.concatenate(ends)


def _stamps(chunk: Chunk, column: str, zone: ZoneInfo) -> Ints:
    seconds: Ints = chunk.parsed(column, partial(stamp_s, zone=zone, dates=True))
    chunk.refuse(seconds % STEP_S > 0, column, f"not on a multiple of {STEP_S // 60} minutes")
    return seconds


def _ends(start: Ints) -> Ints:
    """A row lasts as long as the shorter step beside it, so that it never papers over a gap."""
    starts, row = np.unique(start, return_inverse=True)
    steps = np.minimum(np.diff(starts), HOUR_S)
    lasts = np.minimum(np.append(HOUR_S, steps), np.append(steps, HOUR_S))
    ends: Ints = (starts + lasts)[row]
    return ends


def _per_kwh(chunk: Chunk, column: str, kwh: int) -> Floats:
    price = chunk.numbers(column) / kwh
    chunk.refuse(np.abs(price) > MAX_PRICE_PER_KWH, column, f"beyond {MAX_PRICE_PER_KWH:,} per kWh")
    return price


def _check_overlaps(prices: Prices, line: Ints) -> None:
    """Which of two prices for one time is meant cannot be told."""
    longest = None  # of the rows so far, the one that ends last
    for row in np.argsort(prices.start_s, kind="stable").tolist():
        overlaps = longest is not None and prices.start_s[row] < prices.end_s[longest]
        if overlaps and prices.price[row] != prices.price[longest]:
            raise InputError(
                f"{prices.source}:{line[row]}: line {line[longest]} has another "
                f"{prices.series!r} price for the same time"
            )
        if longest is None or prices.end_s[row] > prices.end_s[longest]:
            longest = row
