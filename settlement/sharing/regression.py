"""The Shapley value, estimated by regression on pairs of complementary coalitions.

It is the best additive fit to the game under the Shapley kernel. Every size of coalition gets the
same number of draws, without replacement (Musco and Witter, 2025). Netting games that resemble the
real one join the fit, and since their values are known exactly, only what they miss is sampled.
"""

from itertools import combinations
from math import comb

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.convolution import netted_wh, work
from settlement.sharing.games import Game, Split, class_means

_MAX_CONTROL_WORK = 2e9
_LISTED_UP_TO = 4  # times the draws; with more coalitions than that, repeats are drawn again


def by_regression(game: Game, evaluations: int) -> Split:
    players = len(game)
    coalitions, weights, unsampled = _draw_pairs(players, evaluations // 2 - 1, game.random())
    size = coalitions.sum(axis=1) / players

    def odd_part(of_drawn: Floats, of_others: Floats, total: float) -> Floats:
        odd: Floats = (of_drawn - of_others + total * (1 - 2 * size)) / 2
        return odd

    columns, known = [coalitions - size[:, None]], [np.eye(players) - 1 / players]
    for need_wh in _controls(game):
        values = netted_wh(need_wh)
        drawn, others = (_netted(side, need_wh) for side in (coalitions, ~coalitions))
        total = float(values.sum())
        columns.append(odd_part(drawn, others, total)[:, None] / total)
        known.append(values[:, None] / total - 1 / players)
    costs = odd_part(game.costs(coalitions), game.costs(~coalitions), game.total)

    root = np.sqrt(weights)
    design, target = np.hstack(columns) * root[:, None], costs * root
    inverse = np.linalg.pinv(design.T @ design, rtol=1e-11, hermitian=True)
    residual = target - design @ (fit := inverse @ (design.T @ target))
    # A sandwich estimate, to which sizes that were drawn in full add nothing.
    influence = (design * (residual * np.sqrt(unsampled))[:, None]) @ (np.hstack(known) @ inverse).T
    variance = (influence**2).sum(axis=0) * len(target) / max(len(target) - design.shape[1], 1)
    shares, kind = game.total / players + np.hstack(known) @ fit, game.kinds[1]
    return Split(class_means(shares, kind), "regression", np.sqrt(class_means(variance, kind)))


def _netted(coalitions: Bools, need_wh: Ints) -> Floats:
    return np.asarray(coalitions @ np.abs(need_wh) - np.abs(coalitions @ need_wh)) / 2


def _controls(game: Game) -> list[Ints]:
    terms = [] if game.netting is None else list(np.unique(game.netting.need_wh, axis=0))
    return [need for need in terms if 0 < work(need) * len(terms) < _MAX_CONTROL_WORK]


def _draw_pairs(
    players: int, pairs: int, random: np.random.RandomState
) -> tuple[Bools, Floats, Floats]:
    """Draw complementary pairs; return each smaller side, its weight and its unsampled part."""
    drawn, weights, unsampled = [], [], []
    for size in range(1, players // 2 + 1):
        halved = 1 + (2 * size == players)  # a coalition of half pairs with another of its size
        there_are = comb(players, size) // halved
        fair = pairs * 2 // halved // (players + 1 - 2 * size)
        count = max(min(there_are, fair), 1)
        drawn.append(_distinct(players - halved + 1, size, count, random, players))
        weights += [1 / (halved * count * size * (players - size))] * count
        unsampled += [1 - count / there_are] * count
        pairs -= count
    return np.vstack(drawn), np.array(weights), np.array(unsampled)


def _distinct(
    among: int, size: int, count: int, random: np.random.RandomState, players: int
) -> Bools:
    """Draw `count` different coalitions of `size` from the first `among` players."""
    if comb(among, size) <= _LISTED_UP_TO * count:
        listed = np.array(list(combinations(range(among), size)))
        members = listed[random.permutation(len(listed))[:count]]
    else:
        found: dict[bytes, Ints] = {}
        while len(found) < count:
            order = np.argsort(random.random_sample((count - len(found), among)), axis=1)
            found |= {row.tobytes(): row for row in np.sort(order[:, :size], axis=1)}
        members = np.array(list(found.values()))
    coalitions = np.zeros((count, players), np.bool_)
    np.put_along_axis(coalitions, members, True, axis=1)
    return coalitions
