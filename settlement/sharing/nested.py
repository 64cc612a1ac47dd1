"""The nested Shapley value (Alonso Pedrero et al., 2024)."""

from collections.abc import Sequence

import numpy as np

from settlement.numerics.arrays import Bools, Floats
from settlement.sharing.games import Game, Netting, Split, Tree, scaled_to
from settlement.sharing.shapley import shapley
from settlement.sharing.trees import by_k_means, leaves


def nested_shapley(game: Game) -> Split:
    """Split the cost down a tree, at each node by the Shapley value among its branches.

    Without a tree, one is built on the players' features, or else on their own costs.
    """
    features = game.solo[:, None] if game.features is None else game.features
    tree = game.tree or by_k_means(features, np.arange(len(game)))
    shares, variance = np.zeros((2, len(game)))
    _split_node(game, tree, game.total, 0.0, shares, variance)
    method = "tree" if game.tree else "k-means"
    return Split(shares, method, np.sqrt(variance) if variance.any() else None)


def _split_node(
    game: Game, node: Tree, share: float, error: float, shares: Floats, variance: Floats
) -> None:
    if isinstance(node, int):
        shares[node], variance[node] = share, error
        return
    nodal = shapley(among(game, node)) if len(node) > 1 else Split(np.ones(1), "formula")
    parts = scaled_to(share, nodal.shares)
    errors = error * scaled_to(1.0, np.abs(nodal.shares)) ** 2
    errors += 0 if nodal.error is None else nodal.error**2
    for branch, part, its_error in zip(node, parts.tolist(), errors.tolist(), strict=True):
        _split_node(game, branch, part, its_error, shares, variance)


def among(game: Game, branches: Sequence[Tree]) -> Game:
    """Build the game in which each branch is one player, and nobody else takes part."""
    holds = np.zeros((len(branches), len(game)), np.bool_)
    for number, branch in enumerate(branches):
        holds[number, leaves(branch)] = True
    branch_of, inside = holds.argmax(axis=0), holds.max(axis=0)

    def costs(coalitions: Bools) -> Floats:
        return game.costs(coalitions[:, branch_of] & inside)

    kinds = [tuple(sorted(game.kinds[1][members].tolist())) for members in holds]
    netting = game.netting and Netting(game.netting.need_wh @ holds.T, game.netting.margin)
    classes, total = np.array([kinds.index(kind) for kind in kinds]), game.costs(inside[None])[0]
    return Game(game.costs(holds), float(total), costs, game.seed, game.samples, classes, netting)
