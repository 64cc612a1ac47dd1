"""Recover from a format 1 ledger's stored inputs the state that a restatement needs.

Its state has neither the readings that its terms refused nor the forecasts of closed hours, and
it does not know its files' digests.
"""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import takewhile
from pathlib import PurePath
from typing import Any, cast

import numpy as np

from settlement.intake.forecasting.day_ahead import forecast_deadlines_s
from settlement.intake.screening import placeable
from settlement.intake.stage import load_context
from settlement.intake.state import IntakeContext
from settlement.model.base import END_S, FIRST_S
from settlement.model.blocks import Input
from settlement.model.codec import decode
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.inputs import (
    ESTIMATED,
    FRACTIONS,
    HAS_ENERGY,
    HAS_IN,
    HAS_LEVEL,
    HAS_OUT,
    Forecasts,
    IssueInvoices,
    MeterRows,
    Post,
    Readings,
)
from settlement.numerics.arrays import Bools, Ints
from streams.ledger.database import Database, StageStore
from streams.ledger.inputs import stored_inputs

_CHANNELS = (HAS_IN, HAS_OUT, HAS_LEVEL)


def recovered_inputs(database: Database, delivery_name: str) -> Iterator[Input]:
    """Return format 1's forecasts and readings, to precede the files of the first new delivery.

    Call it before storing any input of that delivery. The result may be read later.
    """
    last = _last_of_format_1(database)
    if not last or not (context := load_context(StageStore(database, "intake"))):
        return iter(())
    renewed = {"version": CURRENT_FORMAT, "delivery": delivery_name}
    blocks = _recovered(database, last, context)
    return (rows.model_copy(update=renewed) for rows in blocks if len(rows))


def without_superseded(database: Database, readings: Readings) -> Readings:
    """Drop the rows that a file of the same name gave under format 1, if since corrected."""
    index = _reading_index(cast(Hashable, database))
    if index.names.keys().isdisjoint(_base_names(readings)) or not len(index.superseded):
        return readings
    rows = index.row_keys(readings)
    nearest = np.minimum(np.searchsorted(index.superseded, rows), len(index.superseded) - 1)
    return readings.take(index.superseded[nearest] != rows)


def _last_of_format_1(database: Database) -> int:
    """Return the last format 1 input's number, or 0 if none or if more than orders followed."""
    for packed, number in database.execute("SELECT event, number FROM inputs ORDER BY 2 DESC"):
        if not isinstance(event := decode(packed), IssueInvoices | Post):
            return int(number) if isinstance(event, Input) and event.version == 1 else 0
    return 0


def _recovered(database: Database, last: int, context: IntakeContext) -> Iterator[MeterRows]:
    def usable_readings() -> Iterator[Readings]:
        return (rows.take(_could_be_used(rows, context)) for rows in _readings(database, last))

    for event in stored_inputs(database, last):
        if isinstance(event, Forecasts):
            hour = context.clock.hour_at(event.start_s)
            foreseen = _could_be_used(event, context)
            foreseen[foreseen] = event.issued_s[foreseen] < forecast_deadlines_s(
                hour[foreseen], context
            )
            yield event.take(foreseen)
    cell, flags = _cells_and_flags(usable_readings())
    for channel in _CHANNELS:
        flags[_prevailing(cell, flags, channel) != np.arange(len(cell))] &= ~channel
    for rows in usable_readings():
        rows.flags, flags = flags[: len(rows)].astype(np.int64), flags[len(rows) :]
        yield rows.take(rows.flags & (HAS_ENERGY | HAS_LEVEL) > 0)


def _could_be_used(rows: MeterRows, context: IntakeContext) -> Bools:
    """Mark the rows that some terms could allow. The others have already been rejected."""
    usable: Bools = placeable(rows, context) & (rows.values >= 0).all(axis=1)
    return usable


class _ReadingIndex:
    """An index of the readings that the ledger held when this object was created."""

    def __init__(self, database: Database) -> None:
        self._database = database
        [(self._last,)] = database.execute("SELECT coalesce(max(number), 0) FROM inputs")
        self.names: dict[str, int] = {}  # of format 1's files
        self._meters: dict[str, int] = {}
        self._old_rows = 0
        for rows in self._old_readings():
            _numbers(_base_names(rows), self.names)
            self._old_rows += len(rows)

    @cached_property
    def superseded(self) -> np.ndarray[Any, Any]:
        """The sorted `row_keys` of corrected format 1 rows, bar a file's own later edits."""
        files = []

        def noting_files() -> Iterator[Readings]:
            for rows in _readings(self._database, self._last):
                files.append(self._files(rows).astype(np.int32))
                yield rows

        (cell, flags), old = _cells_and_flags(noting_files()), slice(self._old_rows)
        file, replaced = np.concatenate(files), np.zeros(self._old_rows, np.bool_)
        for channel in _CHANNELS:
            replaced |= _prevailing(cell[old], flags[old], channel) != np.arange(self._old_rows)
            replaced |= file[_prevailing(cell, flags, channel)[old]] != file[old]
        found = []
        for rows in self._old_readings():
            found.append(self.row_keys(rows.take(replaced[: len(rows)])))
            replaced = replaced[len(rows) :]
        return np.unique(np.concatenate(found))

    def row_keys(self, rows: Readings) -> np.ndarray[Any, Any]:
        """Encode each row, without its line number, as one comparable string of bytes."""
        meter = _numbers(rows.meters, self._meters)[rows.meter]
        flags = rows.flags & ~FRACTIONS
        table = np.column_stack([self._files(rows), meter, rows.start_s, flags, rows.values])
        return np.ascontiguousarray(table).view(f"S{table.itemsize * table.shape[1]}").ravel()

    def _files(self, rows: Readings) -> Ints:
        """Return each row's file number. All files newer than format 1 share one number."""
        numbers = [self.names.get(name, len(self.names)) for name in _base_names(rows)]
        return np.array(numbers, np.int64)[rows.source]

    def _old_readings(self) -> Iterator[Readings]:
        old = takewhile(lambda event: event.version == 1, stored_inputs(self._database, self._last))
        return (event for event in old if isinstance(event, Readings))


@lru_cache(maxsize=1)
def _reading_index(database: Any) -> _ReadingIndex:
    """Return the index of a ledger's readings, cached across the many blocks of a delivery."""
    return _ReadingIndex(database)


def _readings(database: Database, last: int) -> Iterator[Readings]:
    return (event for event in stored_inputs(database, last) if isinstance(event, Readings))


def _base_names(rows: Readings) -> list[str]:
    return [PurePath(name).name for name in rows.file_names]


def _numbers(names: list[str], known: dict[str, int]) -> Ints:
    return np.array([known.setdefault(name, len(known)) for name in names], np.int64)


def _cells_and_flags(blocks: Iterable[Readings]) -> tuple[Ints, Ints]:
    """Return each row's (meter, start) key and flags. The values would take too much memory."""
    meters: dict[str, int] = {}
    cells: list[Any] = [np.zeros(0, np.int64)]
    flags: list[Any] = [np.zeros(0, np.int8)]
    for rows in blocks:
        start = np.clip(rows.start_s, FIRST_S - 1, END_S) - (FIRST_S - 1)
        cells.append(_numbers(rows.meters, meters)[rows.meter] * (END_S - FIRST_S + 2) + start)
        flags.append(rows.flags.astype(np.int8))
    return np.concatenate(cells), np.concatenate(flags)


def _prevailing(cell: Ints, flags: Ints, channel: int) -> Ints:
    """Find for each row the one that prevails: the last measurement, or else the last estimate."""
    counting, rows = np.arange(len(cell)), np.flatnonzero(flags & channel)
    measured = (flags[rows] & ESTIMATED == 0) | (channel == HAS_LEVEL)
    rows = rows[np.argsort(2 * cell[rows] + measured, kind="stable")]
    ends = np.flatnonzero(np.diff(cell[rows], append=-1))
    counting[rows] = np.repeat(rows[ends], np.diff(ends, prepend=-1))
    return counting
