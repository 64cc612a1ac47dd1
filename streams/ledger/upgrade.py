"""Give a ledger of format 1 what a restatement needs, from the inputs that it has stored.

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
from settlement.intake.screening import placeable, placed
from settlement.intake.stage import context_in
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
    Invoice,
    MeterRows,
    Readings,
)
from settlement.numerics.arrays import Bools, Ints
from streams.ledger.database import Database, StageStore
from streams.ledger.inputs import stored_inputs

_CHANNELS = (HAS_IN, HAS_OUT, HAS_LEVEL)


def recovered_inputs(database: Database, delivery_name: str) -> Iterator[Input]:
    """The old forecasts and readings, to go ahead of the files of the first new delivery.

    Call it before storing any input of that delivery. The result may be read later.
    """
    last = _last_of_format_1(database)
    if not last or not (context := context_in(StageStore(database, "intake"))):
        return iter(())
    renewed = {"version": CURRENT_FORMAT, "delivery": delivery_name}
    blocks = _recovered(database, last, context)
    return (rows.model_copy(update=renewed) for rows in blocks if len(rows))


def without_superseded(database: Database, readings: Readings) -> Readings:
    """Less the rows that a file of the same name had under format 1, and that were corrected."""
    past = _past_of(cast(Hashable, database))
    if past.names.keys().isdisjoint(_base_names(readings)) or not len(past.superseded):
        return readings
    rows = past.whole_rows(readings)
    nearest = np.minimum(np.searchsorted(past.superseded, rows), len(past.superseded) - 1)
    return readings.take(past.superseded[nearest] != rows)


def _last_of_format_1(database: Database) -> int:
    """Its number; 0 if there is none, or if anything but invoices has followed it."""
    for packed, number in database.execute("SELECT event, number FROM inputs ORDER BY 2 DESC"):
        if not isinstance(event := decode(packed), Invoice):
            return int(number) if isinstance(event, Input) and event.version == 1 else 0
    return 0


def _recovered(database: Database, last: int, context: IntakeContext) -> Iterator[MeterRows]:
    def usable_readings() -> Iterator[Readings]:
        return (rows.take(_could_be_used(rows, context)) for rows in _readings(database, last))

    for event in stored_inputs(database, last):
        if isinstance(event, Forecasts):
            hour = placed(event, context).interval // context.per_hour
            foreseen = _could_be_used(event, context)
            foreseen[foreseen] = event.issued_s[foreseen] < forecast_deadlines_s(
                hour[foreseen], context
            )
            yield event.take(foreseen)
    cell, flags = _cells_and_flags(usable_readings())
    for channel in _CHANNELS:
        flags[_counting(cell, flags, channel) != np.arange(len(cell))] &= ~channel
    for rows in usable_readings():
        rows.flags, flags = flags[: len(rows)].astype(np.int64), flags[len(rows) :]
        yield rows.take(rows.flags & (HAS_ENERGY | HAS_LEVEL) > 0)


def _could_be_used(rows: MeterRows, context: IntakeContext) -> Bools:
    """Under some terms. The others have had their rejection."""
    usable: Bools = placeable(rows, context) & (rows.values >= 0).all(axis=1)
    return usable


class _Past:
    """The readings that a ledger had when this was made."""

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
        """Sorted `whole_rows`. Since the upgrade, a file's own edits may be taken back again."""
        files = []

        def noting_files() -> Iterator[Readings]:
            for rows in _readings(self._database, self._last):
                files.append(self._files(rows).astype(np.int32))
                yield rows

        (cell, flags), old = _cells_and_flags(noting_files()), slice(self._old_rows)
        file, replaced = np.concatenate(files), np.zeros(self._old_rows, np.bool_)
        for channel in _CHANNELS:
            replaced |= _counting(cell[old], flags[old], channel) != np.arange(self._old_rows)
            replaced |= file[_counting(cell, flags, channel)[old]] != file[old]
        found = []
        for rows in self._old_readings():
            found.append(self.whole_rows(rows.take(replaced[: len(rows)])))
            replaced = replaced[len(rows) :]
        return np.unique(np.concatenate(found))

    def whole_rows(self, rows: Readings) -> np.ndarray[Any, Any]:
        """Each as one string of bytes, without its line."""
        meter = _numbers(rows.meters, self._meters)[rows.meter]
        flags = rows.flags & ~FRACTIONS
        table = np.column_stack([self._files(rows), meter, rows.start_s, flags, rows.values])
        return np.ascontiguousarray(table).view(f"S{table.itemsize * table.shape[1]}").ravel()

    def _files(self, rows: Readings) -> Ints:
        """All newer files have the same number."""
        numbers = [self.names.get(name, len(self.names)) for name in _base_names(rows)]
        return np.array(numbers, np.int64)[rows.source]

    def _old_readings(self) -> Iterator[Readings]:
        old = takewhile(lambda event: event.version == 1, stored_inputs(self._database, self._last))
        return (event for event in old if isinstance(event, Readings))


@lru_cache(maxsize=1)
def _past_of(database: Any) -> _Past:
    """A delivery has many blocks, and one connection."""
    return _Past(database)


def _readings(database: Database, last: int) -> Iterator[Readings]:
    return (event for event in stored_inputs(database, last) if isinstance(event, Readings))


def _base_names(rows: Readings) -> list[str]:
    return [PurePath(name).name for name in rows.file_names]


def _numbers(names: list[str], known: dict[str, int]) -> Ints:
    return np.array([known.setdefault(name, len(known)) for name in names], np.int64)


def _cells_and_flags(blocks: Iterable[Readings]) -> tuple[Ints, Ints]:
    """For each row, one number for its meter and start. The values would take too much memory."""
    meters: dict[str, int] = {}
    cells: list[Any] = [np.zeros(0, np.int64)]
    flags: list[Any] = [np.zeros(0, np.int8)]
    for rows in blocks:
        start = np.clip(rows.start_s, FIRST_S - 1, END_S) - (FIRST_S - 1)
        cells.append(_numbers(rows.meters, meters)[rows.meter] * (END_S - FIRST_S + 2) + start)
        flags.append(rows.flags.astype(np.int8))
    return np.concatenate(cells), np.concatenate(flags)


def _counting(cell: Ints, flags: Ints, channel: int) -> Ints:
    """For each row, the row whose value counts: the last, but a measurement before an estimate."""
    counting, rows = np.arange(len(cell)), np.flatnonzero(flags & channel)
    measured = (flags[rows] & ESTIMATED == 0) | (channel == HAS_LEVEL)
    rows = rows[np.argsort(2 * cell[rows] + measured, kind="stable")]
    ends = np.flatnonzero(np.diff(cell[rows], append=-1))
    counting[rows] = np.repeat(rows[ends], np.diff(ends, prepend=-1))
    return counting
