"""The method `exact`: tries the solvers that fit the case until the optimum is proven."""

from collections.abc import Iterator

import numpy as np

from settlement.dispatch.valuation import only_nets
from settlement.formation.problem import NOISE_MICROS, Problem, SearchResult, group_count
from settlement.formation.searches.annealing import anneal
from settlement.formation.searches.best_fit import best_fit
from settlement.formation.searches.island import one_island
from settlement.formation.searches.packing import set_packing
from settlement.formation.searches.pairs import best_pairs
from settlement.formation.searches.partitions import MAX_DP, dp

_MAX_DP_GROUPS = 8200  # 13 members without a cap, or 20 in fours
_CLOSE_ENOUGH = 0.999  # of the bound; local search stops there
_WORTH_ANOTHER_TRY = 0.995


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
