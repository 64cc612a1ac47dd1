"""Finds one coalition that covers its own need, with everyone else alone.

Without a size cap, two such coalitions merge at no loss. So the question is only whom to take in.
"""

import numpy as np

from settlement.dispatch.market import WH_PER_KWH
from settlement.dispatch.valuation import only_nets
from settlement.formation.problem import Problem, SearchResult
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.numerics.programme import Programme, UnsolvableError

_NODES = 20
_GAP_OF_A_START = 1e-3
_FIRST_CORE = 48
_MAX_BITS = 2 * 10**9  # kept for tracing the choice back


def one_island(problem: Problem) -> SearchResult:
    """Find the best self-sufficient coalition; with batteries or several tariffs, a heuristic."""
    game, need = problem.game, problem.need_wh
    market = game.inputs.market
    buys, sells = (
        p[game.hour][:, market.tariff] for p in (market.import_price, market.export_price)
    )
    margin = (buys - sells.mean(axis=1, keepdims=True) - market.fee) / WH_PER_KWH
    # A need that it would not pay to serve stays with the grid, so that member cannot join.
    eligible = ~((need > 0) & (margin <= 0)).any(axis=0)
    if len(need) == 1 and not market.area.any():
        surplus = -int(need[need < 0].sum())
        served, most_wh = max_subset_sum(need[0] * eligible, surplus)
        inside, bound = served | (need[0] <= 0), most_wh * float(margin.max())
    else:
        gain = (np.maximum(need, 0) * margin).sum(axis=0)
        inside, bound = _knapsack(problem, gain, eligible, sells.mean(axis=1) / WH_PER_KWH)
    label = np.where(inside, len(inside), np.arange(len(inside)))
    return SearchResult(label, max(bound, 0.0) if only_nets(game.inputs)[game.hour] else np.inf)


def _knapsack(
    problem: Problem, gain: Floats, eligible: Bools, sells: Floats
) -> tuple[Bools, float]:
    """Choose the members by an integer programme with each area's shortfall in each interval."""
    market, need = problem.game.inputs.market, problem.need_wh[:, eligible]
    area, intervals = market.area[eligible], len(need)
    if not eligible.any():
        return eligible, 0.0
    areas, arrives = int(area.max()) + 1, market.crossing if market.area.any() else 1.0
    loses = sells[:, None] * (1 / arrives - 1)
    programme = Programme()
    scale = max(np.abs(gain[eligible]).max(), np.abs(loses).max(), 1.0) / 1000
    joins = programme.variables(len(area), high=1, cost=-gain[eligible] / scale, integer=True)
    lacking = programme.variables((intervals, areas), cost=loses / scale)
    programme.add(programme.require((-1, lacking), high=0)[:, area], (need, joins))
    covered = programme.rows((intervals, 1), high=0)
    programme.add(covered, (arrives * need, joins), (1 - arrives, lacking))
    gap = 0.0 if only_nets(problem.game.inputs)[problem.game.hour] else _GAP_OF_A_START
    inside = problem.need_wh.max(axis=0) <= 0
    try:
        solution = programme.solve(mip_rel_gap=gap, mip_max_nodes=_NODES)
    except UnsolvableError:
        return inside, np.inf
    inside[eligible] |= solution[joins] > 0.5
    return inside, -solution.bound * scale


def max_subset_sum(sizes: Ints, capacity: int) -> tuple[Bools, int]:
    """Return the items that fill the capacity best, and an upper bound on any choice's total.

    Many items nearly always fill the capacity exactly. So most are taken greedily, and only a core
    is searched, which grows until the fit is exact or it holds every item.
    """
    order = np.argsort(-sizes, kind="stable")
    order = order[(sizes[order] <= capacity) & (sizes[order] > 0)]
    chosen = np.zeros(len(sizes), np.bool_)
    if sizes[order].sum() <= capacity:
        chosen[order] = True
        return chosen, int(sizes[order].sum())
    unit = int(np.gcd.reduce(sizes[order]))
    items, room, count = sizes[order] // unit, capacity // unit, _FIRST_CORE
    best = _greedily(items, room)
    while items[best].sum() < room:
        spread = np.linspace(0, len(items) - 1, count // 2).astype(np.int64)
        in_core = np.arange(len(items)) >= len(items) - count
        in_core[spread] = True
        taken = _greedily(items * ~in_core, room - int(items[in_core].sum()) // 2) & ~in_core
        left = min(room - int(items[taken].sum()), int(items[in_core].sum()))
        if left * int(in_core.sum()) > _MAX_BITS:
            break
        taken[in_core] = _exactly(items[in_core].tolist(), left)
        best = max(best, taken, key=lambda choice: int(items[choice].sum()))
        room, count = int(items[best].sum()) if in_core.all() else room, 4 * count
    chosen[order[best]] = True
    return chosen, room * unit


def _greedily(items: Ints, room: int) -> Bools:
    taken = []
    for item in items.tolist():
        taken.append(item <= room)
        room -= item * taken[-1]
    return np.array(taken, np.bool_)


def _exactly(items: list[int], room: int) -> list[bool]:
    """Solve subset sum exactly: bit s of `sums[k]` is set if some of the first k items sum to s."""
    within, sums = (2 << room) - 1, [1]
    for item in items:
        sums.append((sums[-1] | sums[-1] << item) & within)
    total, taken = sums.pop().bit_length() - 1, []
    for item in reversed(items):
        taken.append(not sums.pop() >> total & 1)
        total -= item * taken[-1]
    return taken[::-1]
