"""Store all inputs of an hour's bills, so that a correction can settle the hour again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from settlement.billing.hours.bands import band_columns
from settlement.billing.hours.items import METER_ITEMS, Items, member_items_of
from settlement.dispatch.devices import has_devices
from settlement.model.codec import put_pages, unpack
from settlement.model.formats import FormatRules
from settlement.model.handoffs import (
    METER_FLOWS,
    PLAN_FIGURES,
    TRADE_FIGURES,
    Corrected,
    DevicesCorrected,
    Dispatched,
    Metered,
    PricesAndForecasts,
)
from settlement.model.outputs import BOOKED
from settlement.model.sections.tariff import AgreedPrice
from settlement.model.store import PeriodKeys, Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Floats
from settlement.sharing.worth import agreed
from settlement.splitting.flows import MemberEnergy

# `overlap_wh` is both imported and exported; `unseen` is 1 where a battery's flow is unknown.
_BY_INTERVAL = ("consumed_wh", "produced_wh", "overlap_wh", "battery_wh", "alone_battery_wh")
_ALSO_BY_INTERVAL = ("trades", "plan", "estimated", "meter_flows", "device_wh", "unseen")


_ITEMS = ("member_items", "meter_items", "band_items")
_OUTCOME = ("issued", "booked", *_ITEMS, "itemised")
BILLABLE_HOURS = PeriodKeys("window")


@lru_cache(maxsize=1024)
def _layout_of(terms: Terms, itemised: bool = True) -> np.dtype[np.void]:
    """Return the dtype of a stored hour. Changing it requires a new format version."""
    config, intervals = terms.config, terms.clock.intervals_per_hour
    members, tariffs, ahead = len(terms.members), len(terms.tariffs), config.dispatch.hours_ahead
    meters = len(terms.meters) * config.sharing.by_meter
    devices = members * has_devices(terms)
    fields: list[Any] = [
        ("hours", "<i8"),
        *((name, "<i8", (intervals, members)) for name in (*_BY_INTERVAL, "forecast_wh")),
        *((name, "<i8", (members,)) for name in ("coalition", "opening_mwh", "closing_mwh")),
        *((name, "<i8", (intervals, tariffs)) for name in ("import_price", "export_price")),
        ("stored_price", "<f8"),  # the value of a kWh that is left in a battery
        ("later_wh", "<i8", (ahead, members)),  # the forecast of the hours ahead
        ("later_price", "<i8", (ahead, 2, tariffs)),
        ("trades", "<i8", (intervals, len(TRADE_FIGURES) * bool(config.vpp), members)),
        ("issued", "<i8", (members,)),  # how many revisions each member has had
        ("booked", "<i8", (len(BOOKED), members)),  # the figures of each member's latest revision
        ("plannable", "?"),
        ("estimated", "?", (intervals, members)),
        ("stale", "?", (members,)),  # readings have changed since that revision
    ]
    added: list[Any] = [
        ("agreed", "<i8", (intervals, len(terms.varying))),  # the agreed prices that vary in time
        ("meter_flows", "<i8", (intervals, len(METER_FLOWS), meters)),
        *((name, "<i8", (intervals, devices)) for name in ("device_wh", "unseen")),
        ("plan", "<i8", (intervals, len(PLAN_FIGURES) * bool(config.vpp), members)),
        ("member_items", "<i8", (len(member_items_of(terms)), members)),  # as they were booked
        ("meter_items", "<i8", (len(METER_ITEMS) + len(config.sharing.incomes), meters)),
        ("itemised", "?"),
        ("band_items", "<i8", (sum(len(one.places) for one in band_columns(terms)),)),
    ]
    return np.dtype(fields + added * itemised)


def _head_of(terms: Terms) -> bytes:
    """Return what goes before a stored hour, so that its layout can be found again."""
    return terms.key.encode() + b"\n"


@lru_cache(maxsize=1024)
def _padded_layout_of(terms: Terms) -> np.dtype[np.void]:
    """Return the dtype of an hour in memory, with its head, so that storing it needs no copy."""
    layout, head = _layout_of(terms), len(_head_of(terms))
    fields: list[Any] = [(name, layout[name]) for name in layout.names or ()]
    # NumPy is slow on rows that are not aligned.
    before, after = head + -head % 8, -layout.itemsize % 8
    return np.dtype([("head", "u1", (before,)), *fields, ("padding", "u1", (after,))])


@dataclass(frozen=True)
class BillableHours:
    """The inputs and booked results of hours under one set of terms in one month, a row each."""

    terms: Terms
    rows: NDArray[np.void]

    def __getitem__(self, name: str) -> NDArray[Any]:
        """Return a contiguous copy of a field, as kernels require."""
        return self.rows[name].copy()

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, rows: slice) -> "BillableHours":
        """Return a view of some rows, so that changes to it also change these hours."""
        return BillableHours(self.terms, self.rows[rows])

    @property
    def known(self) -> PricesAndForecasts:
        return PricesAndForecasts(**{name: self[name] for name in PricesAndForecasts.model_fields})

    def settles_as(self, other: "BillableHours") -> bool:
        """Tell whether `other` has the same hours, terms and inputs."""
        inputs = set(self.rows.dtype.names or ()) - {*_OUTCOME, "stale", "head"}
        return self.terms.key == other.terms.key and all(
            np.array_equal(self.rows[name], other.rows[name]) for name in inputs
        )

    def agreed(self, price: AgreedPrice) -> Floats:
        """Return an agreed price or share in millionths, as [hour, interval]."""
        return agreed(price, self.terms, self.rows["agreed"], self.rows["import_price"].shape[:2])

    @property
    def energy(self) -> MemberEnergy:
        return MemberEnergy(
            net_wh=self["consumed_wh"] - self["produced_wh"],
            overlap_wh=self["overlap_wh"],
            battery_wh=self["battery_wh"],
            device_wh=self["device_wh"] if self.rows["device_wh"].size else 0,
            alone_battery_wh=self["alone_battery_wh"],
            opening_mwh=self["opening_mwh"],
            closing_mwh=self["closing_mwh"],
        )

    @property
    def items(self) -> Items:
        """The booked items, summed over all these hours."""
        return Items(*(self.rows[name].sum(axis=0) for name in _ITEMS))

    def book_items(self, items: Items) -> Items:
        """Record `items` as booked, and return the change from the items booked before."""
        before = self.items
        self.rows["member_items"], self.rows["meter_items"], self.rows["band_items"] = items
        return Items(*(now - was for now, was in zip(self.items, before, strict=True)))

    def save(self, store: Store, rules: FormatRules) -> None:
        """Store the hours, which must not be changed afterwards."""
        head, end = _head_of(self.terms), self.rows["head"].shape[1]
        first, size = end - len(head), _layout_of(self.terms, rules.itemises).itemsize
        self.rows["head"][:, first:] = np.frombuffer(head, np.uint8)
        keys = [BILLABLE_HOURS.at(hour) for hour in self.rows["hours"].tolist()]
        put_pages(store, keys, self.rows[:, None].view(np.uint8)[:, first : end + size])


def load_hours(hours: Iterable[int], store: Store) -> Iterator[BillableHours]:
    """Load those of the hours that are stored, in runs that have the same terms."""
    stored = (store.get(BILLABLE_HOURS.at(hour)) for hour in hours)
    pages = (unpack(value).partition(b"\n") for value in stored if value is not None)
    for key, run in groupby(pages, lambda page: page[0]):
        layout = _padded_layout_of(terms := terms_of(key.decode(), store))
        # Format 1's rows end before the fields that were added, so they are not `itemised`.
        head = bytes(layout["head"].itemsize)
        joined = bytearray().join((head + page[2]).ljust(layout.itemsize, b"\0") for page in run)
        yield BillableHours(terms, np.frombuffer(joined, layout))


def blank_billable(terms: Terms, hours: int) -> BillableHours:
    return BillableHours(terms, np.zeros(hours, _padded_layout_of(terms)))


def dispatched_billable(
    event: Dispatched, terms: Terms, earlier: BillableHours | None
) -> BillableHours:
    """Build billable hours from dispatch. `earlier` has the first hour's earlier intervals."""
    rows = blank_billable(terms, len(event.hours)).rows
    trades, plan = np.split(event.trades, [len(TRADE_FIGURES)], axis=2)
    for name, value in (dict(event) | {"trades": trades, "plan": plan}).items():
        if isinstance(value, np.ndarray) and value.size:
            rows[name] = value
    rows["stale"] = rows["itemised"] = True
    if earlier is not None:
        for name in (*_BY_INTERVAL, *_ALSO_BY_INTERVAL):
            if earlier.rows[name].size:
                rows[name][0] += earlier.rows[name][0]
        for name in ("opening_mwh", *_OUTCOME):
            rows[name][0] = earlier.rows[name][0]
    return BillableHours(terms, rows)


def correct(billable: BillableHours, event: Corrected) -> None:
    """Apply corrected readings in place. Coalitions, simulated flows and prices do not change."""
    rows, stored = np.searchsorted(event.hours, billable.rows["hours"]), billable.rows
    for name, value in event.fields_for(Metered).items():
        if name != "meter_flows":
            stored["stale"] |= (stored[name] != value[rows]).any(axis=1)
            stored[name] = value[rows]
        elif value.size:
            stored["stale"] |= (stored[name] != value[rows]).any(axis=(1, 2, 3))[:, None]
            stored[name] = value[rows]


def correct_devices(billable: BillableHours, event: DevicesCorrected) -> None:
    """Apply what real batteries did to one hour, in place."""
    row, first = billable.rows[0], event.first_interval % billable.terms.clock.intervals_per_hour
    cells = slice(first, first + len(event.unseen)), event.members
    for name in ("device_wh", "alone_battery_wh", "unseen"):
        row["stale"][event.members] |= (row[name][cells] != getattr(event, name)).any(axis=0)
        row[name][cells] = getattr(event, name)
    row["stale"][event.members] |= row["closing_mwh"][event.members] != event.closing_mwh
    row["closing_mwh"][event.members] = event.closing_mwh
