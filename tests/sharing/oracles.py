"""Random games, and their values straight from the definitions."""

from itertools import combinations, permutations
from math import comb

import numpy as np

from settlement.sharing.games import Game, Netting

SIGNS = {"positive": (1, 50), "negative": (-50, -1), "mixed": (-50, 50), "zero": (0, 0)}


def random_cost(players, seed, signs="mixed"):
    random, (low, high) = np.random.default_rng(seed), SIGNS[signs]
    groups = (c for size in range(1, len(players) + 1) for c in combinations(players, size))
    table = {frozenset(group): float(random.integers(low, high + 1)) for group in groups}
    return lambda coalition: table.get(frozenset(coalition), 0.0)


def mean_marginals(players, cost, keeps=lambda order: True):
    orders = [order for order in permutations(players) if keeps(order)]
    return {
        p: np.mean([cost(o[: o.index(p) + 1]) - cost(o[: o.index(p)]) for o in orders])
        for p in players
    }


def netting_game(needs, **known):
    """`needs` is in Wh, as [interval, player], at 200 micros in and 100 out."""

    def costs(coalitions):
        net = coalitions @ needs.T
        return np.where(net > 0, 200.0 * net, 100.0 * net).sum(axis=1)

    everyone = np.eye(needs.shape[1], dtype=bool)
    known.setdefault("netting", Netting(needs, np.full(len(needs), 100.0)))
    return Game(costs(everyone), costs(everyone.any(axis=0)[None])[0], costs, **known)


def by_subsets(game):
    """Equation 7 of Cremers et al., over every coalition."""
    players, masks = len(game), np.arange(2 ** len(game))
    members = masks[:, None] >> np.arange(players) & 1 > 0
    costs, values = game.costs(members), []
    weight = np.array([1 / (players * comb(players - 1, size)) for size in range(players)])
    for player in range(players):
        without = masks[~members[:, player]]
        marginals = costs[without | 1 << player] - costs[without]
        values.append((weight[members[without].sum(axis=1)] * marginals).sum())
    return np.array(values)
