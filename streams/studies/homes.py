"""A delivery as the input of the offline optimum."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from settlement.billing.months.peaks import has_peak_price
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import CONTROLLERS
from settlement.model.handoffs import Closed
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Ints
from settlement.planning.optimum import BatteryLimits, Homes, PeakCharges
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.studies.history import IntakeBlocks

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class HomesHistory:
    homes: Homes
    intervals: Ints
    warnings: list[str]


def read_homes(delivery: Delivery) -> HomesHistory:
    return homes_of(IntakeBlocks.of(delivery), delivery)


def homes_of(taken: IntakeBlocks, delivery: Delivery) -> HomesHistory:
    ids = sorted({member for terms in taken.terms.values() for member in terms.ids})
    row = {member: number for number, member in enumerate(ids)}
    energy, prices = np.zeros((2, 2, len(ids), len(taken.intervals)))
    absent = np.zeros((len(ids), len(taken.intervals)), np.bool_)
    for block, closed, at, terms in taken:
        cells = np.array([row[member] for member in terms.ids])[:, None], at
        energy[0][cells], energy[1][cells] = block.net_wh[closed].T, block.overlap_wh[closed].T
        if isinstance(block, Closed):
            absent[:, at], absent[cells] = True, False
            for side, price in enumerate((block.import_price, block.export_price)):
                prices[side][cells] = price[closed][:, terms.tariff].T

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
    )
    return HomesHistory(homes, taken.intervals, taken.warnings)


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
    return PeakCharges(month, price, floor)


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
    if CONTROLLERS[config.dispatch.controller].one_meter:
        return 0.0, 0.0
    return config.tariff.sharing_fee, config.formation.transformer_loss
