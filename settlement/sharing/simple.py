"""The rules of Chau et al. (2019), which need only each member's own cost and the total."""

import numpy as np

from settlement.sharing.games import Games, Splits, by_formula


def equal(games: Games) -> Splits:
    """Everyone pays the same."""
    return by_formula(games, (games.total / games.sizes)[games.game_of])


def proportional(games: Games) -> Splits:
    """The saving goes to each in proportion to the size of their own cost.

    That is the paper's formula where costs have one sign, and stays finite where they do not.
    """
    return by_formula(games, games.completed(games.solo, np.abs(games.solo)))


def egalitarian(games: Games) -> Splits:
    """Everyone saves the same.

    This is Nash's bargain too: with money free to move, equal savings maximise their product.
    """
    return by_formula(games, games.completed(games.solo, np.ones_like(games.solo)))
