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
    weights = np.abs(games.solo)
    weights[(games.sum(weights) == 0)[games.game_of]] = 1.0
    saving = games.sum(games.solo) - games.total
    return by_formula(games, games.solo - weights * (saving / games.sum(weights))[games.game_of])


def egalitarian(games: Games) -> Splits:
    """Everyone saves the same.

    This is Nash's bargain too: with money free to move, equal savings maximise their product.
    """
    saving = games.sum(games.solo) - games.total
    return by_formula(games, games.solo - (saving / games.sizes)[games.game_of])
