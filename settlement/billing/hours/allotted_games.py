"""Model the saving of an allocation as a cooperative game.

A group could share min(C, G) of its own import and export in each interval, and each such Wh is
worth what the community really saved on one. So the whole community's value is the real saving.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.games import Game, Games, Netting, Trades, Tree
from settlement.sharing.trees import tree_of
from settlement.splitting.agreement import named_tree


@dataclass(frozen=True)
class AllottedGames:
    """The cost games of allocated hours: one for each hour, with all members as players."""

    terms: Terms
    hours: Ints
    need_wh: Ints  # [hour, interval, member]
    offer_wh: Ints
    saving: Floats  # [hour, interval]
    alone: Floats  # [hour, member]
    total: Floats  # [hour]

    @cached_property
    def margin(self) -> Floats:
        """The saving in micros per Wh that could be shared, as [hour, interval]."""
        possible = np.minimum(self.need_wh.sum(axis=2), self.offer_wh.sum(axis=2))
        margin: Floats = self.saving * (possible > 0) / np.maximum(possible, 1)
        return margin

    @cached_property
    def solo(self) -> Floats:
        """Each member's cost alone, less the saving among its own meters, as [hour, member]."""
        internal = np.minimum(self.need_wh, self.offer_wh) * self.margin[..., None]
        solo: Floats = self.alone - internal.sum(axis=1)
        return solo

    def batch(self, trades: Trades) -> Games:
        starts, memberships = np.arange(len(self.hours) + 1) * self.alone.shape[1], self.alone.size
        essential = np.count_nonzero(self.margin, axis=1) > 0
        return Games(
            starts,
            self.solo.ravel(),
            self.total,
            self.game,
            lambda: essential,
            lambda: np.arange(memberships),
            trades,
        )

    def game(self, hour: int) -> Game:
        net, solo = self.need_wh[hour] - self.offer_wh[hour], self.solo[hour]
        netting = Netting(net, self.margin[hour])
        return Game(
            solo=solo,
            total=float(self.total[hour]),
            costs=partial(_costs, solo, netting),
            seed=self.terms.seeds(self.hours[[hour]])[0],
            samples=self.terms.config.sharing.samples,
            classes=np.unique(np.vstack([net, solo]), axis=1, return_inverse=True)[1].ravel(),
            netting=netting,
            tree=self._tree,
            features=net.T.astype(np.float64),
            among_averages=partial(_among_averages, solo, netting),
        )

    @cached_property
    def _tree(self) -> list[Tree] | None:
        named = named_tree(self.terms)
        places: dict[object, int] = {member: place for place, member in enumerate(self.terms.ids)}
        return None if named is None else tree_of(named, places)


def _costs(solo: Floats, netting: Netting, coalitions: Bools) -> Floats:
    present, net = coalitions.astype(np.float64), netting.need_wh.T.astype(np.float64)
    netted = (present @ np.abs(net) - np.abs(present @ net)) / 2  # whole numbers, and so exact
    costs: Floats = (present * solo).sum(axis=1) - (netted * netting.margin).sum(axis=1)
    return costs


def _among_averages(solo: Floats, netting: Netting, player: int) -> Floats:
    need = netting.need_wh[:, player]
    others = np.arange(len(solo))[:, None] * np.delete(netting.need_wh, player, axis=1).mean(axis=1)
    netted = (np.abs(others) + np.abs(need) - np.abs(others + need)) / 2
    added: Floats = solo[player] - (netted * netting.margin).sum(axis=1)
    return added
