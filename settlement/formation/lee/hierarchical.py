"""Form each area by itself, and then join the coalitions that result (Lee, section 6.4.2)."""

import numpy as np

from settlement.dispatch.groups import Groups, groups_of
from settlement.formation.lee import search
from settlement.formation.lee.strategies import merit_weighted_pbil
from settlement.formation.problem import Problem, ProblemSize, SearchResult
from settlement.formation.searches.partitions import MAX_DP, by_subsets, singles, value_table
from settlement.numerics.arrays import Ints


def by_pbil(problem: Problem) -> SearchResult:
    return _two_levels(problem, max_dp=0)


def by_dp(problem: Problem) -> SearchResult:
    return _two_levels(problem, max_dp=MAX_DP)


def dp_refusal(shape: ProblemSize) -> str | None:
    too_large = shape.largest_area > MAX_DP
    return f"takes at most {MAX_DP} members in an area" if too_large else search.refusal(shape)


def _partition(players: Groups, problem: Problem, max_dp: int) -> Ints:
    """Partition by dynamic programming, or by PBIL if there are more than `max_dp` players."""
    if len(players.hour) > max_dp:
        return search.search(merit_weighted_pbil, players, problem)
    return by_subsets(value_table(players, problem.game))[0]


def _two_levels(problem: Problem, max_dp: int) -> SearchResult:
    area, label = problem.game.inputs.market.area, np.empty(len(problem), np.int64)
    for number in np.unique(area):
        members = np.flatnonzero(area == number)
        local = _partition(singles(len(members))._replace(member=members), problem, max_dp)
        label[members] = members[np.unique(local, return_inverse=True)[1]]
    if area.any():
        coalitions = groups_of(label[None])
        joined = _partition(coalitions, problem, max_dp)
        label[coalitions.member] = np.repeat(joined, np.diff(coalitions.starts))
    return SearchResult(label)
