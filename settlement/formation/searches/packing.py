"""Choose among the listed groups, each member at most once, as an integer programme."""

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.formation.problem import Problem, SearchResult, group_count, labelled
from settlement.numerics.arrays import Floats
from settlement.numerics.programme import Programme, UnsolvableError

_MAX_LISTED, _MAX_COLUMNS = 50_000, 5000
_NODES = 20


def set_packing(problem: Problem) -> SearchResult | None:
    """Find the best disjoint groups by set packing, or return None if there are too many."""
    if group_count(len(problem), problem.game.max_size, _MAX_LISTED) > _MAX_LISTED:
        return None
    groups, savings = problem.useful
    if not len(savings):
        return SearchResult(np.arange(len(problem)), 0.0)
    if len(savings) > _MAX_COLUMNS:
        return None
    return best_packing(groups, savings, len(problem), _NODES)


def best_packing(groups: Groups, savings: Floats, members: int, nodes: int) -> SearchResult | None:
    programme, scale = Programme(), float(savings.max()) / 1000
    taken = programme.variables(len(savings), high=1, cost=-savings / scale, integer=True)
    once = programme.rows(members, high=1)
    programme.add(once[groups.member], (1, np.repeat(taken, np.diff(groups.starts))))
    try:
        solution = programme.solve(mip_rel_gap=0.0, mip_max_nodes=nodes)
    except UnsolvableError:
        return None
    chosen = np.flatnonzero(solution[taken] > 0.5)
    return SearchResult(labelled(groups, chosen, members), -solution.bound * scale)
