"""All that settles a window, kept so that a correction can settle it again."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from settlement.model.codec import pack, unpack
from settlement.model.handoffs import TRADE_FIGURES, Corrected, Dispatched, Known, Metered
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints

BOOKED = (
    "amount_micros",
    "alone_micros",
    "grid_import_wh",
    "grid_export_wh",
    "shared_in_wh",
    "shared_out_wh",
    "forecast_error_wh",
    "hours",
    "estimated_hours",
)
_BY_SLOT = ("consumed_wh", "produced_wh", "overlap_wh", "battery_wh", "alone_battery_wh")


@lru_cache(maxsize=1024)
def _layout(
    slots: int, members: int, tariffs: int, hours_ahead: int, trade_figures: int
) -> np.dtype[np.void]:
    """The stored form of a window. Changing it takes a new format version."""
    return np.dtype(
        [
            ("windows", "<i8"),
            *((name, "<i8", (slots, members)) for name in (*_BY_SLOT, "forecast_wh")),
            *((name, "<i8", (members,)) for name in ("coalition", "opening_mwh", "closing_mwh")),
            *((name, "<i8", (slots, tariffs)) for name in ("import_price", "export_price")),
            ("stored_price", "<f8"),
            ("later_wh", "<i8", (hours_ahead, members)),
            ("later_price", "<i8", (hours_ahead, 2, tariffs)),
            ("trades", "<i8", (slots, trade_figures, members)),
            ("issued", "<i8", (members,)),  # how many revisions each member has had
            ("booked", "<i8", (len(BOOKED), members)),  # as in the last of them
            ("plannable", "?"),
            ("estimated", "?", (slots, members)),
            ("stale", "?", (members,)),  # readings have changed since
        ]
    )


def _layout_of(terms: Terms) -> np.dtype[np.void]:
    sizes = terms.clock.slots_per_window, len(terms.members), len(terms.tariffs)
    return _layout(
        *sizes, terms.config.dispatch.hours_ahead, len(TRADE_FIGURES) * bool(terms.config.vpp)
    )


@dataclass(frozen=True)
class Sheet:
    """Windows under one set of terms and in one period, a row each."""

    terms: Terms
    rows: NDArray[np.void]

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A contiguous copy, as kernels take it."""
        return self.rows[name].copy()

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, rows: slice) -> "Sheet":
        """Changes to the part are changes to the whole."""
        return Sheet(self.terms, self.rows[rows])

    @property
    def known(self) -> Known:
        return Known(**{name: self[name] for name in Known.model_fields})

    def save(self, store: Store) -> None:
        head = self.terms.key.encode() + b"\n"
        for number, window in enumerate(self.rows["windows"].tolist()):
            store.put(_key(window), pack(head + self.rows[number].tobytes()))


def _key(window: int) -> str:
    return f"window/{window}"


def has_window(window: int, store: Store) -> bool:
    return store.get(_key(window)) is not None


def load_sheet(windows: Ints, store: Store) -> Sheet:
    pages = []
    for window in windows.tolist():
        stored = store.get(_key(window))
        assert stored is not None, f"window {window} was never dispatched"
        key, _, page = unpack(stored).partition(b"\n")
        pages.append(page)
    terms = terms_of(key.decode(), store)
    return Sheet(terms, np.frombuffer(bytearray().join(pages), _layout_of(terms)))


def forget_windows(windows: range, store: Store) -> None:
    for window in windows:
        store.delete(_key(window))


def blank_sheet(terms: Terms, windows: int) -> Sheet:
    return Sheet(terms, np.zeros(windows, _layout_of(terms)))


def dispatched_sheet(event: Dispatched, store: Store, *, continues: bool) -> Sheet:
    """`continues` says that earlier slots of the first window are stored."""
    terms = terms_of(event.terms, store)
    rows = blank_sheet(terms, len(event.windows)).rows
    for name, value in event:
        if isinstance(value, np.ndarray):
            rows[name] = value
    rows["stale"] = True
    if continues:
        earlier = load_sheet(event.windows[:1], store).rows[0]
        for name in (*_BY_SLOT, "trades", "estimated"):
            rows[name][0] += earlier[name]
        for name in ("opening_mwh", "issued", "booked"):
            rows[name][0] = earlier[name]
    return Sheet(terms, rows)


def corrected_sheet(event: Corrected, store: Store) -> Sheet:
    """Only the readings change: coalitions, battery flows and prices stay as they happened."""
    sheet = load_sheet(event.windows, store)
    for name, value in event.fields_for(Metered).items():
        sheet.rows["stale"] |= (sheet.rows[name] != value).any(axis=1)
        sheet.rows[name] = value
    return sheet
