"""A CSV of prices: `start`, perhaps `end`, and a column for each series."""

import re
from zoneinfo import ZoneInfo

import numpy as np

from settlement.intake.prices import STEP_S
from settlement.model.base import MAX_PRICE_PER_KWH
from settlement.model.clock import HOUR_S
from settlement.model.config import Community
from settlement.model.inputs import Prices
from settlement.numerics.arrays import Floats, Ints
from streams.errors import InputError
from streams.inputs.formats.tabular.layout import is_own_header, time_layout
from streams.inputs.formats.tabular.row_times import Timing
from streams.inputs.hints import Hints
from streams.inputs.tables.instants import Times
from streams.inputs.tables.sources import File, only_source_in
from streams.inputs.tables.table import Chunk, Table, column_name, tables_in

_KWH_PER_UNIT = {"": 1, "_per_kwh": 1, "_per_mwh": 1000}


def read_prices(path: File, config: Community, hints: Hints, notes: list[str]) -> list[Prices]:
    """The series that the configuration names. An empty cell is no price."""
    events = []
    for table in tables_in(only_source_in(path), is_own_header, hints):
        events += _read(table, config)
        notes += [f"{table}: {note}" for note in table.notes]
    return events


def _read(table: Table, config: Community) -> list[Prices]:
    layout, hints = time_layout(table), table.hints
    if layout.lone_time and not hints.stamps:
        raise table.header_fault("its times may be starts or ends; add --stamps start or end")
    columns, chunks = _series_columns(table, config), list(table.chunks())
    if not chunks:
        raise InputError(f"{table}: there is no price below the header")
    zone = ZoneInfo(hints.timezone) if hints.timezone else config.clock.zone
    timing = Timing(table, layout, Times(zone, hints.date_order), None)
    start, end = _spans(chunks, timing, both=bool(layout["start"] and layout["end"]))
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
            source=str(table),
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
    priced = [column for column in table.columns if re.search("(per|/)_?[mk]wh", column)]
    if not columns and len(named) == len(priced) == 1:
        cents = 100 if re.search(r"(?<![a-z])(ct|c|p|cents?|pence)(?![a-z])", priced[0]) else 1
        columns[named[0]] = priced[0], cents * (1000 if "mwh" in priced[0] else 1)
        table.note(f"its column {priced[0]!r} is taken for the series {named[0]!r}")
    if not columns:
        raise table.header_fault(
            f"no column is named after a series of the tariffs: {', '.join(map(repr, named))}; "
            "add _per_mwh to the name if prices are per MWh"
        )
    return columns


def _spans(chunks: list[Chunk], timing: Timing, *, both: bool) -> tuple[Ints, Ints]:
    starts, ends = [], []
    for chunk in chunks:
        start, end = timing.spans(chunk, np.zeros(len(chunk), np.int64))
        cause = f"not on a multiple of {STEP_S // 60} minutes"
        chunk.refuse((end if timing.gives_ends else start) % STEP_S > 0, timing.column, cause)
        starts.append(start)
        ends.append(end)
    start, end = np.concatenate(starts), np.concatenate(ends)
    if both or chunks[0].table.hints.interval or (end - start > 2 * HOUR_S).all():
        return start, end
    return (-_ends(-end), end) if timing.gives_ends else (start, _ends(start))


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
