"""The exact Shapley value by classes of identical players (Cremers et al., 2023, section 4.2).

With every player in a class of its own, this is plain enumeration.
"""

import math
from functools import reduce

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.games import Game


def coalition_count(game: Game) -> int:
    """Count the distinct coalitions, treating players of one class as interchangeable."""
    return math.prod(size + 1 for size in game.kinds[2].tolist())


def by_classes(game: Game) -> Floats:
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
    return np.array([float(math.comb(count, chosen)) for chosen in range(count + 1)])
