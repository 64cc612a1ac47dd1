"""Finds one coalition that covers its own need, with everyone else alone.

Without a size cap, two such coalitions merge at no loss. So the question is only whom to take in.
"""

import numpy as np

from settlement.dispatch.market import WH_PER_KWH
from settlement.dispatch.valuation import only_nets
from settlement.formation.problem import Problem, SearchResult
from settlement.formation.searches.subset_sum import max_subset_sum
from settlement.numerics.arrays import Bools, Floats
from settlement.numerics.programme import Programme, UnsolvableError

_NODES = 20
_GAP_OF_A_START = 1e-3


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
