"""File readings: each value goes on its page if the terms allow it, else into quarantine.

What ends up where depends only on the last values and on the terms. Nothing closes here.
"""

from collections.abc import Generator, Iterator
from functools import cached_property, lru_cache

import numpy as np

from settlement.intake.pages import (
    CELL,
    ESTIMATE_SHIFT,
    FILE_NAMES,
    FLAGS,
    ORIGIN_PAGES,
    Pages,
    as_delivered,
    max_pages,
)
from settlement.intake.quarantine import quarantined_on, store_quarantined
from settlement.intake.screening import page_positions
from settlement.intake.state import IntakeContext, MeterTerms
from settlement.model.blocks import Block
from settlement.model.codec import encode, load, pack
from settlement.model.inputs import (
    BEHIND_METER,
    ESTIMATED,
    FRACTION_OF_IN,
    FRACTION_WIDTH,
    HAS_ENERGY,
    HAS_IN,
    HAS_LEVEL,
    IN,
    LEVEL,
    OUT,
    SUBSTITUTE,
    Readings,
)
from settlement.model.outputs import Rejected
from settlement.model.terms import NEVER
from settlement.numerics.arrays import Bools, Ints, kernel, run_starts

# A value's origin is one number: when the operator last changed it, its file, and a substitute bit.
_FILE_SHIFT, _FILE_MASK, _TIME_SHIFT = 1, 2**28 - 1, 29
# What became of a value.
_SAME, _NEW, _REPLACES, _OVERRULED = range(4)
_UNNAMED = "an earlier reading"
_MAX_CONFLICTS = 1000
_WHOLE_CELL = np.dtype((np.void, 8 * CELL))


class Files(Block):
    """The names of a month's source files, indexed by the file numbers in the values' origins."""

    names: list[str] = [_UNNAMED]


class Conflict(Block):
    """The count of one meter's values on which two files disagree, and the first such value."""

    meter: str
    used: str  # the file whose values count
    dropped: str
    count: int
    start_s: int
    used_wh: int
    dropped_wh: int


class Filed(Block):
    """The changes and conflicts that filing a delivery's readings has found so far."""

    changed: int = NEVER  # the first hour whose readings have changed
    files: list[str] = []  # the files that changed readings of closed hours
    conflicts: list[Conflict] = []


def file_rows(
    rows: Readings, filed: Filed, context: IntakeContext
) -> Generator[Rejected, None, set[str]]:
    """File rows that have passed `placeable`, and return the months that they belong to."""
    hour, months = context.clock.hour_at(rows.start_s), set()
    if (hour[1:] < hour[:-1]).any():
        order = np.argsort(hour, kind="stable")
        rows, hour = rows.take(order), hour[order]
    left = hour[run_starts(hour)]
    while len(left):
        hours = left[left < _end_of_part(int(left[0]), context)][: max_pages(context)]
        part = rows.take(slice(*np.searchsorted(hour, [hours[0], hours[-1] + 1])))
        yield from _Part(hours, context).file([part], filed)
        months.add(context.clock.month_of(int(hours[0])))
        left = left[len(hours) :]
    return months


def refile(hours: range, filed: Filed, context: IntakeContext) -> Iterator[Rejected | Pages]:
    """File stored and quarantined readings again under the current terms, yielding the pages."""
    first = hours.start
    while first < hours.stop:
        end = min(_end_of_part(first, context), first + max_pages(context), hours.stop)
        part = _Part(np.arange(first, end), context)
        yield from part.file([], filed)
        yield part.pages
        first = end


def _end_of_part(hour: int, context: IntakeContext) -> int:
    month = context.clock.month_hours(context.clock.month_of(hour))
    return min(context.terms_at(hour).end, month.stop)


class _Part:
    """Files readings for some hours that are under one set of terms and in one month."""

    def __init__(self, hours: Ints, context: IntakeContext) -> None:
        self.hours, self.context = hours, context
        self.pages = Pages(context, hours)
        self._files_key = FILE_NAMES.at(context.clock.month_of(int(hours[0])))
        self._refused: list[Readings] = []

    def file(self, new: list[Readings], filed: Filed) -> Iterator[Rejected]:
        context, pages = self.context, self.pages
        days = np.unique(self.hours // 24).tolist()
        quarantined = [block for day in days for block in quarantined_on(day, context)]
        meter_terms = context.meter_terms_at(int(self.hours[0]))
        before = as_delivered(pages.cells)
        if not (new or quarantined or _refused_by(meter_terms, before).any()):
            return
        cells, origins = before.copy(), Pages(context, self.hours, ORIGIN_PAGES, width=2).cells
        stored = origins.copy()
        for rows in quarantined:
            self._write(rows, cells, origins, None)
        for rows in new:
            self._write(rows, cells, origins, filed)
        self._remove_refused(_refused_by(meter_terms, cells), cells, origins)
        # Other cells keep their estimates, since their hours may not close again.
        changed = (cells != before).view(f"u{CELL}") > 0  # far quicker than `any` on a short axis
        np.copyto(pages.cells.view(_WHOLE_CELL), cells.view(_WHOLE_CELL), where=changed)
        pages.written = changed.any(axis=(1, 2, 3))
        filed.changed = min([filed.changed, *self.hours[pages.written][:1].tolist()])
        pages.save()
        self._save(origins, (origins != stored).any(axis=(1, 2, 3)))
        if self._refused or quarantined:
            rows = Readings.joined(self._refused or [quarantined[0].take(slice(0))])
            day = context.clock.hour_at(rows.start_s) // 24
            for today in days:
                yield from store_quarantined(today, rows.take(day == today), context)

    @cached_property
    def _files(self) -> dict[str, int]:
        names = (load(Files, self.context.store, self._files_key) or Files()).names
        return {name: number for number, name in enumerate(names)}

    def _save(self, origins: Ints, written: Bools) -> None:
        packed = lru_cache(maxsize=1)(pack)  # most hours have the origins of the one before
        for place in np.flatnonzero(written).tolist():
            key = ORIGIN_PAGES.at(int(self.hours[place]))
            self.context.store.put(key, packed(origins[place].tobytes()))
        if written.any():
            self.context.store.put(self._files_key, encode(Files(names=list(self._files))))

    def _write(self, rows: Readings, cells: Ints, origins: Ints, filed: Filed | None) -> None:
        """Write rows to `cells`. Rows of other hours or unknown meters go into quarantine."""
        context = self.context
        known = np.array([meter in context.column for meter in rows.meters], np.bool_)[rows.meter]
        column, interval = page_positions(rows, context)
        hour = interval // context.per_hour
        places = np.searchsorted(self.hours, np.arange(self.hours[0], self.hours[-1] + 1))
        page = places.take(hour - self.hours[0], mode="clip")
        known &= self.hours.take(page) == hour
        if not known.all():
            self._refused.append(rows.take(~known))
            self._write(rows.take(known), cells, origins, filed)
            return
        names = rows.file_names
        file = np.zeros(len(names), np.int64)
        for source in np.flatnonzero(np.bincount(rows.source)).tolist():
            file[source] = self._files.setdefault(names[source], len(self._files))
        origin = file[rows.source] << _FILE_SHIFT | (rows.flags & SUBSTITUTE > 0)
        origin |= (0 if rows.updated_s is None else rows.updated_s) << _TIME_SHIFT
        at = ((page - hour) * context.per_hour + interval) * cells.shape[2] + column
        values, flags = np.ascontiguousarray(rows.values), np.ascontiguousarray(rows.flags)
        flat = cells.reshape(-1, cells.shape[3]), origins.reshape(-1, 2)
        outcome, was_wh, was_origin = _put(*flat, at, values, flags, origin)
        if filed is None:
            return
        closed = np.flatnonzero(hour < context.first_unbegun_hour)
        brought = closed[np.isin(outcome[closed], (_NEW, _REPLACES)).any(axis=1)]
        sources = np.unique(rows.source[brought]).tolist()
        filed.files = sorted({*filed.files, *(names[source] for source in sources)})
        if outcome.max(initial=_SAME) >= _REPLACES:
            self._note_conflicts(rows, outcome, was_wh, was_origin, filed)

    def _note_conflicts(
        self, rows: Readings, outcome: Ints, was_wh: Ints, was_origin: Ints, filed: Filed
    ) -> None:
        row, channel = np.nonzero(outcome >= _REPLACES)
        earlier, names = was_origin[row, channel] >> _FILE_SHIFT & _FILE_MASK, list(self._files)
        kinds = np.column_stack([rows.meter[row], rows.source[row], earlier, outcome[row, channel]])
        kinds, first, counts = np.unique(kinds, axis=0, return_index=True, return_counts=True)
        known = {(c.meter, c.used, c.dropped): c for c in filed.conflicts}
        for (meter, source, file, result), at, count in zip(
            kinds.tolist(), first, counts, strict=True
        ):
            cell = row[at], channel[at]
            sides = [(rows.file_names[source], rows.values[cell]), (names[file], was_wh[cell])]
            (used, used_wh), (dropped, dropped_wh) = sides[:: 1 if result == _REPLACES else -1]
            if (key := (rows.meters[meter], used, dropped)) in known:
                known[key].count += int(count)
            else:
                known[key] = Conflict(
                    meter=key[0],
                    used=used,
                    dropped=dropped,
                    count=count,
                    start_s=rows.start_s[row[at]],
                    used_wh=used_wh,
                    dropped_wh=dropped_wh,
                )
        filed.conflicts = [known[key] for key in sorted(known)[:_MAX_CONFLICTS]]

    def _remove_refused(self, refused: Bools, cells: Ints, origins: Ints) -> None:
        """Move refused cells off the pages, as rows to quarantine, one for each channel."""
        context, flags = self.context, cells[..., FLAGS]
        for channel in (IN, OUT) if refused.any() else ():
            has, fraction = HAS_IN << channel, FRACTION_OF_IN << FRACTION_WIDTH * channel
            page, interval, column = at = np.nonzero(refused & (flags & has > 0))
            origin, cell_flags = origins[at][:, channel], flags[at]
            estimated = cell_flags & has << ESTIMATE_SHIFT > 0
            rows = Readings(
                community=context.community,
                meters=context.setup.meters,
                meter=column,
                start_s=context.clock.interval_start(
                    self.hours[page] * context.per_hour + interval
                ),
                values=cells[at][:, :FLAGS] * [channel == IN, channel == OUT, True],
                flags=cell_flags & (has | HAS_LEVEL | BEHIND_METER | fraction)
                | estimated * (ESTIMATED | SUBSTITUTE * (origin & 1)),
                sources=list(self._files),
                source=origin >> _FILE_SHIFT & _FILE_MASK,
                line=np.zeros_like(column),
                updated_s=origin >> _TIME_SHIFT,
            )
            self._refused.append(rows)
        cells[refused], origins[refused] = 0, 0


def _refused_by(meter_terms: MeterTerms, cells: Ints) -> Bools:
    # Whole pages are read much faster than their channels, and most have nothing near a limit.
    if meter_terms.accepted.all() and 0 <= cells.min() <= cells.max() <= meter_terms.limit_wh.min():
        return np.zeros(cells.shape[:-1], np.bool_)
    taken, given = cells[..., IN], cells[..., OUT]
    implausible = (np.maximum(taken, given) > meter_terms.limit_wh) | (
        (taken | given | cells[..., LEVEL]) < 0
    )
    refused: Bools = (cells[..., FLAGS] & HAS_ENERGY > 0) & (implausible | ~meter_terms.accepted)
    return refused


@kernel
def _put(cells: Ints, origins: Ints, at: Ints, values: Ints, flags: Ints, origin: Ints) -> Ints:
    """Write rows to cells. The last value wins, unless it is dated earlier or a mere estimate.

    Returns [outcome | the value before | its origin, row, IN | OUT].
    """
    found = np.zeros((3, len(at), 2), np.int64)
    for row in range(len(at)):
        cell, mere_estimate = at[row], flags[row] & (ESTIMATED | SUBSTITUTE) == ESTIMATED
        for channel in range(IN, OUT + 1):
            has, was, before = HAS_IN << channel, cells[cell, FLAGS], origins[cell, channel]
            if not flags[row] & has:
                continue
            estimated, fraction = has << ESTIMATE_SHIFT, FRACTION_OF_IN << FRACTION_WIDTH * channel
            copied = BEHIND_METER | fraction
            now = was & ~(estimated | copied) | has | flags[row] & copied
            now |= estimated if flags[row] & ESTIMATED else 0
            firm = was & has > 0 and (not was & estimated or before & 1 > 0)
            differs = cells[cell, channel] != values[row, channel]
            older = was & has > 0 and 0 < origin[row] >> _TIME_SHIFT < before >> _TIME_SHIFT
            found[1, row, channel], found[2, row, channel] = cells[cell, channel], before
            if (mere_estimate and firm) or (older and (firm or mere_estimate)):
                found[0, row, channel] = _OVERRULED if differs else _SAME
                continue
            if differs and was & has and (firm or mere_estimate):
                found[0, row, channel] = _REPLACES
            elif differs or now != was:
                found[0, row, channel] = _NEW
            cells[cell, channel], cells[cell, FLAGS] = values[row, channel], now
            origins[cell, channel] = origin[row]
        if flags[row] & HAS_LEVEL:
            cells[cell, LEVEL] = values[row, LEVEL]
            cells[cell, FLAGS] |= HAS_LEVEL
    return found
