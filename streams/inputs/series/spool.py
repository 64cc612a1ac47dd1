"""Put the rows of files in order of time, with only a part of them in memory."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from settlement.model.base import END_S, MAX_ID_LENGTH, MAX_METERS, Id
from settlement.model.clock import HOUR_S
from settlement.model.inputs import (
    BEHIND_METER,
    ESTIMATED,
    FRACTION_OF_IN,
    FRACTION_WIDTH,
    FRACTIONS,
    HAS_IN,
    IN,
    LEVEL,
    OUT,
    SUBSTITUTE,
    allotment_of,
    is_allotment,
)
from settlement.numerics.arrays import Ints, run_starts
from streams.inputs.series.merging import (
    Conflicts,
    Superseded,
    is_backdated,
    is_firm,
    precedence_order,
)
from streams.inputs.series.rows import NARROWEST, IntervalRows
from streams.inputs.series.spans import ALLOTTED, Spans
from streams.system.files import unwritable

BLOCK_ROWS = 150_000
MAX_FILES = 30_000
_MAX_NAMES = 2 * MAX_METERS  # with their allotments
_IN_MEMORY_BYTES = 96 * 2**20
_ID = TypeAdapter(Id)


class MeterNames:
    """Assigns a number to each meter of a delivery, in order of first appearance."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def number(self, name: str) -> int:
        if name not in self.numbers:
            try:
                name = _ID.validate_python(name)
            except ValidationError:
                cause = f"a meter's id has 1 to {MAX_ID_LENGTH} printable characters"
                raise ValueError(cause) from None
        if name not in self.numbers and len(self.numbers) >= MAX_METERS:
            raise ValueError(f"a delivery names at most {MAX_METERS:,} meters")
        return self.numbers.setdefault(name, len(self.numbers))

    def separate_allotments(self, spans: Spans) -> Spans:
        """Move the spans of an operator's allotment to a second meter, as intake expects them."""
        if (allotted := spans["flags"] & ALLOTTED > 0).any():
            names, (meters, place) = list(self.numbers), np.unique_inverse(spans["meter"][allotted])
            allotments = [allotment_of(names[meter]) for meter in meters.tolist()]
            numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in allotments]
            spans["meter"][allotted] = np.array(numbers)[place]
        return spans


class _Run(NamedTuple):
    """Rows sorted by hour."""

    hours: Ints
    offsets: Ints  # in bytes: of each hour's first row, and of the end
    layout: np.dtype[np.void]
    data: memoryview | None  # none if it is in the spool's file


class Spool:
    """An external merge sort: sorted runs overflow to a temporary file, and come back by hour."""

    def __init__(self, file: "SpooledTemporaryFile[bytes]") -> None:
        self.names = MeterNames()
        self.count = 0
        self.first_s = END_S
        self.conflicts = Conflicts()  # those that are resolved before intake sees them
        self._file = file
        self._first_with = np.full((2, _MAX_NAMES), END_S)  # each meter's first IN and OUT start
        self._runs: list[_Run] = []

    @staticmethod
    def new_file() -> "SpooledTemporaryFile[bytes]":
        return SpooledTemporaryFile(1)  # which exists only once it is written to

    @property
    def meters(self) -> list[str]:
        return sorted(self.names.numbers)

    @property
    def hours(self) -> Ints:
        """The sorted UTC hours, counted from 1970, that have at least one row."""
        return np.unique(np.concatenate([np.zeros(0, np.int64), *(r.hours for r in self._runs)]))

    def sources_in(self, first_hour: int, end_hour: int) -> list[int]:
        """Return the numbers of the files with a row from `first_hour` until before `end_hour`."""
        return sorted(set(self._read(first_hour, end_hour)["source"].tolist()))

    def add(self, rows: IntervalRows) -> None:
        if not len(rows):
            return
        hour = rows["start_s"] // HOUR_S
        if (hour[1:] < hour[:-1]).any():
            order = np.argsort(hour, kind="stable")
            rows, hour = rows.take(order), hour[order]
        begins = run_starts(hour)
        # The layout only widens, so that many runs in a row can be read as one array.
        packed = rows.packed(self._runs[-1].layout if self._runs else NARROWEST)
        offsets, data = packed.itemsize * np.append(begins, len(rows)), packed.view(np.uint8).data
        self.count += len(rows)
        self._runs.append(_Run(hour[begins], offsets, packed.dtype, data))
        if self.count * packed.itemsize > _IN_MEMORY_BYTES:
            self._move_to_file()
        for channel in (IN, OUT):
            starts = np.where(rows["flags"] & HAS_IN << channel, rows["start_s"], END_S)
            np.minimum.at(self._first_with[channel], rows["meter"], starts)
        self.first_s = min(self.first_s, int(rows["start_s"].min()))

    def _move_to_file(self) -> None:
        with unwritable(Path(gettempdir())):
            for place in reversed(range(len(self._runs))):
                if (run := self._runs[place]).data is None:
                    break
                self._runs[place] = run._replace(offsets=run.offsets + self._file.tell(), data=None)
                self._file.write(run.data)
            self._file.flush()

    def late_channels(self) -> list[tuple[str, int]]:
        """List the meters where one direction begins after the other, with that start in s."""
        earlier, later = np.sort(self._first_with, axis=0)
        late = ((earlier < later) & (later < END_S)).tolist()
        meters = self.names.numbers.items()
        return [(name, int(later[n])) for name, n in meters if late[n] and not is_allotment(name)]

    def blocks(self, *, merged: bool = True) -> Iterator[IntervalRows]:
        """Yield rows sorted by start, index in `meters` and file; `merged` joins duplicates."""
        if not self._runs:
            return
        rank = np.argsort(np.argsort(np.array(list(self.names.numbers), object)))
        hours, place = np.unique_inverse(np.concatenate([run.hours for run in self._runs]))
        counts = [np.diff(run.offsets) // run.layout.itemsize for run in self._runs]
        sizes = np.bincount(place, np.concatenate(counts))
        block = (np.cumsum(sizes) - sizes) // BLOCK_ROWS
        for part in np.split(hours, np.flatnonzero(np.diff(block)) + 1):
            rows = self._read(int(part[0]), int(part[-1]) + 1)
            rows["meter"] = rank[rows["meter"]]
            yield self._sorted(rows, merged)

    def _read(self, first_hour: int, end_hour: int) -> IntervalRows:
        parts = []
        for layout, runs in groupby(self._runs, lambda run: run.layout):
            data = bytearray()
            for run in runs:
                places = np.searchsorted(run.hours, [first_hour, end_hour])
                first, end = run.offsets[places].tolist()
                if run.data is not None:
                    data += run.data[first:end]
                elif first < end:
                    self._file.seek(first)
                    data += self._file.read(end - first)
            parts.append(np.frombuffer(data, layout))
        return IntervalRows.unpacked(parts)

    def _sorted(self, rows: IntervalRows, merged: bool) -> IntervalRows:
        key = rows["start_s"] * _MAX_NAMES + rows["meter"]
        if (np.diff(key) > 0).all():
            return rows
        order = np.lexsort((rows["source"], ~is_backdated(rows), rows["issued_s"], key))
        rows, key = rows.take(order), key[order]
        repeats = (np.diff(key) == 0) & (np.diff(rows["issued_s"]) == 0)
        return self._merged(rows, np.append(False, repeats)) if merged and repeats.any() else rows

    def _merged(self, rows: IntervalRows, repeats: NDArray[np.bool_]) -> IntervalRows:
        """Merge duplicate rows into one, choosing each channel's value by intake's precedence."""
        firsts, reading = np.flatnonzero(~repeats), np.cumsum(~repeats) - 1
        merged = rows.take(np.append(firsts[1:], len(rows)) - 1)
        merged["flags"] &= BEHIND_METER
        merged["updated_s"] = 0
        firm = np.ones(len(merged), np.bool_)
        for channel in range(IN, LEVEL + 1):
            if not len(has := np.flatnonzero(rows["flags"] & HAS_IN << channel)):
                continue
            has = has[precedence_order(rows.take(has), reading[has])]
            wins = np.append(np.diff(reading[has]) > 0, True)
            winners, at = rows.take(has[wins]), reading[has[wins]]
            merged["values"][at, channel] = winners["values"][:, channel]
            bits = HAS_IN << channel | FRACTION_OF_IN << FRACTION_WIDTH * channel & FRACTIONS
            merged["flags"][at] |= winners["flags"] & (bits | ESTIMATED | SUBSTITUTE)
            merged["updated_s"][at] = np.maximum(merged["updated_s"][at], winners["updated_s"])
            firm[at] &= is_firm(winners)
            used, wh = has[wins][np.cumsum(wins) - wins], rows["values"][:, channel]
            if (differs := wh[used] != wh[has]).any():
                used, dropped = used[differs], has[differs]
                lost = Superseded(
                    rows.take(used), rows.take(dropped), 1.0 * wh[used], 1.0 * wh[dropped]
                )
                self.conflicts.add(lost, self.meters)
        merged["flags"][~firm] &= ~SUBSTITUTE
        return merged
