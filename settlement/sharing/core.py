"""The core, in which no coalition would pay less on its own, and the nucleolus at its centre."""

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.games import Game, Split, class_means

MAX_PLAYERS = 20
_TOLERANCE = 1e-9  # of the largest cost


def most_overcharged(game: Game, shares: Floats) -> tuple[Ints, float]:
    """Return the coalition that would gain most by leaving, and its gain: 0 in the core."""
    gains = _sums(shares) - game.every_cost()
    mask = int(np.argmax(gains))
    return np.flatnonzero(_members(np.array([mask]), len(game))[0]), float(gains[mask])


def nucleolus(game: Game) -> Split:
    """Compute the nucleolus: maximise the least saving of any coalition, then the next least.

    Nobody pays more than alone, unless the total leaves no choice.
    """
    from scipy.linalg import null_space

    players, costs = len(game), game.every_cost()
    costs -= _sums(game.solo)  # what remains is small, and so precise
    scale = np.abs(costs).max() or 1.0
    costs /= scale
    settled, levels = np.ones((1, players)), costs[-1:]
    singles = 1 << np.arange(players)
    listed = np.union1d(singles, len(costs) - 1 - singles)
    shares = np.full(players, costs[-1] / players)
    while (directions := null_space(settled)).size:
        # A coalition whose sum no remaining direction changes has nothing left to decide.
        undecided = (
            np.abs(_sums(directions @ game.random().random_sample(len(directions.T)))) > 1e-9
        )
        shares, listed, binding = _maximise_least(costs, undecided, listed, settled, levels)
        for row in _members(binding, players):
            if np.linalg.matrix_rank(np.vstack([settled, row])) > len(settled):
                settled, levels = np.vstack([settled, row]), np.append(levels, row @ shares)
    return Split(class_means(game.solo + scale * shares, game.kinds[1]), "linear programmes")


def _maximise_least(
    costs: Floats, undecided: np.ndarray, listed: Ints, settled: Floats, levels: Floats
) -> tuple[Floats, Ints, Ints]:
    """Maximise the least saving; return the shares, and the listed and binding coalitions.

    Only coalitions that have been found to bind are given to the solver.
    """
    from scipy.optimize import linprog

    players = settled.shape[1]
    bounds = [(None, 0 if costs[-1] <= 0 else None)] * players + [(None, None)]
    while True:
        listed = listed[undecided[listed]]
        solved = linprog(
            np.append(np.zeros(players), -1),
            A_ub=np.column_stack([_members(listed, players), np.ones(len(listed))]),
            b_ub=costs[listed],
            A_eq=np.column_stack([settled, np.zeros(len(settled))]),
            b_eq=levels,
            bounds=bounds,
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        assert solved.x is not None, solved.message
        shares, least = solved.x[:-1], solved.x[-1]
        savings = costs - _sums(shares)
        short = np.setdiff1d(np.flatnonzero(undecided & (savings < least - _TOLERANCE)), listed)
        if not len(short):
            return shares, listed, listed[solved.ineqlin.marginals < -_TOLERANCE]
        listed = np.append(listed, short[np.argsort(savings[short], kind="stable")[: 4 * players]])


def _members(masks: Ints, players: int) -> Floats:
    return (masks[:, None] >> np.arange(players) & 1).astype(np.float64)


def _sums(values: Floats) -> Floats:
    """Sum the players' values over every coalition, indexed by bit mask."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums
