"""The method `exact`: tries the solvers that fit the case until the optimum is proven."""

from collections.abc import Iterator

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.dispatch.valuation import only_nets
from settlement.formation.problem import NOISE_MICROS, Problem, SearchResult, group_count, labelled
from settlement.formation.searches.annealing import anneal
from settlement.formation.searches.best_fit import best_fit
from settlement.formation.searches.island import one_island
from settlement.formation.searches.partitions import MAX_DP, dp
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, UnsolvableError

_MAX_DP_GROUPS = 8200  # 13 members without a cap, or 20 in fours
_CLOSE_ENOUGH = 0.999  # of the bound; local search stops there
_WORTH_ANOTHER_TRY = 0.995
_MAX_MATCHED = 3000
_MAX_BLOSSOM_EDGES = 150_000
_TIE_BITS = 40
_MAX_LISTED, _MAX_COLUMNS = 50_000, 5000
_NODES = 20


class _Best:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.bound = problem, problem.bound
        self.label, self.saving = np.arange(len(problem)), 0.0
        self.margin = 0.0  # by which another structure must be better

    def consider(self, found: SearchResult) -> None:
        self.bound = min(self.bound, found.bound)
        if (saving := self.problem.saving(found.label)) > self.saving + self.margin:
            self.label, self.saving = found.label, saving


def exact(problem: Problem) -> SearchResult:
    best = _Best(problem)
    for found in _attempts(problem, best):
        if found:
            best.consider(found)
        if best.saving > best.bound - NOISE_MICROS:
            break
    return SearchResult(best.label, best.bound)


def _attempts(problem: Problem, best: _Best) -> Iterator[SearchResult | None]:
    game, members = problem.game, len(problem)
    small = members <= MAX_DP and group_count(members, game.max_size) <= _MAX_DP_GROUPS
    if game.max_size < members:
        yield SearchResult(best_fit(problem))
    elif not game.island:
        grand = np.zeros(members, np.int64)
        bound = problem.saving(grand) if only_nets(game.inputs)[game.hour] else np.inf
        yield SearchResult(grand, bound)
        # A split that gains only on the forecast's rounding would lose on its errors.
        best.margin = problem.rounding + NOISE_MICROS
        yield SearchResult(game.inputs.market.area)
    elif not small or (len(problem.need_wh) == 1 and not game.inputs.market.area.any()):
        yield one_island(problem)
    if game.max_size == 2:
        yield best_pairs(problem)
    if small:
        yield dp(problem)
    enough = min(best.bound * _CLOSE_ENOUGH, best.bound - problem.rounding)
    if best.saving < enough:
        yield SearchResult(anneal(problem, best.label, enough, effort=1))
    # With batteries the bound is looser, so a gap is no sign that more effort would pay.
    if best.saving < best.bound * _WORTH_ANOTHER_TRY and only_nets(game.inputs)[game.hour]:
        yield SearchResult(anneal(problem, best.label, enough, effort=8))
    yield set_packing(problem)


def best_pairs(problem: Problem) -> SearchResult | None:
    """Find the best pairs by maximum-weight matching, or None if that would take too long."""
    if len(problem) > _MAX_MATCHED:
        return None
    groups, savings = problem.useful
    ends = groups.member.reshape(-1, 2)
    sells = problem.game.as_seller > problem.game.as_buyer
    if (sells[ends[:, 0]] != sells[ends[:, 1]]).all():
        pairs = _by_assignment(np.where(sells[ends[:, :1]], ends, ends[:, ::-1]), savings)
    elif len(savings) <= _MAX_BLOSSOM_EDGES:
        pairs = _by_blossoms(ends, savings, len(problem))
    else:
        return None
    label = np.arange(len(problem))
    label[pairs[:, 1]] = pairs[:, 0]
    return SearchResult(label, problem.saving(label))


def _by_assignment(ends: Ints, savings: Floats) -> Ints:
    """Match pairs as an assignment problem; each row of `ends` is a seller and then a buyer."""
    from scipy.optimize import linear_sum_assignment

    (sellers, row), (buyers, column) = (np.unique(end, return_inverse=True) for end in ends.T)
    table = np.zeros((len(sellers), len(buyers)))
    table[row, column] = savings
    row, column = linear_sum_assignment(table, maximize=True)
    return np.column_stack([sellers[row], buyers[column]])[table[row, column] > 0]


def _by_blossoms(ends: Ints, savings: Floats, members: int) -> Ints:
    import rustworkx

    # Random low bits make the optimum unique, so it does not hang on how the library breaks ties.
    ties = np.random.RandomState(0).randint(2**_TIE_BITS // members, size=len(ends), dtype=np.int64)
    rows = zip(ends.tolist(), savings.tolist(), ties.tolist(), strict=True)
    graph: rustworkx.PyGraph[None, int] = rustworkx.PyGraph()
    graph.add_nodes_from([None] * members)
    graph.add_edges_from([(a, b, (round(s * 1000) << _TIE_BITS) + tie) for (a, b), s, tie in rows])
    matching = rustworkx.max_weight_matching(graph, weight_fn=int)
    return np.array(list(matching), np.int64).reshape(-1, 2)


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
    """Choose among the listed groups, each member at most once, as an integer programme."""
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
