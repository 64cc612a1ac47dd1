"""Intake's inputs as blocks, and their conversion from and to messages."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import repeat
from typing import Any, NamedTuple, Self

import numpy as np

from settlement.model.blocks import Input
from settlement.model.clock import utc_text
from settlement.model.config import Community
from settlement.model.handoffs import Substitution
from settlement.model.invoicing import InvoiceOrder
from settlement.model.messages import (
    Energy,
    Forecast,
    PricesMessage,
    Reading,
    RegisterMessage,
    ValueKind,
)
from settlement.model.postings import PostingOrder
from settlement.model.records import ScheduleRecord
from settlement.numerics.arrays import Floats, Ints

# The columns of `values`: import or load, export or generation, and a battery's level.
IN, OUT, LEVEL = 0, 1, 2
# The bits of `flags`. A value counts only if its HAS bit is set.
HAS_IN, HAS_OUT, HAS_LEVEL, BEHIND_METER, ESTIMATED = 1, 2, 4, 8, 16
HAS_ENERGY = HAS_IN | HAS_OUT
SUBSTITUTE = 32  # with ESTIMATED: the operator puts it in place of what was measured
_QUALITIES = {"actual": 0, "estimated": ESTIMATED, "substituted": ESTIMATED | SUBSTITUTE}
# Higher up, `flags` has what each value was rounded by, in mWh. See `fraction_bits`.
FRACTION_SHIFT, FRACTION_WIDTH = 8, 10
FRACTION_OF_IN = (2**FRACTION_WIDTH - 1) << FRACTION_SHIFT
FRACTIONS = FRACTION_OF_IN | FRACTION_OF_IN << FRACTION_WIDTH
# An operator's allotment to a meter is stored as a second meter, under a name no id can have.
_ALLOTMENT = "\t"
_FIELDS = (("import", "export"), ("load", "generation"), ("shared_in", "shared_out"))
REGISTER_NAMES = ("import_wh", "export_wh", "load_wh", "generation_wh")


def allotment_of(meter: str) -> str:
    """Name a meter's allotment, whose `IN` is the energy received and `OUT` that supplied."""
    return _ALLOTMENT + meter


def is_allotment(name: str) -> bool:
    return name.startswith(_ALLOTMENT)


def meter_named(name: str) -> str:
    """Return the meter id in a name, which is either a meter's or its allotment's."""
    return name.removeprefix(_ALLOTMENT)


def fraction_bits(mwh: Any, channel: int) -> Any:
    """Encode as flag bits the mWh, -500 to 500, by which a value exceeds its rounded Wh."""
    return (mwh & 2**FRACTION_WIDTH - 1) << FRACTION_SHIFT + FRACTION_WIDTH * channel


def fraction_mwh(flags: Any, channel: int) -> Any:
    half = 2 ** (FRACTION_WIDTH - 1)
    return ((flags >> FRACTION_SHIFT + FRACTION_WIDTH * channel) + half) % (2 * half) - half


class MeterRows(Input):
    """Rows of meter values. Row r is of `meters[meter[r]]`, at `sources[source[r]]`:`line[r]`."""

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

    @property
    def file_names(self) -> list[str]:
        return self.sources

    def origin(self, row: int) -> str:
        return f"{self.sources[self.source[row]]}:{self.line[row]}"

    def items(self) -> Iterator[dict[str, Any]]:
        """Yield the rows in the form in which a batch message lists them."""
        stamps = {start: utc_text(start) for start in np.unique(self.start_s).tolist()}
        columns = (self.meter, self.start_s, self.values, self.flags)
        for meter, start, values, flags in zip(*(c.tolist() for c in columns), strict=True):
            name = self.meters[meter]
            item: dict[str, Any] = {"meter": meter_named(name), "start": stamps[start]}
            fields = _FIELDS[2 if is_allotment(name) else flags & BEHIND_METER > 0]
            for channel, field in enumerate(fields):
                if flags & HAS_IN << channel:
                    item[f"{field}_wh"] = values[channel]
                    if flags & FRACTIONS and (mwh := fraction_mwh(flags, channel)):
                        item.setdefault("fractions_mwh", {})[field] = mwh
            if flags & HAS_LEVEL:
                item["battery_level_wh"] = values[LEVEL]
            if flags & ESTIMATED:
                item["quality"] = "substituted" if flags & SUBSTITUTE else "estimated"
            yield item


class Readings(MeterRows):
    """Readings in the order of their arrival."""

    more: bool = False  # further blocks of this delivery follow, so its corrections wait
    separate: bool = False  # each row was a message, so corrections are released after each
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
        """Build a block from messages. `origins` has each one's source and line or offset."""
        rows, updated = [], []
        for reading, origin in zip(readings, origins, strict=True):
            for row in _rows_of(reading):
                rows.append((*row, origin))
                updated.append(reading.updated_at.timestamp() if reading.updated_at else 0)
        columns = columns_of(rows)
        if any(updated):
            columns["updated_s"] = np.array(updated, np.int64)
        return cls(community=community, more=more, separate=separate, **columns)

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """Concatenate blocks into one that names only the meters and sources that it uses."""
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
        rows = [(*_metered(f), at) for f, at in zip(forecasts, origins, strict=True)]
        issued = np.array([f.issued_at.timestamp() for f in forecasts], np.int64)
        return cls(community=community, issued_s=issued, **columns_of(rows))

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
    """Register messages in order of arrival. They are rows, since each depends on the last."""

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


class Unschedule(Input):
    """Withdraw the terms that are scheduled for one hour, or else all scheduled terms."""

    effective_from: datetime | None = None
    source: str


class Remove(Input):
    """End a community. Intake rejects all that follows, and a worker deletes its state."""

    source: str


class Flush(Input):
    source: str
    restate: bool = False  # its delivery's configuration holds for the whole past


class Restate(Input):
    first_month: str | None = None
    keep_terms: bool = False
    reason: str = ""
    source: str


class IssueInvoices(Input):
    """An order to issue documents, with the time at which it arrived."""

    order: InvoiceOrder
    source: str
    received_s: int = 0  # formats 1 and 2 have none


class Post(Input):
    """An order to post to the accounts, with the time at which it arrived."""

    order: PostingOrder
    source: str
    received_s: int = 0


class Withdrawal(Input):
    """The spans whose values are deleted, as part of a delivery that withdraws a file."""

    kind: ValueKind
    file: str
    occurrence: int  # which of the delivered files with that name, from 0
    spans: list[tuple[str, int, int]]  # a meter or a price series, a start and an end
    source: str

    def items(self) -> Iterator[dict[str, Any]]:
        for name, start, end in self.spans:
            yield {"name": name, "start": utc_text(start), "end": utc_text(end)}


class Receipt(Input):
    """The list of the preceding delivery's files. No stage uses it, but a withdrawal needs it."""

    files: list[str] = []  # their digests
    names: list[str] = []
    merged: list[tuple[str, str]] = []  # the rows of the first file depend on the second
    withdrawn: list[str] = []  # digests
    last_start: datetime | None = None  # of the files' readings


class Continue(Input):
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


_Row = tuple[str, int, int, int, int, int]  # the meter, the start, flags, and the values
SourcedRow = tuple[*_Row, tuple[str, int]]  # with its source and line


def _row(meter: str, start: datetime, flags: int, taken: int | None, given: int | None) -> _Row:
    flags += HAS_IN * (taken is not None) + HAS_OUT * (given is not None)
    return meter, int(start.timestamp()), flags, taken or 0, given or 0, 0


def _metered(given: Energy) -> _Row:
    if given.import_wh is None and given.export_wh is None:
        return _row(given.meter, given.start, BEHIND_METER, given.load_wh, given.generation_wh)
    return _row(given.meter, given.start, 0, given.import_wh, given.export_wh)


def _rows_of(reading: Reading) -> Iterator[_Row]:
    """Yield a reading's rows, allotment first, since the meter's row may close the interval."""
    rows, quality = [_metered(reading)], _QUALITIES[reading.quality]
    if reading.is_allotted:
        shared = reading.shared_in_wh, reading.shared_out_wh
        rows.insert(0, _row(allotment_of(reading.meter), reading.start, 0, *shared))
    for meter, start, flags, taken, given, _ in rows:
        allotted, level = is_allotment(meter), reading.battery_level_wh
        if reading.fractions_mwh:
            for channel, field in enumerate(_FIELDS[2 if allotted else flags & BEHIND_METER > 0]):
                flags += fraction_bits(reading.fractions_mwh.get(field, 0), channel)
        if level is not None and not allotted:
            yield meter, start, flags + quality + HAS_LEVEL, taken, given, level
        elif flags & HAS_ENERGY:
            yield meter, start, flags + quality, taken, given, 0


def columns_of(rows: Sequence[SourcedRow]) -> dict[str, Any]:
    """Convert rows into the fields of `MeterRows`."""
    meters: dict[str, int] = {}
    sources: dict[str, int] = {}
    table = []
    for name, start, flags, taken, given, level, (source, line) in rows:
        meter = meters.setdefault(name, len(meters))
        place = sources.setdefault(source, len(sources))
        table.append((meter, start, flags, place, line, taken, given, level))
    array = np.array(table, np.int64).reshape(-1, 8)
    names = ("meter", "start_s", "flags", "source", "line")
    columns = {name: array[:, number].copy() for number, name in enumerate(names)}
    return {
        "meters": list(meters),
        "sources": list(sources),
        "values": array[:, 5:].copy(),
    } | columns


class Recall(Input):
    """A logged schedule or substitution, replayed ahead of the inputs that it bears on."""

    schedule: ScheduleRecord | None = None
    substitution: Substitution | None = None
