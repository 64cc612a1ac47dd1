"""Stable coalition structures (Chau et al., 2019): no group would rather be on its own.

Under each of the paper's rules all members rank groups alike, so taking the best remaining group
again and again leaves no group whose members would all gain by breaking away. Under any other
rule that is only where the search in `blocking` starts.
"""

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.formation.leftovers import group_singletons
from settlement.formation.problem import Problem, ProblemSize, SearchResult, group_count
from settlement.formation.searches.blocking import (
    Stability,
    gains_under,
    search,
    splits_the_saving,
    without_losers,
)
from settlement.numerics.arrays import Floats, Ints, kernel

MAX_GROUPS = 2_000_000
_OF_THE_PAPER = ("equal", "proportional", "egalitarian", "nash")
_HALVE_A_PAIRS_SAVING = ("shapley", "owen", "nested-shapley", "nucleolus", "adaptive-sampling")


def refusal(shape: ProblemSize) -> str | None:
    if group_count(shape.members, shape.max_size, MAX_GROUPS) <= MAX_GROUPS:
        return None
    return (
        f"compares at most {MAX_GROUPS:,} groups an hour, and {shape.members:,} members in groups "
        f"of up to {shape.max_size:,} form more"
    )


def stable(problem: Problem) -> SearchResult:
    return SearchResult(stable_labels(*problem.useful, problem.game.solo, problem.rule))


def with_leftovers(label: Ints, problem: Problem) -> Ints:
    """Group the members left alone, except under `equal`, where the cheaper ones would lose."""
    return label if problem.rule == "equal" else group_singletons(label, problem)


def stabilised(greedy: Ints, problem: Problem) -> tuple[Ints, Stability]:
    """Turn the greedy structure into one that is stable under the actual rule, if possible."""
    if ranked_alike(problem):
        return with_leftovers(greedy, problem), Stability.STABLE
    label, stability = search(greedy, problem)
    # No group blocks where its members gain more, so leftovers may be grouped if none loses.
    grouped, was_alone = with_leftovers(label, problem), np.bincount(label)[label] == 1
    gains = gains_under(np.where(was_alone, grouped, -1 - np.arange(len(label))), problem)
    return without_losers(grouped, gains), stability


def ranked_alike(problem: Problem) -> bool:
    """Tell whether all members rank groups as `stable_labels` does, which proves stability."""
    if problem.agreement.pay_wear or not splits_the_saving(problem):
        return False
    if problem.rule == "proportional" and (np.abs(problem.game.solo) < 1).sum() > 1:
        # Members who cost nothing alone have no ratio to rank by.
        return bool((_by_group(np.abs(problem.game.solo), problem.useful[0]) >= 1).all())
    in_pairs = problem.game.max_size == 2 and problem.rule in _HALVE_A_PAIRS_SAVING
    return in_pairs or problem.rule in _OF_THE_PAPER


def stable_labels(groups: Groups, savings: Floats, solo: Floats, rule: str) -> Ints:
    """Take the best free group repeatedly, ranked as `equal`, `proportional` or `egalitarian`."""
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
