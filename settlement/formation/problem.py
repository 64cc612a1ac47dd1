"""What a formation method is given, and what it returns."""

from dataclasses import dataclass

import numpy as np

from settlement.arrays import Bools, Floats, Ints
from settlement.dispatch.groups import groups_of
from settlement.dispatch.valuation import Scene, group_costs


@dataclass(frozen=True)
class Problem:
    """Some windows to form coalitions for, each by itself."""

    scene: Scene
    solo_micros: Floats  # [window, member]
    max_size: int
    rule: str

    def saving_micros(self, coalition: Ints) -> Floats:
        """What a structure saves in each window against everyone staying alone."""
        groups = groups_of(coalition)
        alone = np.add.reduceat(self.solo_micros[groups.seats], groups.starts[:-1])
        savings = alone - group_costs(groups, self.scene)
        return np.bincount(groups.window, savings, len(coalition)).astype(np.float64)

    def grand_coalition(self) -> Ints:
        return np.ones(self.solo_micros.shape, np.int64)


@dataclass(frozen=True)
class Solution:
    coalition: Ints  # [window, member], numbered from 1 in the order of their first members
    saving_micros: Floats  # [window]
    upper_bound_micros: Floats

    @property
    def optimal(self) -> Bools:
        return self.saving_micros > self.upper_bound_micros - 0.5


def numbered(leader: Ints) -> Ints:
    """Coalition numbers from each member's first partner, both as [window, member]."""
    numbers = np.cumsum(leader == np.arange(leader.shape[1]), axis=1)
    return np.take_along_axis(numbers, leader, axis=1)
