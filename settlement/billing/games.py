"""Some windows' coalitions as cost games, with all that the rules can use."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from settlement.billing.averages import among_averages
from settlement.dispatch.controllers import LOOKAHEAD
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Desk, new_desk
from settlement.dispatch.valuation import Scene, outcome
from settlement.formation.bounds import OpenMarket
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Floats, Ints, leaf
from settlement.sharing.games import Game, Games, Netting, Trades, Tree
from settlement.sharing.trees import tree_of


@dataclass(frozen=True)
class HourlyGames:
    terms: Terms
    windows: Ints
    groups: Groups
    scene: Scene
    solo: Floats  # [window, member]
    total: Floats  # [coalition]

    def batch(self, trades: Trades) -> Games:
        starts, solo = self.groups.starts, self.solo[self.groups.seats]
        return Games(
            starts, solo, self.total, self.game, self._essential, lambda: self._classes, trades
        )

    def game(self, number: int) -> Game:
        window, seats = self.groups.window[number], slice(*self.groups.starts[number : number + 2])
        group = self.groups.member[seats]
        return Game(
            solo=self.solo[window, group],
            total=float(self.total[number]),
            costs=partial(self._costs, window, group),
            seed=self.terms.seeds(self.windows[[window]])[0] + int(group[0]),
            samples=self.terms.config.sharing.samples,
            classes=self._classes[seats],
            netting=self._netting(window, group),
            tree=self._tree(group),
            features=self._market.need_wh[window][:, group].T.astype(np.float64),
            among_averages=partial(among_averages, self.scene, window, group),
        )

    @cached_property
    def _market(self) -> OpenMarket:
        return OpenMarket(self.scene, self.solo)

    @cached_property
    def _desk(self) -> Desk:
        return new_desk(self.scene.market)

    def _essential(self) -> Bools:
        gives = (self._market.need_wh < 0) | (self._market.available_wh > 0)
        if self.scene.market.controller == LOOKAHEAD:  # it charges for a partner's later need
            gives |= self._market.room_wh > 0
        return np.logical_or.reduceat(gives.max(axis=1)[self.groups.seats], self.groups.starts[:-1])

    @cached_property
    def _classes(self) -> Ints:
        """By seat."""
        (window, member), market = self.groups.seats, self.scene.market
        fixed = np.column_stack([*self.scene.fleet, market.tariff, market.area, self.terms.shares])
        kind = np.unique(fixed, axis=0, return_inverse=True)[1]
        coalition = np.repeat(np.arange(len(self.total)), np.diff(self.groups.starts))
        hour = (*self.scene.net_wh[window, :, member].T, self.scene.opening_mwh[window, member])
        if market.controller == LOOKAHEAD:  # it acts on forecasts, in coalitions with a battery
            foreseen = market.ahead.forecast_wh, market.ahead.later_wh
            acts = np.bincount(coalition, self.scene.fleet.power_wh[member])[coalition] > 0
            hour += tuple(row * acts for wh in foreseen for row in wh[window, :, member].T)
        keys = np.stack([*hour, kind[member], coalition])
        order, classes = np.lexsort(keys), np.empty_like(member)
        classes[order] = np.append(0, np.cumsum(np.diff(keys[:, order]).any(axis=0)))
        return classes

    def _costs(self, window: int, group: Ints, coalitions: Bools) -> Floats:
        costs, seats = np.empty(len(coalitions)), np.empty_like(group)
        _value_parts(
            np.ascontiguousarray(coalitions), group, self.scene, window, self._desk, seats, costs
        )
        return costs

    def _netting(self, window: int, group: Ints) -> Netting:
        """Batteries that could take or give more act much as further need or surplus would."""
        market, free = self.scene.market, self._market
        need, room, available = (
            a[window][:, group] for a in (free.need_wh, free.room_wh, free.available_wh)
        )
        tariff = market.tariff[group]
        if room.any() or available.any() or np.ptp(tariff) or np.ptp(market.area[group]):
            return Netting(np.vstack([need, need + room, need - available]), np.zeros(0))
        spread = (market.import_price - market.export_price)[window, :, tariff[0]]
        return Netting(need, np.maximum(spread - market.fee, 0) / WH_PER_KWH)

    @cached_property
    def _named_tree(self) -> list[object] | None:
        tree = self.terms.config.sharing.tree
        if isinstance(tree, list):
            return tree
        buildings = defaultdict(list)
        for member in self.terms.members:
            if member.building and tree != "k-means":
                buildings[member.building].append(member.id)
        return list(buildings.values()) or ([] if tree == "buildings" else None)

    def _tree(self, group: Ints) -> list[Tree] | None:
        if self._named_tree is None:
            return None
        return tree_of(
            self._named_tree, {self.terms.ids[m]: n for n, m in enumerate(group.tolist())}
        )


@leaf
def _value_parts(
    coalitions: Bools,
    group: Ints,
    scene: Scene,
    window: int,
    desk: Desk,
    seats: Ints,
    costs: Floats,
) -> None:
    for row in range(len(coalitions)):
        size = 0
        for player in range(len(group)):
            seats[size] = group[player]
            size += coalitions[row, player]
        costs[row] = outcome(seats[:size], scene, window, desk)[0]
