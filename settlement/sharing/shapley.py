"""The Shapley value: each player's marginal cost, averaged over every order of joining."""

from functools import cache
from math import comb

import numpy as np

from settlement.arrays import Bools, Floats, kernel
from settlement.sharing.games import Game, Split

MAX_PLAYERS = 12


def shapley(game: Game) -> Split:
    size = len(game)
    costs = np.concatenate([[0.0], game.costs(_proper_subsets(size)), [game.total]])
    weights = np.array([1 / (size * comb(size - 1, others)) for others in range(size)])
    return Split(_weighted_marginals(costs, weights), "enumeration")


@cache
def _proper_subsets(size: int) -> Bools:
    """Row r is the coalition whose bits are r + 1."""
    return (np.arange(1, 2**size - 1)[:, None] >> np.arange(size) & 1).astype(np.bool_)


@kernel
def _weighted_marginals(costs: Floats, weights: Floats) -> Floats:
    shares = np.zeros(len(weights))
    sizes = np.zeros(len(costs), np.int64)
    for others in range(len(costs)):
        sizes[others] = sizes[others >> 1] + (others & 1)
        for player in range(len(shares)):
            if not others >> player & 1:
                marginal = costs[others | 1 << player] - costs[others]
                shares[player] += weights[sizes[others]] * marginal
    return shares
