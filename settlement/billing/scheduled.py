"""Settle an alliance of plants: scheduled trades at their prices, and the rest at the grid's."""

import numpy as np

from settlement.billing.billable import BillableHours
from settlement.billing.flows import retail_micros
from settlement.billing.items import Items, by_member_only, member_items
from settlement.dispatch.controllers import market_of
from settlement.model.handoffs import TRADE_FIGURES
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import nearest


def scheduled_figures(billable: BillableHours) -> tuple[dict[str, Ints], Items]:
    """By the names of the billing record, each as [hour, member]."""
    market, overlap = market_of(billable.terms, billable.known), billable["overlap_wh"]
    agreed = dict(zip(TRADE_FIGURES, np.moveaxis(billable["trades"], 2, 0), strict=True))
    net = billable["consumed_wh"] - billable["produced_wh"]

    def with_the_grid(need_wh: Ints) -> tuple[Ints, Ints, Ints]:
        bought, sold = np.maximum(need_wh, 0) + overlap, np.maximum(-need_wh, 0) + overlap
        return bought.sum(axis=1), sold.sum(axis=1), nearest(retail_micros(bought, sold, market))

    left = net - agreed["shared_in_wh"] + agreed["shared_out_wh"]
    bought, sold, grid = with_the_grid(left)
    hourly = {name: values.sum(axis=1) for name, values in agreed.items()}
    assert not hourly["transfer_micros"].sum(axis=1).any()
    # Alone, the plant would have strayed from its own schedule by as much as it did from this one.
    alone = with_the_grid(net + agreed["alone_more_wh"])[2] + hourly["alone_more_micros"]
    figures = hourly | {
        "grid_import_wh": bought,
        "grid_export_wh": sold,
        "grid_micros": grid,
        "amount_micros": grid + hourly["fee_micros"] + hourly["transfer_micros"],
        "alone_micros": alone,
        "solo_micros": alone,
        "stored_micros": np.zeros_like(grid),
        "error_micros": np.zeros_like(grid),
    }
    revenue = retail_micros(0 * left, np.maximum(-left, 0) + overlap, market)
    return figures, by_member_only(member_items(figures, revenue, 0 * grid))
