"""All that settles an hour, kept so that a correction can settle it again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from settlement.model.codec import pack, unpack
from settlement.model.handoffs import (
    TRADE_FIGURES,
    Corrected,
    Dispatched,
    Metered,
    PricesAndForecasts,
)
from settlement.model.outputs import BOOKED
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints

_BY_INTERVAL = ("consumed_wh", "produced_wh", "overlap_wh", "battery_wh", "alone_battery_wh")


@lru_cache(maxsize=1024)
def _layout(
    intervals: int, members: int, tariffs: int, hours_ahead: int, trade_figures: int
) -> np.dtype[np.void]:
    """The stored form of an hour. Changing it takes a new format version."""
    return np.dtype(
        [
            ("hours", "<i8"),
            *((name, "<i8", (intervals, members)) for name in (*_BY_INTERVAL, "forecast_wh")),
            *((name, "<i8", (members,)) for name in ("coalition", "opening_mwh", "closing_mwh")),
            *((name, "<i8", (intervals, tariffs)) for name in ("import_price", "export_price")),
            ("stored_price", "<f8"),
            ("later_wh", "<i8", (hours_ahead, members)),
            ("later_price", "<i8", (hours_ahead, 2, tariffs)),
            ("trades", "<i8", (intervals, trade_figures, members)),
            ("issued", "<i8", (members,)),  # how many revisions each member has had
            ("booked", "<i8", (len(BOOKED), members)),  # as in the last of them
            ("plannable", "?"),
            ("estimated", "?", (intervals, members)),
            ("stale", "?", (members,)),  # readings have changed since
        ]
    )


def _layout_of(terms: Terms) -> np.dtype[np.void]:
    sizes = terms.clock.intervals_per_hour, len(terms.members), len(terms.tariffs)
    return _layout(
        *sizes, terms.config.dispatch.hours_ahead, len(TRADE_FIGURES) * bool(terms.config.vpp)
    )


@dataclass(frozen=True)
class BillableHours:
    """Hours under one set of terms and in one month, a row each."""

    terms: Terms
    rows: NDArray[np.void]

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A contiguous copy, as kernels take it."""
        return self.rows[name].copy()

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, rows: slice) -> "BillableHours":
        """Changes to the part are changes to the whole."""
        return BillableHours(self.terms, self.rows[rows])

    @property
    def known(self) -> PricesAndForecasts:
        return PricesAndForecasts(**{name: self[name] for name in PricesAndForecasts.model_fields})

    def settles_as(self, other: "BillableHours") -> bool:
        """Whether the two have the same hours, terms and inputs."""
        inputs = set(self.rows.dtype.names or ()) - {"issued", "booked", "stale"}
        return self.terms.key == other.terms.key and all(
            np.array_equal(self.rows[name], other.rows[name]) for name in inputs
        )

    def save(self, store: Store) -> None:
        head = self.terms.key.encode() + b"\n"
        for number, hour in enumerate(self.rows["hours"].tolist()):
            store.put(_key(hour), pack(head + self.rows[number].tobytes()))


def _key(hour: int) -> str:
    return f"window/{hour}"


def has_hour(hour: int, store: Store) -> bool:
    return store.get(_key(hour)) is not None


def stored_among(hours: Iterable[int], store: Store) -> Iterator[BillableHours]:
    """Those that are stored, in runs that have the same terms."""
    stored = (store.get(_key(hour)) for hour in hours)
    pages = (unpack(value).partition(b"\n") for value in stored if value is not None)
    for key, run in groupby(pages, lambda page: page[0]):
        terms, joined = terms_of(key.decode(), store), bytearray().join(page[2] for page in run)
        yield BillableHours(terms, np.frombuffer(joined, _layout_of(terms)))


def load_billable(hours: Ints, store: Store) -> BillableHours:
    """They have been dispatched under one set of terms."""
    [billable] = stored_among(hours.tolist(), store)
    assert len(billable) == len(hours)
    return billable


def forget_hours(hours: Iterable[int], store: Store) -> None:
    for hour in hours:
        store.delete(_key(hour))


def blank_billable(terms: Terms, hours: int) -> BillableHours:
    return BillableHours(terms, np.zeros(hours, _layout_of(terms)))


def dispatched_billable(event: Dispatched, store: Store, *, continues: bool) -> BillableHours:
    """`continues` says that earlier intervals of the first hour are stored."""
    terms = terms_of(event.terms, store)
    rows = blank_billable(terms, len(event.hours)).rows
    for name, value in event:
        if isinstance(value, np.ndarray):
            rows[name] = value
    rows["stale"] = True
    if continues:
        earlier = load_billable(event.hours[:1], store).rows[0]
        for name in (*_BY_INTERVAL, "trades", "estimated"):
            rows[name][0] += earlier[name]
        for name in ("opening_mwh", "issued", "booked"):
            rows[name][0] = earlier[name]
    return BillableHours(terms, rows)


def corrected_billable(event: Corrected, store: Store) -> Iterator[BillableHours]:
    """Only the readings change: coalitions, battery flows and prices stay as they happened."""
    for billable in stored_among(event.hours.tolist(), store):
        rows = np.searchsorted(event.hours, billable.rows["hours"])
        for name, value in event.fields_for(Metered).items():
            billable.rows["stale"] |= (billable.rows[name] != value[rows]).any(axis=1)
            billable.rows[name] = value[rows]
        yield billable
