"""The rules of Chau et al. (2019), which need only each member's own cost and the total."""

import numpy as np

from settlement.sharing.games import Games, Splits, by_formula


def equal(games: Games) -> Splits:
    """Split the cost so that every player pays the same."""
    return by_formula(games, (games.total / games.sizes)[games.game_of])


def proportional(games: Games) -> Splits:
    """Split the saving in proportion to the size of each player's standalone cost.

    That is the paper's formula where costs have one sign, and stays finite where they do not.
    """
    return by_formula(games, games.completed(games.solo, np.abs(games.solo)))


def egalitarian(games: Games) -> Splits:
    """Split the cost so that every player saves the same.

    This is Nash's bargain too: with money free to move, equal savings maximise their product.
    """
    return by_formula(games, games.completed(games.solo, np.ones_like(games.solo)))
