"""A delivery as the input of the offline optimum."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from settlement.billing.hours.allocation import key_allocation, largest_parts
from settlement.billing.hours.allotted import meter_worth
from settlement.billing.hours.billable import BillableHours, blank_billable
from settlement.billing.months.peaks import has_peak_price, peak_window
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import CONTROLLERS
from settlement.model.handoffs import Closed
from settlement.model.terms import MICROS, Terms
from settlement.numerics.rounding import nearest
from settlement.planning.optimum import BatteryLimits, Homes, KeyTerms, PeakCharges
from settlement.planning.study import varied
from settlement.sharing.worth import agreed
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.studies.history import IntakeBlocks

_Value = TypeVar("_Value")
AGREED_KEY = "the operator's figures cannot be worked out, so `sharing.agreed_key` stands in"


@dataclass(frozen=True)
class HomesHistory:
    homes: Homes
    warnings: list[str]
    taken: IntakeBlocks

    def varied(self, name: str, value: float) -> Homes:
        """Return the homes with one price replaced, or with the existing batteries resized."""
        homes = varied(self.homes, name, value)
        return _with_key(homes, self.taken) if homes.key else homes


def read_homes(delivery: Delivery) -> HomesHistory:
    return homes_of(IntakeBlocks.of(delivery), delivery)


def homes_of(taken: IntakeBlocks, delivery: Delivery) -> HomesHistory:
    ids = sorted({member for terms in taken.terms.values() for member in terms.ids})
    row = {member: number for number, member in enumerate(ids)}
    energy, prices = np.zeros((2, 2, len(ids), len(taken.intervals)))
    absent = np.zeros((len(ids), len(taken.intervals)), np.bool_)
    rebate = np.zeros(len(taken.intervals))
    for block, closed, at, terms in taken:
        cells = np.array([row[member] for member in terms.ids])[:, None], at
        energy[0][cells], energy[1][cells] = block.net_wh[closed].T, block.overlap_wh[closed].T
        if isinstance(block, Closed):
            absent[:, at], absent[cells] = True, False
            for side, price in enumerate((block.import_price, block.export_price)):
                prices[side][cells] = price[closed][:, terms.tariff].T
            given = terms.config.sharing.network_rebate
            rebate[at] = agreed(given, terms, block.agreed, closed.shape)[closed] / MICROS

    def constant(what: str, values: set[_Value]) -> _Value:
        if len(values) > 1:
            raise InputError(
                f"{delivery.config_path}: {what} changes within the readings, and the optimum "
                "takes only one; give it the readings before the change, or after"
            )
        return values.pop()

    places = [
        [(terms, terms.ids.index(m)) for terms in taken.terms.values() if m in terms.ids]
        for m in ids
    ]
    batteries, areas = [], []
    for member, held, away in zip(ids, places, map(np.any, absent), strict=True):
        owned = {_storage(terms, place) for terms, place in held} | ({None} if away else set())
        batteries.append(constant(f"the battery of {member!r}", owned))
        areas.append(
            constant(f"the area of {member!r}", {t.members[p].area or "" for t, p in held})
        )
    fee, loss = constant("the sharing fee or the loss", set(map(_charges, taken.terms.values())))
    tariffs: dict[bytes, int] = {}  # each distinct history of prices, and a member that has it
    having = [tariffs.setdefault(prices[:, n].tobytes(), n) for n in range(len(ids))]
    first, tariff = np.unique(having, return_inverse=True)
    homes = Homes(
        ids,
        need=energy[0] / 1000,
        overlap=energy[1] / 1000,
        prices=prices[:, first].swapaxes(0, 1) / MICROS,
        tariff=tariff,
        area=np.unique(areas, return_inverse=True)[1] * bool(loss),
        batteries=batteries,
        fee=fee,
        crossing=1 - 2 * loss,
        peaks=_peak_charges(taken, row) if any(map(has_peak_price, taken.terms.values())) else None,
        rebate=rebate,
    )
    schemes = [terms.config.sharing for terms in taken.terms.values()]
    if constant("the allocation", {sharing.by_meter for sharing in schemes}):
        homes = _with_key(homes, taken)
    stands_in = [AGREED_KEY] * any(sharing.allocation == "operator" for sharing in schemes)
    return HomesHistory(homes, taken.warnings + stands_in, taken)


def _with_key(homes: Homes, taken: IntakeBlocks) -> Homes:
    """Add what billing makes of the readings under the legal key, at the homes' prices."""
    row = {member: number for number, member in enumerate(homes.ids)}
    saving, figures = 0.0, np.zeros((4, *homes.need.shape))
    for block, closed, at, terms in taken:
        if not isinstance(block, Closed) or not terms.meters:
            continue
        billable, rows = _billable(block, taken), np.array([row[member] for member in terms.ids])
        on_tariff = rows[np.unique(terms.tariff, return_index=True)[1]]
        for side, name in enumerate(("import_price", "export_price")):
            prices = homes.prices[homes.tariff[on_tariff][:, None], side, at]
            billable.rows[name][closed] = nearest(prices.T * MICROS)
        flows, fee = key_allocation(billable), float(round(homes.fee * MICROS))
        received, supplied = (micros[closed] / MICROS for micros in meter_worth(billable, fee))
        saving += float(np.sum(flows.received[closed] * received)) / 1000
        saving += float(np.sum(flows.supplied[closed] * supplied)) / 1000
        participation = np.array([[meter.participation for meter, _ in terms.meters]])
        holders, first = np.unique(terms.holder, return_index=True)
        for figure, by_meter in zip(figures, (received, supplied, participation), strict=False):
            figure[rows[holders, None], at] = np.maximum.reduceat(by_meter, first, axis=1).T
        figures[3][rows[:, None], at] = largest_parts(billable)[closed.ravel()].T
    return replace(homes, key=KeyTerms(saving, *figures))


def _billable(block: Closed, taken: IntakeBlocks) -> BillableHours:
    """Return a block's hours with all that a key needs but retail prices, as last corrected."""
    billable = blank_billable(taken.terms[block.terms], len(block.hours))
    rows = billable.rows
    rows["hours"], rows["meter_flows"] = block.hours, block.meter_flows
    if block.agreed.size:
        rows["agreed"] = block.agreed
    for later in taken.blocks:
        if not isinstance(later, Closed) and later.terms == block.terms:
            _, own, theirs = np.intersect1d(block.hours, later.hours, return_indices=True)
            rows["meter_flows"][own] = later.meter_flows[theirs]
    return billable


def _peak_charges(taken: IntakeBlocks, row: dict[str, int]) -> PeakCharges:
    month, months = np.zeros_like(taken.intervals), dict[str, int]()
    for block, _, at, terms in taken:
        month[at] = months.setdefault(terms.clock.month_of(int(block.hours[0])), len(months))
    price, floor = np.zeros((2, len(row), len(months)))
    for block, _, at, terms in taken:
        name, per_hour = terms.clock.month_of(int(block.hours[0])), terms.clock.intervals_per_hour
        part = len(at) / len(terms.clock.month_hours(name)) * isinstance(block, Closed)
        for member, number in zip(terms.members, terms.tariff, strict=True):
            tariff, cell = terms.tariffs[number], (row[member.id], months[name])
            price[cell] += tariff.peak_price * part * bool(member.all_meters)
            floor[cell] = tariff.peak_floor_kw / per_hour
    halves, together = peak_window(terms.clock.interval_minutes, terms.rules)
    parts = (taken.intervals[:, None] * halves + np.arange(halves)).ravel()
    windows, window = np.unique(parts // together, return_inverse=True)
    intervals = np.zeros((together, len(windows)), np.int64)
    weights, cells = np.zeros(intervals.shape), (parts % together, window)
    intervals[cells], weights[cells] = np.arange(len(parts)) // halves, 1 / together
    return PeakCharges(month[intervals.max(axis=0)], price, floor, intervals, weights)


def _storage(terms: Terms, place: int) -> BatteryLimits | None:
    """Return a member's simulated battery, or None. A metered one is already in the readings."""
    fleet = fleet_of(terms).simulated()
    if not fleet.power_wh[place]:
        return None
    sizes = fleet.capacity_mwh / MICROS, fleet.reserve_mwh / MICROS, fleet.power_wh / 1000
    parts = *sizes, fleet.charge_efficiency, fleet.discharge_efficiency
    return BatteryLimits(*(float(part[place]) for part in parts))


def _charges(terms: Terms) -> tuple[float, float]:
    config = terms.config
    if config.sharing.by_meter:
        return config.tariff.sharing_fee, 0.0
    if CONTROLLERS[config.dispatch.controller].one_meter:
        return 0.0, 0.0
    return config.tariff.sharing_fee, config.formation.transformer_loss
