"""Readings as they are stored: a page per hour, as [interval, meter, IN | OUT | LEVEL | FLAGS]."""

import numpy as np

from settlement.intake.screening import page_positions
from settlement.intake.state import IntakeContext
from settlement.model.codec import load_existing, put_pages, unpack, unpack_into
from settlement.model.inputs import (
    BEHIND_METER,
    FRACTIONS,
    HAS_ENERGY,
    HAS_IN,
    HAS_LEVEL,
    IN,
    OUT,
    Readings,
)
from settlement.model.store import PeriodKeys, Store
from settlement.numerics.arrays import Bools, Ints

FLAGS, CELL = 3, 4
# A channel's value is an estimate, ours or the sender's, if its HAS bit shifted by this is set.
ESTIMATE_SHIFT = 5
VOID = 128  # nothing could be estimated, so nothing counts until a reading comes
MAX_CELLS = 500_000  # held in memory at once
_MAX_PAGES = 800
READING_PAGES = PeriodKeys("readings")
ORIGIN_PAGES = PeriodKeys("origins")  # they say which file each value came from
FILE_NAMES = PeriodKeys("files")  # by month, the names that its pages of origins refer to


def max_pages(context: IntakeContext) -> int:
    return max(1, min(_MAX_PAGES, MAX_CELLS // (context.per_hour * len(context.setup.meters))))


def read_page(store: Store, key: str, page: Ints) -> None:
    """Fill `page` from the store. Meters added since it was written keep their zeros."""
    _fill(page, store.get(key))


def _fill(page: Ints, stored: bytes | None) -> None:
    if stored is not None:
        cells = np.frombuffer(unpack(stored), page.dtype).reshape(len(page), -1, *page.shape[2:])
        page[:, : cells.shape[1]] = cells


class Pages:
    """Some hours' pages in one array, for kernels to work on. Each cell has `width` numbers."""

    def __init__(
        self,
        context: IntakeContext,
        hours: Ints,
        keys: PeriodKeys = READING_PAGES,
        width: int = CELL,
    ) -> None:
        self._store = context.store
        self._keys = keys
        self.hours = hours
        self.cells = np.zeros(
            (len(hours), context.per_hour, len(context.setup.meters), width), np.int64
        )
        self.written = np.zeros(len(hours), np.bool_)
        self._pages = dict(zip(hours.tolist(), self.cells, strict=True))
        stored = [self._store.get(keys.at(hour)) for hour in self._pages]
        if any(stored) and not unpack_into(self.cells, stored):
            for page, packed in zip(self.cells, stored, strict=True):
                _fill(page, packed)

    def place(self, hour: int) -> int:
        return int(np.searchsorted(self.hours, hour))

    def page(self, hour: int) -> Ints:
        """Return any hour's page. Changes are saved only for the hours in `hours`."""
        if hour not in self._pages:
            self._pages[hour] = np.zeros(self.cells.shape[1:], np.int64)
            read_page(self._store, self._keys.at(hour), self._pages[hour])
        return self._pages[hour]

    def cells_at(self, intervals: Ints, columns: Ints) -> Ints:
        """Return any intervals' cells in some columns. The two arrays are broadcast together."""
        hour, within, column = np.broadcast_arrays(*divmod(intervals, self.cells.shape[1]), columns)
        place = np.searchsorted(self.hours[:-1], hour)
        cells: Ints = self.cells[place, within, column]
        outside = np.nonzero(self.hours[place] != hour)
        for other in np.unique(hour[outside]).tolist():
            at = tuple(index[hour[outside] == other] for index in outside)
            cells[at] = self.page(other)[within[at], column[at]]
        return cells

    def save(self) -> None:
        keys = [self._keys.at(hour) for hour in self.hours[self.written].tolist()]
        put_pages(self._store, keys, self.cells[self.written])
        self.written[:] = False


def known_cells(hours: Ints, context: IntakeContext) -> Ints:
    """Return consecutive hours' cells, closed or not, with each missing channel as an estimate."""
    cells = Pages(context, hours).cells
    if context.progress.held:
        _add_held(cells.reshape(-1, *cells.shape[2:]), int(hours[0]) * context.per_hour, context)
    flags = cells[..., FLAGS]
    lacking = np.where(flags & HAS_ENERGY, context.progress.channels & ~flags, HAS_IN)
    flags |= lacking << ESTIMATE_SHIFT
    return cells


def _add_held(cells: Ints, first: int, context: IntakeContext) -> None:
    """Add the newest of the readings that wait for the community's start, by interval."""
    for number in reversed(range(context.progress.held)):
        held = load_existing(Readings, context.store, f"held/{number}")
        column, interval = page_positions(held, context)
        at = interval - first
        if at.max() < -context.per_hour:
            return
        new = (at >= 0) & (at < len(cells))
        new[new] = cells[at[new], column[new], FLAGS] == 0
        flags = held.flags & (HAS_ENERGY | HAS_LEVEL | BEHIND_METER)
        cells[at[new], column[new]] = np.column_stack([held.values, flags])[new]


def is_measured(flags: Ints) -> Bools:
    """Tell which cells have energy values, none of which is an estimate."""
    measured: Bools = (flags & HAS_ENERGY > 0) & (flags >> ESTIMATE_SHIFT & HAS_ENERGY == 0)
    return measured


def as_delivered(cells: Ints) -> Ints:
    """Return the cells without the estimates that intake made; the same array if it has none."""
    flags = cells[..., FLAGS]
    if not np.bitwise_or.reduce(flags, axis=None) & (HAS_ENERGY << ESTIMATE_SHIFT | VOID):
        return cells
    has, given = flags & HAS_ENERGY, cells.copy()
    ours = (flags >> ESTIMATE_SHIFT & HAS_ENERGY & ~has > 0) | (flags & VOID > 0)
    has, filled = has[ours], given[ours]
    for channel in (IN, OUT):
        filled[:, channel] *= has & HAS_IN << channel > 0
    filled[:, FLAGS] &= (
        has | has << ESTIMATE_SHIFT | FRACTIONS | HAS_LEVEL | BEHIND_METER * (has > 0)
    )
    given[ours] = filled
    return given
