"""Settle hours by the hourly game.

amount(i) = the rule's share of cost(G) + p × the energy that i's battery gained
"""

from dataclasses import dataclass

import numpy as np

from settlement.billing.billable import BillableHours
from settlement.billing.flows import flows_of, retail_micros, shared_of
from settlement.billing.games import HourlyGames
from settlement.billing.pricing import claims, payments
from settlement.billing.scheduled import scheduled_figures
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.dispatch.market import WH_PER_KWH
from settlement.dispatch.valuation import MWH_PER_KWH, CostInputs, solo_costs
from settlement.numerics.arrays import Floats, Ints, kernel
from settlement.numerics.rounding import apportion, nearest
from settlement.sharing.games import Games, Trades
from settlement.sharing.rules import RULES


@dataclass(frozen=True)
class Settled:
    """Every array is by [hour, member]."""

    figures: dict[str, Ints]  # by the names of the billing record
    methods: list[str]
    method: Ints
    games: Games | None = None


def settle(billable: BillableHours) -> Settled:
    if billable.terms.config.vpp:
        figures = scheduled_figures(billable) | _as_metered(billable)
        return Settled(figures, ["schedule"], np.zeros_like(billable["coalition"]))
    return _by_the_game(billable)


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


def _by_the_game(billable: BillableHours) -> Settled:
    terms = billable.terms
    market, fleet = market_of(terms, billable.known), fleet_of(terms)
    groups = groups_of(billable["coalition"])
    net, overlap = billable["consumed_wh"] - billable["produced_wh"], billable["overlap_wh"]
    rule, position = RULES[terms.config.sharing.rule], net + billable["battery_wh"]
    claimed = claims(rule.key, terms, groups, position, market) if rule.key else position
    shared = shared_of(groups, claimed, market)
    flows = flows_of(groups, position, shared, overlap, market)
    cash = np.add.reduceat((flows.grid_micros + flows.fee_micros)[groups.seats], groups.starts[:-1])

    # What is a member's own stays out of the game: its overlap, and what its battery gained.
    gained_mwh = (billable["closing_mwh"] - billable["opening_mwh"]) * ~fleet.metered
    stored = market.stored_price[:, None] * gained_mwh / MWH_PER_KWH
    overlap_cost = retail_micros(overlap, overlap, market)
    own = (stored + overlap_cost)[groups.seats]
    inputs = CostInputs(net, billable["opening_mwh"], fleet.simulated(), market)
    solo = solo_costs(inputs)

    def priced() -> Floats:
        left, received = position - shared, np.maximum(shared, 0).sum(axis=1)
        outside = retail_micros(np.maximum(left, 0), np.maximum(-left, 0), market)
        outside += received * market.fee / WH_PER_KWH - stored
        return outside[groups.seats] + payments(terms, groups, shared, market, bool(rule.key))

    total = cash - np.add.reduceat(own, groups.starts[:-1])
    trades = Trades(flows.shared_in_wh[groups.seats], flows.shared_out_wh[groups.seats], priced)
    games = HourlyGames(terms, billable["hours"], groups, inputs, solo, total).batch(trades)
    splits = rule.split(games)

    def by_member(values: Ints) -> Ints:
        table = np.empty(solo.shape, np.int64)
        table[groups.seats] = values
        return table

    amount = by_member(_amounts(splits.shares + own, groups.starts, cash))
    transfer = amount - flows.grid_micros - flows.fee_micros
    assert not np.add.reduceat(transfer[groups.seats], groups.starts[:-1]).any()
    alone = net + billable["alone_battery_wh"]
    alone_in, alone_out = np.maximum(alone, 0) + overlap, np.maximum(-alone, 0) + overlap
    figures = (
        flows._asdict()
        | _as_metered(billable)
        | {
            "transfer_micros": transfer,
            "amount_micros": amount,
            "alone_micros": nearest(retail_micros(alone_in, alone_out, market)),
            "solo_micros": nearest(solo + overlap_cost),
            "stored_micros": nearest(stored),
            "error_micros": by_member(nearest(splits.error)),
        }
    )
    return Settled(figures, splits.methods, by_member(splits.method[games.game_of]), games)


@kernel
def _amounts(exact: Floats, starts: Ints, cash: Ints) -> Ints:
    amounts = np.empty(len(exact), np.int64)
    for number in range(len(cash)):
        first, end = starts[number], starts[number + 1]
        amounts[first:end] = apportion(exact[first:end], cash[number])
    return amounts
