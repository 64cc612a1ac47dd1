"""Rules that follow the energy that was traded (Yan et al., 2023)."""

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.games import Games, Splits, by_formula, class_means


def contribution_factors(bought: Floats, sold: Floats, starts: Ints) -> Floats:
    """Return the contribution factors of equation 42, each side scaled by its largest trader."""

    def of_largest(traded: Floats) -> Floats:
        largest = np.repeat(np.maximum.reduceat(traded, starts[:-1]), np.diff(starts))
        return traded / np.where(largest > 0, largest, 1)

    return np.exp(of_largest(sold)) - np.exp(-of_largest(bought))


def general_nash(games: Games) -> Splits:
    """Split the saving by contribution factors: the Nash bargain with transferable money."""
    assert games.trades and games.classes
    classes = games.classes()
    bought, sold = (class_means(wh.astype(np.float64), classes) for wh in games.trades[:2])
    factors = contribution_factors(bought, sold, games.starts)
    return by_formula(games, games.completed(games.solo, factors))


def at_internal_price(games: Games) -> Splits:
    """Charge each player its retail bill, plus its shared energy at the internal price."""
    assert games.trades and games.trades.priced and games.classes
    return by_formula(games, class_means(games.trades.priced(), games.classes()))
