"""Settle hours by the hourly game.

amount(i) = the rule's share of cost(G) + p × the energy that i's battery gained
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from settlement.billing.allotted import settle_allotted
from settlement.billing.billable import BillableHours
from settlement.billing.credits import control_credits, more_alone_wh, wear_credits
from settlement.billing.flows import flows_of, retail_micros, shared_of
from settlement.billing.games import HourlyGames
from settlement.billing.items import MEMBER_ITEMS, Items, by_member_only, member_items
from settlement.billing.pricing import agreed_prices, claims, payments, value_of
from settlement.billing.scheduled import scheduled_figures
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.dispatch.market import WH_PER_KWH
from settlement.dispatch.valuation import MWH_PER_KWH, CostInputs, solo_costs
from settlement.model.outputs import BY_PRICE
from settlement.numerics.arrays import Floats, Ints, kernel
from settlement.numerics.rounding import apportion, nearest
from settlement.sharing.games import Games, Trades
from settlement.sharing.rules import PRICE, RULES
from settlement.sharing.trading import at_internal_price


@dataclass(frozen=True)
class Settled:
    """Every array is by [hour, member]."""

    figures: dict[str, Ints]  # by the names of the billing record
    methods: list[str]
    method: Ints
    items: Items
    games: Games | None = None


def settle(billable: BillableHours) -> Settled:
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
    return _Exchange(billable).settled()


def items_as_booked(billable: BillableHours) -> Items:
    """Of format 1's hours, which have none stored. Their booked amounts spare the game."""
    if billable.terms.config.vpp:
        return scheduled_figures(billable)[1]
    exchange, amount = _Exchange(billable), billable.rows["booked"][:, 0]
    return exchange.items(exchange.figures(amount))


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


class _Exchange:
    """Within coalitions: first where the energy went, and then who pays for it."""

    def __init__(self, billable: BillableHours) -> None:
        self.billable, self.terms = billable, billable.terms
        self.market, self.rule = (
            market_of(self.terms, billable.known),
            self.terms.config.sharing.rule,
        )
        self.groups, self.overlap = groups_of(billable["coalition"]), billable["overlap_wh"]
        self.net = billable["consumed_wh"] - billable["produced_wh"]
        claimed = position = self.net + billable["battery_wh"]
        if key := RULES[self.rule].key:
            claimed = claims(key, self.terms, self.groups, position, self.market)
        self.shared = shared_of(self.groups, claimed, self.market)
        self.flows = flows_of(self.groups, position, self.shared, self.overlap, self.market)
        self.left = position - self.shared
        self.rebate = np.zeros_like(self.flows.grid_micros)
        if rebate := self.terms.config.sharing.network_rebate:
            self.rebate -= nearest(self._value(1, billable.agreed(rebate)))

    def settled(self) -> Settled:
        billable, market, groups, flows = self.billable, self.market, self.groups, self.flows
        fleet, overlap, starts = fleet_of(self.terms), self.overlap, groups.starts[:-1]
        # What is a member's own stays out of the game: its overlap, and what its battery gained.
        gained_mwh = (billable["closing_mwh"] - billable["opening_mwh"]) * ~fleet.metered
        stored = market.stored_price[:, None] * gained_mwh / MWH_PER_KWH
        overlap_cost = retail_micros(overlap, overlap, market)
        # The game is of homes whose real batteries serve them alone. Owners are paid for the rest.
        need, credits = self.net, np.zeros(len(groups.member))
        if RULES[self.rule].split is not at_internal_price:
            need = self.net + more_alone_wh(billable)
            credits = control_credits(billable, groups, market)
            credits += wear_credits(billable, groups, market)
        inputs = CostInputs(need, billable["opening_mwh"], fleet.simulated(), market)
        solo, cash = solo_costs(inputs), flows.grid_micros + flows.fee_micros
        methods, games, (method, error) = [BY_PRICE], None, np.zeros((2, *cash.shape), np.int64)
        if self.rule == PRICE:
            buying, selling = agreed_prices(billable, market)
            amount = cash + nearest(self._value(1, buying)) - nearest(self._value(-1, selling))
        else:
            own = (stored + overlap_cost)[groups.seats] - credits
            owed, amount = np.add.reduceat(cash[groups.seats], starts), np.empty_like(cash)
            total = owed - np.add.reduceat(own, starts)
            traded = (wh[groups.seats] for wh in (flows.shared_in_wh, flows.shared_out_wh))
            trades = Trades(next(traded), next(traded), partial(self._priced, stored))
            hourly = HourlyGames(self.terms, billable["hours"], groups, inputs, solo, total)
            splits = RULES[self.rule].split(games := hourly.batch(trades))
            amount[groups.seats] = _amounts(splits.shares + own, groups.starts, owed)
            assert not np.add.reduceat((amount - cash)[groups.seats], starts).any()
            methods, error[groups.seats] = splits.methods, nearest(splits.error)
            method[groups.seats] = splits.method[games.game_of]
        alone = self.net + billable["alone_battery_wh"]
        alone_in, alone_out = np.maximum(alone, 0) + overlap, np.maximum(-alone, 0) + overlap
        figures = self.figures(amount) | _as_metered(billable)
        figures |= {
            "alone_micros": nearest(retail_micros(alone_in, alone_out, market)),
            "solo_micros": nearest(solo + overlap_cost),
            "stored_micros": nearest(stored),
            "error_micros": error,
        }
        return Settled(figures, methods, method, self.items(figures), games)

    def figures(self, amount: Ints) -> dict[str, Ints]:
        """A lower network charge is the receiver's own, and comes off its amount."""
        flows = self.flows
        return flows._asdict() | {
            "grid_micros": flows.grid_micros + self.rebate,
            "transfer_micros": amount - flows.grid_micros - flows.fee_micros,
            "amount_micros": amount + self.rebate,
        }

    def items(self, figures: dict[str, Ints]) -> Items:
        exported, paid = np.maximum(-self.left, 0) + self.overlap, None
        if RULES[self.rule].split is at_internal_price:
            paid = self._value(1, agreed_prices(self.billable, self.market)[0])
        sold = retail_micros(0 * exported, exported, self.market)
        return by_member_only(member_items(figures, sold, self.rebate, paid))

    def _value(self, sign: int, price: Floats) -> Floats:
        """Of what each member received, or with -1 of what it gave."""
        return value_of(np.maximum(sign * self.shared, 0), price[..., None])

    def _priced(self, stored: Floats) -> Floats:
        market, left = self.market, self.left
        outside = retail_micros(np.maximum(left, 0), np.maximum(-left, 0), market)
        outside += self.flows.shared_in_wh * market.fee / WH_PER_KWH - stored
        price = agreed_prices(self.billable, market)[0]
        return outside[self.groups.seats] + payments(self.groups, self.shared, price)


@kernel
def _amounts(exact: Floats, starts: Ints, cash: Ints) -> Ints:
    amounts = np.empty(len(exact), np.int64)
    for number in range(len(cash)):
        first, end = starts[number], starts[number + 1]
        amounts[first:end] = apportion(exact[first:end], cash[number])
    return amounts
