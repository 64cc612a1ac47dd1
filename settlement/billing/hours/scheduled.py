"""Settle an alliance of plants: scheduled trades at their prices, and the rest at the grid's.

Only what the meters show is shared. A plant that delivers or takes less than was scheduled
compensates its partners, so that they end up as if the trade had been fulfilled.
"""

from typing import NamedTuple

import numpy as np

from settlement.billing.hours.billable import BillableHours
from settlement.billing.hours.items import MEMBER_ITEMS, Settled, by_member_only, member_items
from settlement.dispatch.controllers import market_of
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.model.handoffs import TRADE_FIGURES
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.numerics.rounding import apportion, nearest, pro_rata
from settlement.splitting.flows import retail_micros


class _Exchanged(NamedTuple):
    """Energy received and supplied, in Wh as [hour, interval, member] like most arrays here."""

    received: Ints
    supplied: Ints

    def residual(self, net_wh: Ints) -> Ints:
        return net_wh - self.received + self.supplied


def settle_scheduled(billable: BillableHours) -> Settled:
    """Work out the plants' billing figures and their items."""
    market, overlap = market_of(billable.terms, billable.known), billable["overlap_wh"]
    agreed = dict(zip(TRADE_FIGURES, np.moveaxis(billable["trades"], 2, 0), strict=True))
    planned_wh, planned = np.moveaxis(billable["plan"], 2, 0)
    net = billable["consumed_wh"] - billable["produced_wh"]

    def with_the_grid(need_wh: Ints) -> tuple[Ints, Ints, Ints]:
        bought, sold = np.maximum(need_wh, 0) + overlap, np.maximum(-need_wh, 0) + overlap
        return bought.sum(axis=1), sold.sum(axis=1), nearest(retail_micros(bought, sold, market))

    due = _Exchanged(agreed["shared_in_wh"], agreed["shared_out_wh"])
    feasible = _capped_by_meters(due, net, planned > 0)
    shared = _matched(feasible)
    bought, sold, grid = with_the_grid(left := shared.residual(net))
    hourly = {name: values.sum(axis=1) for name, values in agreed.items()}
    transfer = hourly["transfer_micros"] + _compensation(due, feasible, shared, net, market)
    assert not transfer.sum(axis=1).any()
    followed = _followed(agreed["alone_more_wh"], (net - planned_wh) * planned)
    alone = with_the_grid(net + nearest(followed * agreed["alone_more_wh"]))[2]
    alone += nearest(followed * agreed["alone_more_micros"]).sum(axis=1)
    part_shared = np.divide(sum(shared), sum(due), out=np.ones(net.shape), where=sum(due) > 0)
    for_energy = nearest(part_shared * agreed["transfer_micros"]).sum(axis=1)
    figures = hourly | {
        "shared_in_wh": shared.received.sum(axis=1),
        "shared_out_wh": shared.supplied.sum(axis=1),
        "grid_import_wh": bought,
        "grid_export_wh": sold,
        "grid_micros": grid,
        "transfer_micros": transfer,
        "amount_micros": grid + hourly["fee_micros"] + transfer,
        "alone_micros": alone,
        "solo_micros": alone,
        "stored_micros": np.zeros_like(grid),
        "error_micros": np.zeros_like(grid),
    }
    revenue = retail_micros(0 * left, np.maximum(-left, 0) + overlap, market)
    items = member_items(figures | {"transfer_micros": for_energy}, revenue, 0 * grid)
    items[:, MEMBER_ITEMS.index("deviation")] = transfer - for_energy
    return Settled(figures, ["schedule"], np.zeros_like(grid), by_member_only(items))


def _capped_by_meters(due: _Exchanged, net_wh: Ints, planned: Bools) -> _Exchanged:
    """Cap scheduled trades at the metered flows. Format 1's schedules count as fulfilled."""
    sides = zip(due, (net_wh, -net_wh), strict=True)
    return _Exchanged(*(np.where(planned, np.minimum(wh, flow.clip(0)), wh) for wh, flow in sides))


def _matched(feasible: _Exchanged) -> _Exchanged:
    """Cut the larger of supply and demand down to the smaller, pro rata."""
    shared = _Exchanged(*(side.copy() for side in feasible))
    most = np.sum(feasible, axis=3).min(axis=0)
    for side in shared:
        for hour, interval in np.argwhere(side.sum(axis=2) > most).tolist():
            side[hour, interval] = pro_rata(side[hour, interval], int(most[hour, interval]))
    return shared


def _compensation(
    due: _Exchanged, feasible: _Exchanged, shared: _Exchanged, net_wh: Ints, market: Market
) -> Ints:
    """Return what each plant pays in compensation for unfulfilled trades, as [hour, member].

    Where a seller and a buyer both fail, they settle that much at the middle of the grid's prices.
    """
    buy = market.import_price[..., market.tariff] / WH_PER_KWH
    sell = market.export_price[..., market.tariff] / WH_PER_KWH
    actual, entitled = (
        wh * np.where(wh > 0, buy, sell)
        for wh in (shared.residual(net_wh), feasible.residual(net_wh))
    )
    untaken, undelivered = np.subtract(due, feasible)
    paid = (undelivered - untaken) * (buy + sell).mean(axis=2, keepdims=True) / 2 - (
        actual - entitled
    )
    sellers_failed = undelivered.sum(axis=2, keepdims=True) >= untaken.sum(axis=2, keepdims=True)
    failed = np.where(sellers_failed, undelivered, untaken)
    paid -= paid.sum(axis=2, keepdims=True) * failed / failed.sum(axis=2, keepdims=True).clip(1)
    return np.array([apportion(hour, 0) for hour in paid.sum(axis=1)])


def _followed(alone_more_wh: Ints, deviation_wh: Ints) -> Floats:
    """Return the fraction, from 0 to 1, of its scheduled change that each plant carried out.

    The change is from its stand-alone schedule. A deviation towards that schedule counts as not
    making the change. Any other deviation is assumed to have happened alone as well.
    """
    undone = np.divide(
        deviation_wh, alone_more_wh, out=np.zeros(deviation_wh.shape), where=alone_more_wh != 0
    )
    followed: Floats = 1 - undone.clip(0, 1)
    return followed
