"""Compare the grid operator's allocation with the agreed key, by meter and day."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from settlement.billing.hours.allocation import flow, key_allocation
from settlement.billing.hours.allotted import meter_prices
from settlement.billing.hours.billable import BillableHours, load_hours
from settlement.billing.state import SettlementState
from settlement.dispatch.controllers import market_of
from settlement.model.codec import load
from settlement.model.store import Store
from settlement.model.terms import terms_of
from settlement.numerics.rounding import nearest
from settlement.splitting.pricing import energy_value_micros


class MeterDay(NamedTuple):
    day: date
    meter: str
    member: str
    side: str  # received or supplied
    operator_wh: int
    key_wh: int
    micros: int  # how much more the member owes than under the key
    missing_hours: int

    @property
    def difference_wh(self) -> int:
        return self.operator_wh - self.key_wh


def meter_days(settlement: Store, period: str | None) -> list[MeterDay]:
    """Compare each meter's days, in order, over the hours under `operator` still correctable."""
    if (books := load(SettlementState, settlement, "books")) is None:
        return []
    sums = defaultdict[tuple[date, str, str, str], np.ndarray](lambda: np.zeros(4, np.int64))
    for name in sorted(books.months):
        hours = terms_of(books.terms, settlement).clock.month_hours(name)
        for run in load_hours(hours if period in (None, name) else (), settlement):
            if run.terms.config.sharing.allocation == "operator":
                for key, figures in _compared(run):
                    sums[key] += figures
    return [MeterDay(*key, *figures.tolist()) for key, figures in sorted(sums.items())]


def _compared(run: BillableHours) -> Iterator[tuple[tuple[date, str, str, str], np.ndarray]]:
    terms, by_key = run.terms, key_allocation(run)
    buying, selling = meter_prices(run, market_of(terms, run.known))
    missing = flow(run, "lacking").max(axis=1)
    clock, rows_by_day = terms.clock, defaultdict(list)
    for row, hour in enumerate(run["hours"].tolist()):
        rows_by_day[clock.local(clock.hour_start(hour)).date()].append(row)
    for side, stated, due, price in (
        ("received", flow(run, "shared_in_wh"), by_key.received, buying),
        ("supplied", flow(run, "shared_out_wh"), by_key.supplied, -selling),
    ):
        micros = nearest(energy_value_micros(stated - due, price))
        hourly = np.stack([stated.sum(axis=1), due.sum(axis=1), micros, missing], axis=2)
        for day, rows in rows_by_day.items():
            for (meter, place), figures in zip(terms.meters, hourly[rows].sum(axis=0), strict=True):
                if figures[:2].any():
                    yield (day, meter.id, terms.ids[place], side), figures
