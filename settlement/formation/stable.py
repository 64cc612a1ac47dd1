"""Stable coalition structures (Chau et al., 2019): no group would rather be on its own.

Under each of the paper's rules all members rank groups alike, so taking the best remaining group
again and again leaves no group whose members would all gain by breaking away.
"""

from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from settlement.arrays import Floats, Ints, kernel
from settlement.dispatch.market import new_desk
from settlement.dispatch.valuation import Scene, cost_micros
from settlement.formation.problem import Problem, Solution, numbered

MAX_GROUPS = 250_000
PER_HEAD, BY_RATIO, BY_COST = range(3)
_RANKING = {"proportional": BY_RATIO, "equal": BY_COST}
_NOISE_MICROS = 0.5


def refusal(members: int, max_size: int) -> str | None:
    count = 0
    for size in range(2, max_size + 1):
        count += comb(members, size)
        if count > MAX_GROUPS:
            return (
                f"`stable` compares at most {MAX_GROUPS:,} groups an hour, and {members} members "
                f"in groups of up to {max_size} make more; set max_size to {size - 1} or less"
            )
    return None


def stable(problem: Problem) -> Solution:
    starts, members = _candidates(problem.solo_micros.shape[1], problem.max_size)
    ranking = _RANKING.get(problem.rule, PER_HEAD)
    leader = _leaders(
        starts, members, problem.scene, problem.solo_micros, ranking, problem.max_size
    )
    coalition = numbered(leader)
    saving = problem.saving_micros(coalition)
    bound = np.maximum(saving, problem.saving_micros(problem.grand_coalition()))
    return Solution(coalition, saving, bound)


@lru_cache(maxsize=16)
def _candidates(members: int, max_size: int) -> tuple[Ints, Ints]:
    """Every group, the small ones first, so that they win ties."""
    groups = [g for size in range(1, max_size + 1) for g in combinations(range(members), size)]
    starts = np.cumsum([0, *map(len, groups)])
    return starts, np.array([member for group in groups for member in group], np.int64)


@kernel
def _leaders(
    starts: Ints, members: Ints, scene: Scene, solo: Floats, ranking: int, max_size: int
) -> Ints:
    leaders = np.empty(solo.shape, np.int64)
    for window in range(len(solo)):
        leader = leaders[window]
        leader[:] = np.arange(len(leader))
        taken = np.zeros(len(leader), np.bool_)
        for number in _best_first(starts, members, scene, window, solo[window], ranking):
            free = True
            for seat in range(starts[number], starts[number + 1]):
                free &= not taken[members[seat]]
            if free:
                for seat in range(starts[number], starts[number + 1]):
                    taken[members[seat]] = True
                    leader[members[seat]] = members[starts[number]]
        _group_the_rest(np.flatnonzero(~taken), leader, scene, window, solo[window], max_size)
    return leaders


@kernel
def _best_first(
    starts: Ints, members: Ints, scene: Scene, window: int, solo: Floats, ranking: int
) -> Ints:
    """The groups worth forming. An equal split ranks lone members too, as some gain by no group."""
    desk = new_desk(scene.market)
    numbers, ranks = np.empty(len(starts), np.int64), np.empty(len(starts))
    count = 0
    for number in range(len(starts) - 1):
        group = members[starts[number] : starts[number + 1]]
        cost = cost_micros(group, scene, window, desk)
        saving, weight = -cost, 0.0
        for member in group:
            saving += solo[member]
            weight += abs(solo[member])
        if ranking == BY_COST:
            ranks[count] = cost / len(group)
        elif saving > _NOISE_MICROS:
            ranks[count] = -saving / (max(weight, 1.0) if ranking == BY_RATIO else len(group))
        else:
            continue
        numbers[count] = number
        count += 1
    return numbers[np.argsort(ranks[:count], kind="mergesort")]


@kernel
def _group_the_rest(
    rest: Ints, leader: Ints, scene: Scene, window: int, solo: Floats, max_size: int
) -> None:
    """Grouping those left over costs nothing, and pays when the forecast is wrong.

    They are dealt out in order of cost, back and forth, so that each group is as mixed as can be.
    """
    desk = new_desk(scene.market)
    rest = rest[np.argsort(solo[rest], kind="mergesort")]
    count = -(-len(rest) // max_size)
    turn = np.arange(len(rest)) % max(2 * count, 1)
    dealt = np.minimum(turn, 2 * count - 1 - turn)
    for number in range(count):
        group = np.sort(rest[dealt == number])
        if cost_micros(group, scene, window, desk) < solo[group].sum() + _NOISE_MICROS:
            leader[group] = group[0]
