"""The Shapley value: each player's marginal cost, averaged over every order of joining."""

from functools import reduce
from itertools import combinations
from math import comb, prod

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.convolution import netted_wh, work
from settlement.sharing.games import Game, Split, class_means

MAX_PLAYERS = 1000
SAMPLES, SAMPLES_PER_PLAYER = 4096, 8
ENUMERATED = 2**16  # up to this many coalitions are enumerated rather than sampled
_ENUMERATED_FIRST = 2**8
_MAX_CONVOLUTION_WORK = 4e10
_MAX_CONTROL_WORK = 2e9
_LISTED_UP_TO = 4  # times the draws; with more coalitions than that, repeats are drawn again


def shapley(game: Game) -> Split:
    """Compute the Shapley value: exactly where that is affordable, and else by regression."""
    count, netting = coalition_count(game), game.netting
    nets = netting and len(netting.margin) and count > _ENUMERATED_FIRST
    if netting and nets and sum(map(work, netting.need_wh)) < _MAX_CONVOLUTION_WORK:
        savings = [margin * netted_wh(need) for need, margin in zip(*netting, strict=True)]
        shares = game.solo - np.sum(savings, axis=0)
        # The total is the coalition's cash, which has been rounded to a micro.
        return Split(shares + (game.total - shares.sum()) / len(game), "convolution")
    samples = max(game.samples or SAMPLES, SAMPLES_PER_PLAYER * len(game))
    if count <= max(ENUMERATED, samples):
        return Split(by_classes(game), "enumeration" if count == 2 ** len(game) else "classes")
    return by_regression(game, samples)


def coalition_count(game: Game) -> int:
    """Count the distinct coalitions, treating players of one class as interchangeable."""
    return prod(size + 1 for size in game.kinds[2].tolist())


def by_classes(game: Game) -> Floats:
    """The exact Shapley value by classes of identical players (Cremers et al., 2023, section 4.2).

    With every player in a class of its own, this is plain enumeration.
    """
    _, kind, sizes = game.kinds
    shape = tuple((sizes + 1).tolist())
    place = np.empty_like(kind)  # within its class
    place[np.argsort(kind, kind="stable")] = np.concatenate([np.arange(size) for size in sizes])

    def coalitions(numbers: Ints) -> Bools:
        return np.stack(np.unravel_index(numbers, shape), axis=1)[:, kind] > place

    costs = game.costs_of(coalition_count(game), coalitions)
    costs[-1] = game.total
    return class_values(costs.reshape(shape))[kind]


def class_values(costs: Floats) -> Floats:
    """Return each class's Shapley value. `costs` has an axis per class, indexed by head count."""
    sizes = [length - 1 for length in costs.shape]
    stratum = 1 / (sum(sizes) * _binomials(sum(sizes) - 1))
    values = []
    for axis in range(len(sizes)):
        others = [size - (number == axis) for number, size in enumerate(sizes)]
        ways = reduce(np.multiply.outer, map(_binomials, others))
        ahead = reduce(np.add.outer, (np.arange(size + 1) for size in others))
        values.append((ways * stratum[ahead] * np.diff(costs, axis=axis)).sum())
    return np.array(values)


def _binomials(count: int) -> Floats:
    return np.array([float(comb(count, chosen)) for chosen in range(count + 1)])


def by_regression(game: Game, evaluations: int) -> Split:
    """The Shapley value, estimated by regression on pairs of complementary coalitions.

    It is the best additive fit to the game under the Shapley kernel. Every size of coalition gets
    the same number of draws, without replacement (Musco and Witter, 2025). Netting games that
    resemble the real one join the fit, and since their values are known exactly, only what they
    miss is sampled.
    """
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
