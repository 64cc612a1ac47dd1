"""The three approximations to the Shapley value in Cremers et al. (2023), section 4.1."""

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.games import Game, Split, scaled_to

SAMPLES = 1000
_BETA, _GAMMA = 0.075, 0.2
_ROUND = 10  # samples drawn between two updates of the strata's spread


def last_marginal(game: Game) -> Split:
    """Charge each player its marginal cost on joining last, scaled to the total."""
    first, kind, _ = game.kinds
    without = game.costs_of(
        len(first), lambda numbers: first[numbers, None] != np.arange(len(game))
    )
    marginals = game.total - without
    # Where the marginals are only the total's rounding, they must not decide who pays.
    marginals[np.abs(marginals) < 1e-9 * np.abs(game.solo).max()] = 0
    return Split(scaled_to(game.total, marginals[kind]), "formula")


def stratified_expected_value(game: Game) -> Split:
    """Charge each player its mean marginal cost among average members, scaled to the total."""
    assert game.among_averages
    first, kind, _ = game.kinds
    means = np.array([game.among_averages(player).mean() for player in first.tolist()])
    return Split(scaled_to(game.total, means[kind]), "formula")


def adaptive_sampling(game: Game) -> Split:
    """Sample each player's marginal costs, most where they vary most (appendix C)."""
    first, kind, _ = game.kinds
    samples, random, players = game.samples or SAMPLES, game.random(), len(game)
    # By class and stratum. Measured from the player's own cost, which keeps the squares small.
    count, sums, squares = np.zeros((3, len(first), players))
    count[:, [0, -1]] = 1
    sums[:, -1] = game.total - game.costs(first[:, None] != np.arange(players)) - game.solo[first]
    for done in range(0, (samples - 2) * (players > 2), _ROUND):
        spread = np.sqrt(_variance(count, sums, squares))[:, 1:-1]
        chances = np.cumsum(
            _chances(spread, count[:, 1:-1] < 2, exploration(done, samples)), axis=1
        )
        draws = random.random_sample((len(first), min(_ROUND, samples - 2 - done), 1))
        stratum = 1 + (draws > chances[:, None, :-1]).sum(axis=2).ravel()
        row = np.repeat(np.arange(len(first)), draws.shape[1])
        marginals = _marginals(game, first[row], stratum, random)
        for table, values in ((count, 1), (sums, marginals), (squares, marginals**2)):
            np.add.at(table, (row, stratum), values)
    visited, count = count > 0, np.maximum(count, 1)
    means = game.solo[first] + (sums / count).sum(axis=1) / visited.sum(axis=1)
    # A stratum whose first samples happen to agree is starved, so its own spread is not trusted.
    spread = _variance(count, sums, squares)
    spread[:, 1:-1] = np.maximum(spread[:, 1:-1], spread.mean(axis=1, keepdims=True))
    variance = (spread / count).sum(axis=1) / visited.sum(axis=1) ** 2
    return Split(scaled_to(game.total, means[kind]), "sampling", np.sqrt(variance)[kind])


def exploration(done: int, samples: int) -> float:
    """Return the exploration rate, which falls from 1 by the double sigmoid of equation C.2."""
    falling = 1 / (1 + np.exp((_GAMMA - done / samples) / _BETA))
    return float(1 + 1 / (1 + np.exp(_GAMMA / _BETA)) - falling)


def _variance(count: Floats, sums: Floats, squares: Floats) -> Floats:
    deviations: Floats = np.maximum(squares - sums**2 / np.maximum(count, 1), 0)
    return np.where(count > 1, deviations / np.maximum(count - 1, 1), 0.0)


def _chances(spread: Floats, unknown: Bools, exploring: float) -> Floats:
    """Return each stratum's chance of being sampled; an unknown spread counts as very large."""
    spread = np.where(unknown.any(axis=1, keepdims=True), unknown, spread)
    spread[~spread.any(axis=1)] = 1
    exploiting: Floats = spread / spread.sum(axis=1, keepdims=True)
    chances: Floats = exploring / spread.shape[1] + (1 - exploring) * exploiting
    return chances


def _marginals(game: Game, player: Ints, size: Ints, random: np.random.RandomState) -> Floats:
    """Return each player's marginal cost on joining `size` random others, less its own cost."""
    rows, keys = np.arange(len(player)), random.random_sample((len(player), len(game)))
    keys[rows, player] = 2
    ahead = keys < np.sort(keys, axis=1)[rows, size][:, None]
    before = game.costs(ahead)
    ahead[rows, player] = True
    return game.costs(ahead) - before - game.solo[player]
