"""The Owen value (1977): marginal costs over the orders in which each union arrives together."""

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.games import Game, Split, class_means
from settlement.sharing.shapley import ENUMERATED, SAMPLES, class_values, shapley
from settlement.sharing.trees import leaves

_FEWEST_ORDERS = 32


def owen(game: Game) -> Split:
    """Compute the Owen value, with the root's branches as unions; the Shapley value if none."""
    unions = [leaves(branch) for branch in game.tree or []]
    if len(unions) in (0, 1, len(game)):
        return shapley(game)
    union = np.empty(len(game), np.int64)
    for number, members in enumerate(unions):
        union[members] = number
    if sum(2 ** (len(unions) - 1 + len(u)) for u in unions) > max(ENUMERATED, game.samples or 0):
        return _sampled(game, union)
    shares = np.empty(len(game))
    for members in unions:
        shares[members] = _of_union(game, union, members)
    return Split(shares + (game.total - shares.sum()) / len(game), "enumeration")


def _of_union(game: Game, union: Ints, members: list[int]) -> Floats:
    """Return a union's Shapley values in the game of their mean cost after the other unions."""
    others = int(union.max())
    bit = union - (union > union[members[0]])
    bit[members] = others + np.arange(len(members))[::-1]

    def coalitions(numbers: Ints) -> Bools:
        return np.asarray(numbers[:, None] >> bit & 1, np.bool_)

    costs = game.costs_of(2 ** (others + len(members)), coalitions).reshape(-1, 2**others)
    ahead = np.bitwise_count(np.arange(2**others))
    chance = 1 / (np.bincount(ahead)[ahead] * (others + 1))
    return class_values((costs * chance).sum(axis=1).reshape([2] * len(members)))


def _sampled(game: Game, union: Ints) -> Split:
    """Estimate the Owen value from random orders, each paired with its reverse."""
    players, random = len(game), game.random()
    count = max((game.samples or SAMPLES) // (2 * players), _FEWEST_ORDERS)
    marginals = np.zeros((count, players))
    for row in marginals:
        order = np.lexsort((random.permutation(players), random.permutation(players)[union]))
        for arriving in (order, order[::-1]):
            costs = game.costs(np.argsort(arriving) < np.arange(players)[:, None])
            row[arriving] += np.diff(costs, append=game.total) / 2
    # Identical players are alike within a union, and so are those who are a union by themselves.
    place = np.where(np.bincount(union)[union] > 1, union + 1, 0)
    alike = np.unique(place * players + game.kinds[1], return_inverse=True)[1]
    error = np.sqrt(class_means(marginals.var(axis=0, ddof=1), alike) / count)
    return Split(class_means(marginals.mean(axis=0), alike), "sampling", error)
