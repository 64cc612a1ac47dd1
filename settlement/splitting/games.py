"""The coalitions of a block of hours as cost games, with the data that sharing rules use."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from settlement.dispatch.bounds import OpenMarket
from settlement.dispatch.controllers import LOOKAHEAD
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Scratch, new_scratch
from settlement.dispatch.valuation import CostInputs, outcome
from settlement.numerics.arrays import Bools, Floats, Ints, leaf
from settlement.sharing.games import Game, Games, Netting, Trades, Tree
from settlement.sharing.trees import tree_of
from settlement.splitting.agreement import SharingTerms
from settlement.splitting.averages import among_averages


@dataclass(frozen=True)
class HourlyGames:
    agreement: SharingTerms
    groups: Groups
    inputs: CostInputs
    solo: Floats  # [hour, member]
    total: Floats  # [coalition]

    def batch(self, trades: Trades) -> Games:
        starts = self.groups.starts
        solo = self.solo.take(self.groups.flat_memberships(self.solo.shape[1]))
        return Games(
            starts, solo, self.total, self.game, self._essential, lambda: self._classes, trades
        )

    def game(self, number: int) -> Game:
        hour, entries = self.groups.hour[number], slice(*self.groups.starts[number : number + 2])
        group = self.groups.member[entries]
        return Game(
            solo=self.solo[hour, group],
            total=float(self.total[number]),
            costs=partial(self._costs, hour, group),
            seed=self.agreement.seeds[hour] + int(self.agreement.place[group[0]]),
            samples=self.agreement.samples,
            classes=self._classes[entries],
            netting=self._netting(hour, group),
            tree=self._tree(group),
            features=self._market.need_wh[hour][:, group].T.astype(np.float64),
            among_averages=partial(among_averages, self.inputs, hour, group),
        )

    @cached_property
    def _market(self) -> OpenMarket:
        return OpenMarket(self.inputs, self.solo)

    @cached_property
    def _scratch(self) -> Scratch:
        return new_scratch(self.inputs.market)

    def _essential(self) -> Bools:
        gives = (self._market.need_wh < 0) | (self._market.available_wh > 0)
        if self.inputs.market.controller == LOOKAHEAD:  # it charges for a partner's later need
            gives |= self._market.room_wh > 0
        return np.logical_or.reduceat(
            gives.max(axis=1)[self.groups.memberships], self.groups.starts[:-1]
        )

    @cached_property
    def _classes(self) -> Ints:
        """Number each membership, so that interchangeable members get the same number."""
        (hour, member), market = self.groups.memberships, self.inputs.market
        shares = self.agreement.shares
        fixed = np.column_stack([*self.inputs.fleet, market.tariff, market.area, shares])
        kind = np.unique(fixed, axis=0, return_inverse=True)[1]
        coalition = np.repeat(np.arange(len(self.total)), np.diff(self.groups.starts))
        situation = (*self.inputs.net_wh[hour, :, member].T, self.inputs.opening_mwh[hour, member])
        if market.controller == LOOKAHEAD:  # it acts on forecasts, in coalitions with a battery
            foreseen = market.ahead.forecast_wh, market.ahead.later_wh
            acts = np.bincount(coalition, self.inputs.fleet.power_wh[member])[coalition] > 0
            situation += tuple(row * acts for wh in foreseen for row in wh[hour, :, member].T)
        keys = np.stack([*situation, kind[member], coalition])
        order, classes = np.lexsort(keys), np.empty_like(member)
        classes[order] = np.append(0, np.cumsum(np.diff(keys[:, order]).any(axis=0)))
        return classes

    def _costs(self, hour: int, group: Ints, coalitions: Bools) -> Floats:
        costs, subset = np.empty(len(coalitions)), np.empty_like(group)
        _cost_subsets(
            np.ascontiguousarray(coalitions), group, self.inputs, hour, self._scratch, subset, costs
        )
        return costs

    def _netting(self, hour: int, group: Ints) -> Netting:
        """Model the game as netting; spare battery capacity counts as extra need or surplus."""
        market, free = self.inputs.market, self._market
        need, room, available = (
            a[hour][:, group] for a in (free.need_wh, free.room_wh, free.available_wh)
        )
        tariff = market.tariff[group]
        if room.any() or available.any() or np.ptp(tariff) or np.ptp(market.area[group]):
            return Netting(np.vstack([need, need + room, need - available]), np.zeros(0))
        spread = (market.import_price - market.export_price)[hour, :, tariff[0]]
        return Netting(need, np.maximum(spread - market.fee, 0) / WH_PER_KWH)

    def _tree(self, group: Ints) -> list[Tree] | None:
        agreement = self.agreement
        if agreement.tree is None:
            return None
        places = agreement.place[group].tolist()
        return tree_of(agreement.tree, {agreement.ids[p]: n for n, p in enumerate(places)})


@leaf
def _cost_subsets(
    coalitions: Bools,
    group: Ints,
    inputs: CostInputs,
    hour: int,
    scratch: Scratch,
    subset: Ints,
    costs: Floats,
) -> None:
    for row in range(len(coalitions)):
        size = 0
        for player in range(len(group)):
            subset[size] = group[player]
            size += coalitions[row, player]
        costs[row] = outcome(subset[:size], inputs, hour, scratch)[0]
