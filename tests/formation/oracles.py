"""Formation problems, and their answers by brute force."""

from functools import cache
from itertools import combinations

import numpy as np

from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.model.sections.settings import FormationSettings

BUYS, SELLS = 200, 100  # micros per Wh


def formed(needs, areas=None, rule="egalitarian", seed=0, **settings):
    """`needs` is in Wh, as [member, interval]."""
    inputs = inputs_of_positions(needs.T, BUYS / 1000, SELLS / 1000, areas, transformer_loss=0.02)
    return form(inputs, FormationSettings(**settings), rule, [seed])


def groups_in(solution):
    coalition = solution.coalition[0]
    return [tuple(np.flatnonzero(coalition == number).tolist()) for number in np.unique(coalition)]


def grid_wh(needs, areas=None):
    """What a group imports and exports by interval. Of what crosses areas, 96 % arrives."""
    areas = np.zeros(len(needs), int) if areas is None else areas
    net = np.array([needs[areas == area].sum(axis=0) for area in {0, *areas}])
    need, surplus = net.clip(min=0).sum(axis=0), -net.clip(max=0).sum(axis=0)
    received = np.minimum(need, surplus * 96 // 100)
    return need - received, surplus + (received * 100 // -96)


def netting_cost(needs, areas=None):
    imported, exported = grid_wh(needs, areas)
    return float(imported.sum() * BUYS - exported.sum() * SELLS)


def netting_saving(needs, areas, island):
    """The saving of a group, or minus infinity if it may not form."""
    solo = [netting_cost(need[None]) for need in needs]

    def saving(group):
        own = needs[list(group)], None if areas is None else areas[list(group)]
        if island and len(group) > 1 and grid_wh(*own)[0].any():
            return -np.inf
        return sum(solo[member] for member in group) - netting_cost(*own)

    return saving


def best_saving(saving, members, max_size):
    saving = cache(saving)

    @cache
    def best(left):
        groups = [(*left[:1], *rest) for n in range(max_size) for rest in combinations(left[1:], n)]
        rests = (tuple(member for member in left if member not in group) for group in groups)
        return left and max(saving(g) + (best(r) or 0) for g, r in zip(groups, rests, strict=True))

    return best(tuple(range(members)))
