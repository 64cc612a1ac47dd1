"""Form each area by itself, and then join the coalitions that result (Lee, section 6.4.2)."""

from collections.abc import Callable

import numpy as np

from settlement.dispatch.groups import Groups, groups_of
from settlement.formation.lee import search
from settlement.formation.lee.strategies import merit_weighted_pbil
from settlement.formation.problem import Problem, ProblemSize, SearchResult
from settlement.formation.searches.partitions import MAX_DP, by_subsets, singles, value_table
from settlement.numerics.arrays import Ints

_Solver = Callable[[Groups, Problem], Ints]


def using(solve: _Solver) -> Callable[[Problem], SearchResult]:
    return lambda problem: _two_levels(problem, solve)


def dp_refusal(shape: ProblemSize) -> str | None:
    too_large = shape.largest_area > MAX_DP
    return f"takes at most {MAX_DP} members in an area" if too_large else search.refusal(shape)


def by_pbil(players: Groups, problem: Problem) -> Ints:
    return search.search(merit_weighted_pbil, players, problem)


def by_dp(players: Groups, problem: Problem) -> Ints:
    """Partition by dynamic programming, or by PBIL if there are too many players for that."""
    if len(players.hour) > MAX_DP:
        return by_pbil(players, problem)
    return by_subsets(value_table(players, problem.game))[0]


def _two_levels(problem: Problem, solve: _Solver) -> SearchResult:
    area, label = problem.game.inputs.market.area, np.empty(len(problem), np.int64)
    for number in np.unique(area):
        members = np.flatnonzero(area == number)
        local = solve(singles(len(members))._replace(member=members), problem)
        label[members] = members[np.unique(local, return_inverse=True)[1]]
    if area.any():
        coalitions = groups_of(label[None])
        label[coalitions.member] = np.repeat(solve(coalitions, problem), np.diff(coalitions.starts))
    return SearchResult(label)
