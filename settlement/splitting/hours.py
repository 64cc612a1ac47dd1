"""Within coalitions: first where the energy went, and then who pays for it.

amount(i) = the rule's share of cost(G) + p × the energy that i's battery gained
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.dispatch.valuation import MWH_PER_KWH, CostInputs, solo_costs
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.sharing.games import Games, Splits, Trades
from settlement.sharing.rules import RULES
from settlement.sharing.trading import at_internal_price
from settlement.splitting.agreement import SharingTerms
from settlement.splitting.credits import control_credits, more_alone_wh, wear_credits
from settlement.splitting.flows import MemberEnergy, flows_of, retail_micros, shared_of
from settlement.splitting.games import HourlyGames
from settlement.splitting.pricing import claims, payments, value_of


class ByRule(NamedTuple):
    amounts: Floats  # [seat], not yet rounded
    owed: Ints  # [coalition]
    splits: Splits
    games: Games


class Exchange:
    """Arrays are by [hour, member] or [hour, interval, member], and money is in micros."""

    def __init__(
        self,
        agreement: SharingTerms,
        groups: Groups,
        energy: MemberEnergy,
        fleet: Fleet,
        market: Market,
    ) -> None:
        self.agreement, self.groups, self.energy = agreement, groups, energy
        self.fleet, self.market, self.rule = fleet, market, RULES[agreement.rule]
        claimed = position = energy.net_wh + energy.battery_wh
        if self.rule.key:
            claimed = claims(self.rule.key, agreement, groups, position, market)
        self.shared = shared_of(groups, claimed, market)
        self.flows = flows_of(groups, position, self.shared, energy.overlap_wh, market)
        self.left = position - self.shared
        self.cash = self.flows.grid_micros + self.flows.fee_micros
        self.rebate = -nearest(self.value(1, agreement.rebate))
        # What is a member's own stays out of the game: its overlap, and what its battery gained.
        gained_mwh = (energy.closing_mwh - energy.opening_mwh) * ~fleet.metered
        self.stored = market.stored_price[:, None] * gained_mwh / MWH_PER_KWH
        self.overlap_cost = retail_micros(energy.overlap_wh, energy.overlap_wh, market)

    @property
    def has_price(self) -> bool:
        return self.rule.split is at_internal_price

    @cached_property
    def inputs(self) -> CostInputs:
        """The game is of homes whose real batteries serve them alone."""
        need = self.energy.net_wh
        if not self.has_price:
            need = need + more_alone_wh(self.energy, self.fleet)
        return CostInputs(need, self.energy.opening_mwh, self.fleet.simulated(), self.market)

    @cached_property
    def solo(self) -> Floats:
        return solo_costs(self.inputs)

    def credits(self) -> Floats:
        """By seat: what owners are paid for what their batteries did for others."""
        if self.has_price:
            return np.zeros(len(self.groups.member))
        credits = control_credits(self.energy, self.fleet, self.groups, self.market)
        if self.agreement.pay_wear:
            credits += wear_credits(self.energy, self.groups, self.market)
        return credits

    def by_price(self) -> Ints:
        """The amounts under the rule `price`, which has no game."""
        paid, earned = self.value(1, self.agreement.buying), self.value(-1, self.agreement.selling)
        return self.cash + nearest(paid) - nearest(earned)

    def by_rule(self) -> ByRule:
        """Under any other."""
        groups, flows, starts = self.groups, self.flows, self.groups.starts[:-1]
        own = (self.stored + self.overlap_cost)[groups.seats] - self.credits()
        owed = np.add.reduceat(self.cash[groups.seats], starts)
        total = owed - np.add.reduceat(own, starts)
        traded = (wh[groups.seats] for wh in (flows.shared_in_wh, flows.shared_out_wh))
        hourly = HourlyGames(self.agreement, groups, self.inputs, self.solo, total)
        games = hourly.batch(Trades(next(traded), next(traded), self._priced))
        splits = self.rule.split(games)
        return ByRule(splits.shares + own, owed, splits, games)

    def value(self, sign: int, price: Floats) -> Floats:
        """Of what each member received, or with -1 of what it gave."""
        return value_of(np.maximum(sign * self.shared, 0), price[..., None])

    def _priced(self) -> Floats:
        market, left = self.market, self.left
        outside = retail_micros(np.maximum(left, 0), np.maximum(-left, 0), market)
        outside += self.flows.shared_in_wh * market.fee / WH_PER_KWH - self.stored
        paid = payments(self.groups, self.shared, self.agreement.buying)
        return outside[self.groups.seats] + paid
