"""The best pairs, as a maximum-weight matching."""

import numpy as np

from settlement.formation.problem import Problem, SearchResult
from settlement.numerics.arrays import Floats, Ints

MAX_MEMBERS = 3000
_MAX_BLOSSOM_EDGES = 150_000
_TIE_BITS = 40


def best_pairs(problem: Problem) -> SearchResult | None:
    """Find the best pairs by matching, or return None if that would take too long."""
    if len(problem) > MAX_MEMBERS:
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
