"""Groups the members left alone, which costs nothing and pays when the forecast is wrong."""

import numpy as np

from settlement.dispatch.groups import groups_of
from settlement.formation.problem import NOISE_MICROS, Problem
from settlement.numerics.arrays import Ints


def numbered(label: Ints) -> Ints:
    """Renumber the coalitions from 1, in the order of their first members."""
    _, first, group = np.unique(label, return_index=True, return_inverse=True)
    return np.cumsum(first[group] == np.arange(len(label)))[first[group]]


def group_singletons(label: Ints, problem: Problem) -> Ints:
    """Group the members left alone, by a snake draft on their costs so that groups are mixed."""
    _, label, sizes = np.unique(label, return_inverse=True, return_counts=True)
    rest = np.flatnonzero(sizes[label] == 1)
    if len(rest) < 2:
        return label
    rest = rest[np.argsort(problem.game.solo[rest], kind="stable")]
    count = -(-len(rest) // problem.game.max_size)
    turn = np.arange(len(rest)) % (2 * count)
    dealt = np.minimum(turn, 2 * count - 1 - turn)
    groups = groups_of(dealt[None])
    harmless = problem.savings(groups._replace(member=rest[groups.member])) > -NOISE_MICROS
    label[rest] = np.where(harmless[dealt], len(label) + dealt, label[rest])
    return label
