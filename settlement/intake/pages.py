"""Readings as they are stored: a page per window, as [slot, meter, IN | OUT | LEVEL | FLAGS]."""

from collections.abc import Iterable

import numpy as np

from settlement.intake.state import Context
from settlement.model.codec import pack, unpack
from settlement.model.store import Store
from settlement.numerics.arrays import Ints

FLAGS, CELL = 3, 4
# A channel's value is an estimate, ours or the sender's, if its HAS bit is set this far up.
GUESSED_SHIFT = 5
MAX_CELLS = 500_000  # held in memory at once
_MAX_PAGES = 800


def most_pages(context: Context) -> int:
    return max(1, min(_MAX_PAGES, MAX_CELLS // (context.slots * len(context.setup.meters))))


def read_page(store: Store, key: str, page: Ints) -> None:
    """Fill `page` from the store. Meters added since it was written keep their zeros."""
    stored = store.get(key)
    if stored is not None:
        cells = np.frombuffer(unpack(stored), page.dtype).reshape(len(page), -1, *page.shape[2:])
        page[:, : cells.shape[1]] = cells


class Pages:
    """Some windows' pages in one array, for kernels to work on."""

    def __init__(self, context: Context, windows: Ints) -> None:
        self._store = context.store
        self.windows = windows
        self.cells = np.zeros(
            (len(windows), context.slots, len(context.setup.meters), CELL), np.int64
        )
        self.written = np.zeros(len(windows), np.bool_)
        self._pages = dict(zip(windows.tolist(), self.cells, strict=True))
        for window, page in self._pages.items():
            read_page(self._store, _key(window), page)

    def place(self, window: int) -> int:
        return int(np.searchsorted(self.windows, window))

    def page(self, window: int) -> Ints:
        """Any window's page. Only changes to those in `windows` are saved."""
        if window not in self._pages:
            self._pages[window] = np.zeros(self.cells.shape[1:], np.int64)
            read_page(self._store, _key(window), self._pages[window])
        page: Ints = self._pages[window]
        return page

    def save(self) -> None:
        for place in np.flatnonzero(self.written).tolist():
            self._store.put(_key(int(self.windows[place])), pack(self.cells[place].tobytes()))
        self.written[:] = False


def forget_pages(windows: Iterable[int], store: Store) -> None:
    for window in windows:
        store.delete(_key(window))


def _key(window: int) -> str:
    return f"readings/{window}"
