"""Splits each coalition's hour: first where the energy went, and then who pays for it.

A member pays its share of the coalition's cost, plus the energy that its battery gained, at
`stored_price`, plus the cost of its simultaneous import and export, less its battery's credits.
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
from settlement.splitting.credits import control_credits, extra_standalone_wh, wear_credits
from settlement.splitting.flows import MemberEnergy, flows_of, retail_micros, shared_energy
from settlement.splitting.games import HourlyGames
from settlement.splitting.pricing import claims, energy_value_micros, payments


class RuleSplit(NamedTuple):
    amounts: Floats  # [membership], in the order of `Groups.member`; not yet rounded
    owed: Ints  # [coalition]
    splits: Splits
    games: Games


class CoalitionSharing:
    """The energy shared within coalitions over a block of hours, and each member's cost.

    Arrays are [hour, member] or [hour, interval, member], and money is in micros.
    """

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
        self.flat_memberships = groups.flat_memberships(energy.net_wh.shape[2])
        claimed = position = energy.net_wh + energy.battery_wh
        if self.rule.key:
            claimed = claims(self.rule.key, agreement, groups, position, market)
        self.shared = shared_energy(groups, claimed, market)
        self.unshared_wh = position - self.shared
        self.imported = np.maximum(self.unshared_wh, 0) + energy.overlap_wh
        self.exported = np.maximum(-self.unshared_wh, 0) + energy.overlap_wh
        self.flows = flows_of(groups, self.imported, self.exported, self.shared, market)
        self.grid_and_fees = self.flows.grid_micros + self.flows.fee_micros
        self.rebate = -nearest(self.value(1, agreement.rebate))
        # A member's simultaneous import and export, and the energy it stored, are not shared.
        gained_mwh = (energy.closing_mwh - energy.opening_mwh) * ~fleet.metered
        self.stored = market.stored_price[:, None] * gained_mwh / MWH_PER_KWH
        self.overlap_cost = retail_micros(energy.overlap_wh, energy.overlap_wh, market)

    @property
    def splits_at_internal_price(self) -> bool:
        return self.rule.split is at_internal_price

    @cached_property
    def inputs(self) -> CostInputs:
        """Return the game's inputs, in which each real battery serves only its own home."""
        need = self.energy.net_wh
        if not self.splits_at_internal_price:
            need = need + extra_standalone_wh(self.energy, self.fleet)
        return CostInputs(need, self.energy.opening_mwh, self.fleet.simulated(), self.market)

    @cached_property
    def solo(self) -> Floats:
        return solo_costs(self.inputs)

    def credits(self) -> Floats:
        """Return each membership's credit for what its battery did for others."""
        if self.splits_at_internal_price:
            return np.zeros(len(self.groups.member))
        credits = control_credits(self.energy, self.fleet, self.groups, self.market)
        if self.agreement.pay_wear:
            credits += wear_credits(self.energy, self.groups, self.market)
        return credits

    def by_price(self) -> Ints:
        """Return each member's amount under the rule `price`, which needs no cost game."""
        paid, earned = self.value(1, self.agreement.buying), self.value(-1, self.agreement.selling)
        return self.grid_and_fees + nearest(paid) - nearest(earned)

    def by_rule(self) -> RuleSplit:
        """Split each coalition's cost by the sharing rule, for any rule but `price`."""
        groups, flows, starts = self.groups, self.flows, self.groups.starts[:-1]
        individual = (self.stored + self.overlap_cost).take(self.flat_memberships) - self.credits()
        owed = np.add.reduceat(self.grid_and_fees.take(self.flat_memberships), starts)
        total = owed - np.add.reduceat(individual, starts)
        traded = (
            wh.take(self.flat_memberships) for wh in (flows.shared_in_wh, flows.shared_out_wh)
        )
        hourly = HourlyGames(self.agreement, groups, self.inputs, self.solo, total)
        games = hourly.batch(Trades(next(traded), next(traded), self._costs_at_internal_price))
        splits = self.rule.split(games)
        return RuleSplit(splits.shares + individual, owed, splits, games)

    def value(self, sign: int, price: Floats) -> Floats:
        """Price the energy that each member received (`sign` 1) or supplied (`sign` -1)."""
        return energy_value_micros(np.maximum(sign * self.shared, 0), price[..., None])

    def _costs_at_internal_price(self) -> Floats:
        market, unshared_wh = self.market, self.unshared_wh
        outside = retail_micros(np.maximum(unshared_wh, 0), np.maximum(-unshared_wh, 0), market)
        outside += self.flows.shared_in_wh * market.fee / WH_PER_KWH - self.stored
        paid = payments(self.groups, self.shared, self.agreement.buying)
        return outside.take(self.flat_memberships) + paid
