"""Where each member's energy went in an hour, and the cash that the coalition owes for it."""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Market, new_scratch, shared_wh
from settlement.numerics.arrays import Floats, Ints, usual_kernel
from settlement.numerics.rounding import round_together


class MemberEnergy(NamedTuple):
    """The energy through the members' meters and batteries, as [hour, interval, member]."""

    net_wh: Ints
    overlap_wh: Ints
    battery_wh: Ints  # into a simulated battery
    device_wh: Ints | int  # into a real battery; already included in `net_wh`
    alone_battery_wh: Ints  # the flow if standalone; for a real battery, less `device_wh`
    opening_mwh: Ints  # [hour, member]
    closing_mwh: Ints


class Flows(NamedTuple):
    """Each member's grid and shared energy, grid cost and sharing fee, as [hour, member]."""

    grid_import_wh: Ints
    grid_export_wh: Ints
    shared_in_wh: Ints
    shared_out_wh: Ints
    grid_micros: Ints
    fee_micros: Ints


def retail_micros(import_wh: Ints, export_wh: Ints, market: Market) -> Floats:
    """Return each member's retail cost by hour, for energy as [hour, interval, member]."""
    buys, sells = market.import_price.astype(np.float64), market.export_price.astype(np.float64)
    if buys.shape[2] > 1:
        buys, sells = buys.take(market.tariff, axis=2), sells.take(market.tariff, axis=2)
    cost = import_wh * buys
    cost -= export_wh * sells
    micros: Floats = cost.sum(axis=1) / WH_PER_KWH
    return micros


def flows_of(groups: Groups, imported: Ints, exported: Ints, shared: Ints, market: Market) -> Flows:
    shared_in, shared_out = np.maximum(shared, 0).sum(axis=1), np.maximum(-shared, 0).sum(axis=1)
    # With another memory layout, numba would compile `_round_cash` a second time.
    retail = np.ascontiguousarray(retail_micros(imported, exported, market))
    grid, fee = _round_cash(groups, retail, shared_in * market.fee / WH_PER_KWH)
    return Flows(imported.sum(axis=1), exported.sum(axis=1), shared_in, shared_out, grid, fee)


@usual_kernel
def shared_energy(groups: Groups, position_wh: Ints, market: Market) -> Ints:
    """Return the Wh that each member receives from partners, as [hour, interval, member]."""
    shared = np.zeros_like(position_wh)
    scratch = new_scratch(market)
    for number in range(len(groups.hour)):
        hour = groups.hour[number]
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        for interval in range(position_wh.shape[1]):
            has_need = has_surplus = False
            for member in group:
                scratch.position_wh[member] = position_wh[hour, interval, member]
                has_need |= scratch.position_wh[member] > 0
                has_surplus |= scratch.position_wh[member] < 0
            if has_need and has_surplus:
                received = shared_wh(group, market, hour, interval, scratch)
                for entry in range(len(group)):
                    shared[hour, interval, group[entry]] = received[entry]
    return shared


@usual_kernel
def _round_cash(groups: Groups, grid: Floats, fee: Floats) -> tuple[Ints, Ints]:
    """Round each coalition's cash once, so that it does not depend on who got an odd Wh."""
    whole_grid, whole_fee = np.zeros(grid.shape, np.int64), np.zeros(grid.shape, np.int64)
    for number in range(len(groups.hour)):
        hour = groups.hour[number]
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        parts = np.empty(2 * len(group))
        for entry in range(len(group)):
            parts[2 * entry] = grid[hour, group[entry]]
            parts[2 * entry + 1] = fee[hour, group[entry]]
        whole = round_together(parts)
        for entry in range(len(group)):
            whole_grid[hour, group[entry]] = whole[2 * entry]
            whole_fee[hour, group[entry]] = whole[2 * entry + 1]
    return whole_grid, whole_fee
