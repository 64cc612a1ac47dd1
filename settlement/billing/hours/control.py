"""What the control of real batteries changed, against the same hours with their shadows."""

from functools import cached_property

import numpy as np

from settlement.billing.hours.allocation import exact_key_flows
from settlement.billing.hours.billable import BillableHours
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.dispatch.market import WH_PER_KWH
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.sharing.legal_keys import parts_of
from settlement.sharing.worth import by_member, with_incomes_and_levies, worth_of
from settlement.splitting.agreement import agreed_prices, sharing_terms_of
from settlement.splitting.credits import extra_standalone_wh, wear_credits, wear_micros
from settlement.splitting.hours import CoalitionSharing


class ControlEffects:
    """The members' costs with some batteries left to themselves. Money is in micros.

    Under `operator`, the agreed key stands in for the operator, which knows only what happened.
    """

    def __init__(self, billable: BillableHours) -> None:
        self._billable, self._terms = billable, billable.terms
        self._market = market = market_of(billable.terms, billable.known)
        self._energy, self._varying = billable.energy, billable["agreed"]
        self.extra_wh = extra_standalone_wh(self._energy, fleet_of(self._terms))
        self._steered: list[int] = np.flatnonzero(self.extra_wh.any(axis=(0, 1))).tolist()
        prices = market.import_price, market.export_price, self._varying
        worth = worth_of(self._terms, *prices, market.fee)
        self._worth = with_incomes_and_levies(worth, self._terms, self._varying)

    def credits(self) -> Floats:
        """Return each member's credit for its battery, less what it pays for wear, by hour."""
        credits = self._gained()
        if self._terms.config.dispatch.pay_wear:
            groups = groups_of(self._billable["coalition"])
            credits[groups.memberships] += wear_credits(self._energy, groups, self._market)
        return credits

    def reward_items(self) -> Ints:
        """Return the hours' figures as [hour, REWARD_ITEMS, member]."""
        alone = self._own_costs(self._all_alone)
        gain = alone - self._own_costs(self._as_steered)
        by_others = gain.copy()
        for owner in self._steered:
            without = self._own_costs(self._flows(self._only(owner)))
            by_others[:, owner] = (alone - without)[:, owner]
        wear = wear_micros(self._energy, self._market) * self._terms.config.dispatch.pay_wear
        return nearest(np.stack([gain, by_others, self._gained(), wear], axis=1))

    def savings_of(self, owner: int) -> tuple[int, int]:
        """Return what a real or simulated battery saved its owner, and control's part of that."""
        energy, own = self._energy, np.arange(len(self._terms.ids)) == owner
        removed = -(energy.battery_wh + energy.device_wh) * own
        left_alone = (energy.alone_battery_wh - energy.battery_wh) * own
        with_it, without, unsteered = (
            float(self._own_costs(self._flows(wh))[:, owner].sum())
            for wh in (0 * removed, removed, left_alone)
        )
        return round(without - with_it), round(unsteered - with_it)

    def _gained(self) -> Floats:
        """Split what control gained the community among the batteries, as [hour, member].

        Each gets the mean of what it adds as the first and as the last to be steered. The rest
        goes to those that moved with the majority, by how far. A battery that does harm pays.
        """
        steered, alone = (
            self._cost(flows).sum(axis=2) for flows in (self._as_steered, self._all_alone)
        )
        gains = np.zeros(self.extra_wh.shape)
        for owner in self._steered:
            own = self._only(owner)
            last, first = (
                self._cost(self._flows(wh)).sum(axis=2) for wh in (own, self.extra_wh - own)
            )
            gains[..., owner] = (last - steered + alone - first) / 2 * (own[..., owner] != 0)
        direction = np.where(self.extra_wh.sum(axis=2, keepdims=True) < 0, -1.0, 1.0)
        rest = (alone - steered - gains.sum(axis=2))[..., None]
        gained: Floats = (gains + parts_of(rest, (self.extra_wh * direction).clip(0))).sum(axis=1)
        return gained

    def _only(self, owner: int) -> Ints:
        extra_wh: Ints = self.extra_wh * (np.arange(len(self._terms.ids)) == owner)
        return extra_wh

    @cached_property
    def _as_steered(self) -> list[Floats]:
        return self._flows(0 * self.extra_wh)

    @cached_property
    def _all_alone(self) -> list[Floats]:
        return self._flows(self.extra_wh)

    def _flows(self, more_wh: Ints) -> list[Floats]:
        """Return the four flows that `Worth` prices, had the members drawn so much more."""
        billable, terms, market = self._billable, self._terms, self._market
        if terms.config.sharing.by_meter:
            return exact_key_flows(billable, more_wh)
        energy = self._energy._replace(net_wh=self._energy.net_wh + more_wh)
        agreement = sharing_terms_of(terms, billable["hours"], self._varying, market)
        groups = groups_of(billable["coalition"])
        shared = CoalitionSharing(agreement, groups, energy, fleet_of(terms), market).shared
        position = energy.net_wh + energy.battery_wh
        return [np.maximum(wh, 0.0) for wh in (position, -position, shared, -shared)]

    def _cost(self, flows: list[Floats]) -> Floats:
        """Return the members' parts of the community's cost, as [hour, interval, member]."""
        imported, *earned = (wh * price for wh, price in zip(flows, self._worth, strict=True))
        cost: Floats = (imported - sum(earned)) / WH_PER_KWH
        return cost

    def _own_costs(self, flows: list[Floats]) -> Floats:
        """Return each member's cost with what it pays the others and is paid, as [hour, member]."""
        terms, varying = self._terms, self._varying
        buying, selling = agreed_prices(terms, varying, self._market)
        buying = by_member(buying, (m.internal_price for m, _ in terms.meters), terms, varying)
        selling = by_member(selling, (m.producer_price for m, _ in terms.meters), terms, varying)
        for income in terms.config.sharing.incomes:
            part = (1 - income.kept) * (income.parts.consumers if income.parts else 0)
            passed_on = part * self._billable.agreed(income.price)[..., None]
            buying, selling = buying - passed_on, selling - passed_on
        paid = (flows[2] * buying - flows[3] * selling) / WH_PER_KWH
        costs: Floats = (self._cost(flows) + paid).sum(axis=1)
        return costs
