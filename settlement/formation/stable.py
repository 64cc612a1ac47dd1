"""Stable coalition structures (Chau et al., 2019): no group would rather be on its own.

Under each of the paper's rules all members rank groups alike, so taking the best remaining group
again and again leaves no group whose members would all gain by breaking away.
"""

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.formation.problem import Found, Problem, Shape, group_count
from settlement.numerics.arrays import Floats, Ints, kernel

MAX_GROUPS = 2_000_000


def refusal(shape: Shape) -> str | None:
    if group_count(shape.members, shape.max_size, MAX_GROUPS) <= MAX_GROUPS:
        return None
    return (
        f"compares at most {MAX_GROUPS:,} groups an hour, and {shape.members:,} members in groups "
        f"of up to {shape.max_size:,} make more"
    )


def stable(problem: Problem) -> Found:
    return Found(stable_labels(*problem.useful, problem.game.solo, problem.rule))


def stable_labels(groups: Groups, savings: Floats, solo: Floats, rule: str) -> Ints:
    """Any rule but `equal` and `proportional` is ranked as `egalitarian` is."""
    sizes = np.diff(groups.starts)
    if rule == "equal":
        # Cost per head. A member whose own cost is lower will not join.
        ranks, alone = (_by_group(solo, groups) - savings) / sizes, solo
    else:
        weights = _by_group(np.abs(solo), groups) if rule == "proportional" else sizes
        ranks, alone = -savings / np.maximum(weights, 1.0), np.zeros_like(solo)
    return _take_in_order(groups, np.argsort(ranks, kind="stable"), ranks, alone)


def _by_group(values: Floats, groups: Groups) -> Floats:
    return np.add.reduceat(values[groups.member], groups.starts[:-1])


@kernel
def _take_in_order(groups: Groups, order: Ints, ranks: Floats, alone: Floats) -> Ints:
    label, taken = np.arange(len(alone)), np.zeros(len(alone), np.bool_)
    for number in order:
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        willing = True
        for member in group:
            willing &= not taken[member] and ranks[number] < alone[member]
        if willing:
            for member in group:
                label[member], taken[member] = group[0], True
    return label
