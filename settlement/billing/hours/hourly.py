"""Work out each member's amount for each hour: by schedule, by allocation, or by coalition."""

from dataclasses import dataclass

import numpy as np

from settlement.billing.hours.allotted import settle_allotted
from settlement.billing.hours.billable import BillableHours
from settlement.billing.hours.items import MEMBER_ITEMS, Items, by_member_only, member_items
from settlement.billing.hours.scheduled import scheduled_figures
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.model.outputs import BY_PRICE
from settlement.numerics.arrays import Floats, Ints, kernel
from settlement.numerics.rounding import apportion, nearest
from settlement.sharing.games import Games
from settlement.sharing.rules import PRICE
from settlement.splitting.agreement import sharing_terms_of
from settlement.splitting.flows import retail_micros
from settlement.splitting.hours import Exchange


@dataclass(frozen=True)
class Settled:
    """The figures, methods and items of settled hours. Figures and `method` are [hour, member]."""

    figures: dict[str, Ints]  # by the names of the billing record
    methods: list[str]
    method: Ints
    items: Items
    games: Games | None = None


def settle(billable: BillableHours) -> Settled:
    """Work out each member's amount and items for each hour, without issuing any bill."""
    settled = _settle(billable)
    if billable.rows["unseen"].size:
        settled.items.members[:, MEMBER_ITEMS.index("unseen")] = billable["unseen"].max(axis=1)
    return settled


def _settle(billable: BillableHours) -> Settled:
    config = billable.terms.config
    if config.vpp:
        figures, items = scheduled_figures(billable)
        method = np.zeros_like(billable["coalition"])
        return Settled(figures | _as_metered(billable), ["schedule"], method, items)
    if config.sharing.by_meter:
        figures, methods, method, items = settle_allotted(billable)
        return Settled(figures | _as_metered(billable), methods, method, items)
    return _settle_exchanged(billable)


def items_as_booked(billable: BillableHours) -> Items:
    """Rebuild the items of format 1's hours from their booked amounts, without solving games."""
    if billable.terms.config.vpp:
        return scheduled_figures(billable)[1]
    exchange, amount = exchange_of(billable), billable.rows["booked"][:, 0]
    return _items(exchange, _figures(exchange, amount))


def _as_metered(billable: BillableHours) -> dict[str, Ints]:
    consumed, produced, forecast, battery = (
        billable.rows[name].sum(axis=1)
        for name in ("consumed_wh", "produced_wh", "forecast_wh", "battery_wh")
    )
    return {
        "consumed_wh": consumed,
        "produced_wh": produced,
        "forecast_wh": forecast,
        "forecast_error_wh": np.abs(forecast - consumed + produced),
        "battery_wh": battery,
        "battery_level_mwh": billable["closing_mwh"],
    }


def exchange_of(billable: BillableHours) -> Exchange:
    terms, market = billable.terms, market_of(billable.terms, billable.known)
    agreement = sharing_terms_of(terms, billable["hours"], billable["agreed"], market)
    groups = groups_of(billable["coalition"])
    return Exchange(agreement, groups, billable.energy, fleet_of(terms), market)


def _settle_exchanged(billable: BillableHours) -> Settled:
    exchange = exchange_of(billable)
    groups, energy, cash = exchange.groups, exchange.energy, exchange.cash
    methods, games, (method, error) = [BY_PRICE], None, np.zeros((2, *cash.shape), np.int64)
    if exchange.agreement.rule == PRICE:
        amount = exchange.by_price()
    else:
        (exact, owed, splits, games), amount = exchange.by_rule(), np.empty_like(cash)
        amount[groups.memberships] = _amounts(exact, groups.starts, owed)
        assert not np.add.reduceat((amount - cash)[groups.memberships], groups.starts[:-1]).any()
        methods, error[groups.memberships] = splits.methods, nearest(splits.error)
        method[groups.memberships] = splits.method[games.game_of]
    alone, overlap = energy.net_wh + energy.alone_battery_wh, energy.overlap_wh
    alone_in, alone_out = np.maximum(alone, 0) + overlap, np.maximum(-alone, 0) + overlap
    figures = _figures(exchange, amount) | _as_metered(billable)
    figures |= {
        "alone_micros": nearest(retail_micros(alone_in, alone_out, exchange.market)),
        "solo_micros": nearest(exchange.solo + exchange.overlap_cost),
        "stored_micros": nearest(exchange.stored),
        "error_micros": error,
    }
    return Settled(figures, methods, method, _items(exchange, figures), games)


def _figures(exchange: Exchange, amount: Ints) -> dict[str, Ints]:
    """Return the bills' flows and amounts. A network rebate goes to the receiver alone."""
    flows = exchange.flows
    return flows._asdict() | {
        "grid_micros": flows.grid_micros + exchange.rebate,
        "transfer_micros": amount - flows.grid_micros - flows.fee_micros,
        "amount_micros": amount + exchange.rebate,
    }


def _items(exchange: Exchange, figures: dict[str, Ints]) -> Items:
    exported = np.maximum(-exchange.left, 0) + exchange.energy.overlap_wh
    paid = exchange.value(1, exchange.agreement.buying) if exchange.has_price else None
    sold = retail_micros(0 * exported, exported, exchange.market)
    return by_member_only(member_items(figures, sold, exchange.rebate, paid))


@kernel
def _amounts(exact: Floats, starts: Ints, cash: Ints) -> Ints:
    amounts = np.empty(len(exact), np.int64)
    for number in range(len(cash)):
        first, end = starts[number], starts[number + 1]
        amounts[first:end] = apportion(exact[first:end], cash[number])
    return amounts
