"""Intake's inputs as blocks, and their conversion from and to messages."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import repeat
from typing import Any, NamedTuple, Self

import numpy as np

from settlement.model.blocks import Input
from settlement.model.clock import utc_text
from settlement.model.config import Community
from settlement.model.messages import Energy, Forecast, PricesMessage, Reading, RegisterMessage
from settlement.numerics.arrays import Floats, Ints

# The columns of `values`: import or load, export or generation, and a battery's level.
IN, OUT, LEVEL = 0, 1, 2
# The bits of `flags`. A value counts only if its HAS bit is set.
HAS_IN, HAS_OUT, HAS_LEVEL, BEHIND_METER, ESTIMATED = 1, 2, 4, 8, 16
HAS_ENERGY = HAS_IN | HAS_OUT
SUBSTITUTE = 32  # with ESTIMATED: the operator puts it in place of what was measured
_QUALITIES = {"actual": 0, "estimated": ESTIMATED, "substituted": ESTIMATED | SUBSTITUTE}
REGISTER_NAMES = ("import_wh", "export_wh", "load_wh", "generation_wh")


class MeterRows(Input):
    """Row r is from `meters[meter[r]]`, and was found at `sources[source[r]]`:`line[r]`."""

    meters: list[str]
    meter: Ints
    start_s: Ints
    values: Ints  # Wh, [row, IN | OUT | LEVEL]
    flags: Ints
    sources: list[str]
    source: Ints
    line: Ints

    def __len__(self) -> int:
        return len(self.meter)

    def take(self, rows: Any) -> Self:
        columns = {name: value[rows] for name, value in self if isinstance(value, np.ndarray)}
        return self.model_copy(update=columns)

    def origin(self, row: int) -> str:
        return f"{self.sources[self.source[row]]}:{self.line[row]}"

    def items(self) -> Iterator[dict[str, Any]]:
        """The rows as a batch message lists them."""
        stamps = {start: utc_text(start) for start in np.unique(self.start_s).tolist()}
        columns = (self.meter, self.start_s, self.values, self.flags)
        for meter, start, values, flags in zip(*(c.tolist() for c in columns), strict=True):
            item = {"meter": self.meters[meter], "start": stamps[start]}
            if flags & HAS_IN:
                item["load_wh" if flags & BEHIND_METER else "import_wh"] = values[IN]
            if flags & HAS_OUT:
                item["generation_wh" if flags & BEHIND_METER else "export_wh"] = values[OUT]
            if flags & HAS_LEVEL:
                item["battery_level_wh"] = values[LEVEL]
            if flags & ESTIMATED:
                item["quality"] = "substituted" if flags & SUBSTITUTE else "estimated"
            yield item


class Readings(MeterRows):
    """Readings in the order of their arrival."""

    more: bool = False  # further blocks of this delivery follow, so its corrections wait
    separate: bool = False  # each row was a message, and so a delivery, of its own
    updated_s: Ints | None = None  # when the operator last changed each row; 0 if it does not say
    files: list[str] = []  # by source, the file that it carries, if it is no file itself

    @classmethod
    def of(
        cls,
        community: str,
        readings: Sequence[Reading],
        origins: Sequence[tuple[str, int]],
        *,
        more: bool = False,
        separate: bool = False,
    ) -> Self:
        """`origins` gives each reading's source and its line or offset there."""
        extras = [(r.battery_level_wh, _QUALITIES[r.quality]) for r in readings]
        columns = _columns(readings, extras, origins)
        if any(r.updated_at for r in readings):
            times = [r.updated_at.timestamp() if r.updated_at else 0 for r in readings]
            columns["updated_s"] = np.array(times, np.int64)
        return cls(community=community, more=more, separate=separate, **columns)

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """One block of them all, in order, that names only the meters and sources that it uses."""
        meters: dict[str, int] = {}
        sources: dict[tuple[str, str], int] = {}
        parts = [
            {
                "meter": _renumbered(b.meter, b.meters, meters),
                "source": _renumbered(
                    b.source, [*zip(b.sources, b.file_names, strict=True)], sources
                ),
                "updated_s": np.zeros_like(b.line) if b.updated_s is None else b.updated_s,
                **{name: getattr(b, name) for name in ("start_s", "values", "flags", "line")},
            }
            for b in blocks
        ]
        columns: dict[str, Any] = {n: np.concatenate([part[n] for part in parts]) for n in parts[0]}
        return cls(
            community=blocks[0].community,
            meters=list(meters),
            sources=[source for source, _ in sources],
            files=[file for _, file in sources],
            **columns,
        )

    @property
    def file_names(self) -> list[str]:
        return self.files or self.sources

    def items(self) -> Iterator[dict[str, Any]]:
        times = repeat(0) if self.updated_s is None else self.updated_s.tolist()
        for item, updated_s in zip(super().items(), times, strict=False):
            yield item | {"updated_at": utc_text(updated_s)} if updated_s else item


class Forecasts(MeterRows):
    issued_s: Ints

    @classmethod
    def of(
        cls, community: str, forecasts: Sequence[Forecast], origins: Sequence[tuple[str, int]]
    ) -> Self:
        columns = _columns(forecasts, [(None, 0)] * len(forecasts), origins)
        issued = np.array([f.issued_at.timestamp() for f in forecasts], np.int64)
        return cls(community=community, issued_s=issued, **columns)

    def items(self) -> Iterator[dict[str, Any]]:
        for item, issued in zip(super().items(), self.issued_s.tolist(), strict=True):
            yield item | {"issued_at": utc_text(issued)}


class RegisterRow(NamedTuple):
    meter: str
    at_s: int
    wh: tuple[int | None, ...]  # by `REGISTER_NAMES`
    source: str
    line: int


class Registers(Input):
    """Register messages in the order of their arrival. Each depends on the last, so no arrays."""

    rows: list[RegisterRow]

    @classmethod
    def of(
        cls, community: str, messages: Sequence[RegisterMessage], origins: Sequence[tuple[str, int]]
    ) -> Self:
        rows = [
            RegisterRow(
                m.meter,
                int(m.at.timestamp()),
                (m.import_wh, m.export_wh, m.load_wh, m.generation_wh),
                *origin,
            )
            for m, origin in zip(messages, origins, strict=True)
        ]
        return cls(community=community, rows=rows)


class Prices(Input):
    series: str
    start_s: Ints
    end_s: Ints
    price: Floats  # per kWh
    source: str

    @classmethod
    def of(cls, message: PricesMessage, source: str) -> Self:
        return cls(
            community=message.community,
            series=message.series,
            start_s=np.array([p.start.timestamp() for p in message.prices], np.int64),
            end_s=np.array([p.end.timestamp() for p in message.prices], np.int64),
            price=np.array([p.price for p in message.prices], np.float64),
            source=source,
        )

    def items(self) -> Iterator[dict[str, Any]]:
        columns = (self.start_s.tolist(), self.end_s.tolist(), self.price.tolist())
        for start, end, price in zip(*columns, strict=True):
            yield {"start": utc_text(start), "end": utc_text(end), "price": price}


class Configure(Input):
    config: Community
    effective_from: datetime | None = None
    source: str


class Flush(Input):
    source: str
    restate: bool = False  # its delivery's configuration holds for the whole past


class Restate(Input):
    first_month: str | None = None
    keep_terms: bool = False
    reason: str = ""
    source: str


class GoOn(Input):
    """Do the next part of a delivery or a restatement. No record depends on the parts' size."""

    most_bills: int = 100_000


class Tick(Input):
    at_s: int
    source: str


def _renumbered(column: Ints, names: Sequence[Any], numbers: dict[Any, int]) -> Ints:
    table = np.zeros(len(names), np.int64)
    for old in np.flatnonzero(np.bincount(column)).tolist():
        table[old] = numbers.setdefault(names[old], len(numbers))
    return table[column]


def _columns(
    rows: Sequence[Energy],
    extras: Sequence[tuple[int | None, int]],
    origins: Sequence[tuple[str, int]],
) -> dict[str, Any]:
    meters: dict[str, int] = {}
    sources: dict[str, int] = {}
    table = []
    for row, (level, quality), (source, line) in zip(rows, extras, origins, strict=True):
        behind = row.import_wh is None and row.export_wh is None
        taken, given = (
            (row.load_wh, row.generation_wh) if behind else (row.import_wh, row.export_wh)
        )
        flags = HAS_IN * (taken is not None) + HAS_OUT * (given is not None)
        flags += HAS_LEVEL * (level is not None) + BEHIND_METER * behind + quality
        meter = meters.setdefault(row.meter, len(meters))
        place = sources.setdefault(source, len(sources))
        start = int(row.start.timestamp())
        table.append((meter, start, flags, place, line, taken or 0, given or 0, level or 0))
    array = np.array(table, np.int64).reshape(-1, 8)
    names = ("meter", "start_s", "flags", "source", "line")
    columns = {name: array[:, number].copy() for number, name in enumerate(names)}
    return {
        "meters": list(meters),
        "sources": list(sources),
        "values": array[:, 5:].copy(),
    } | columns
