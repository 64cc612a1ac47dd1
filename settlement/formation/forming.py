"""Forms the coalitions of each hour independently, with their saving and an upper bound."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from settlement.dispatch.bounds import BEST, HIGHEST, LOWEST, OpenMarket, size_cap_bound
from settlement.dispatch.groups import groups_of, singleton_labels
from settlement.dispatch.valuation import CostInputs, group_costs, only_nets, solo_costs
from settlement.formation.leftovers import group_singletons, numbered
from settlement.formation.methods import METHODS
from settlement.formation.problem import NOISE_MICROS, HourGame, Problem, SearchResult
from settlement.formation.searches.blocking import Stability
from settlement.formation.searches.stable import stabilised, with_leftovers
from settlement.model.formats import CURRENT_RULES, FormatRules
from settlement.model.sections.settings import FormationSettings
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.splitting.agreement import SharingTerms, default_terms


@dataclass(frozen=True)
class FormedCoalitions:
    coalition: Ints  # [hour, member], numbered from 1 in the order of their first members
    saving_micros: Floats  # [hour]
    upper_bound_micros: Floats
    optimal: Bools
    anarchy: Floats  # [hour, by saving | by cost]; NaN where there is no such ratio
    stability: list[Stability] = field(default_factory=list)  # by hour, for the method `stable`


def singleton_coalitions(hours: int, members: int) -> FormedCoalitions:
    nothing, no_ratio = np.zeros(hours), np.full((hours, 2), np.nan)
    return FormedCoalitions(
        singleton_labels(hours, members), nothing, nothing, nothing == 0, no_ratio
    )


def form(
    inputs: CostInputs,
    settings: FormationSettings,
    rule: str | SharingTerms,
    seeds: list[int],
    solved: Callable[[Problem], None] = lambda _: None,
    *,
    rules: FormatRules = CURRENT_RULES,
) -> FormedCoalitions:
    """Form each hour's coalitions by the configured method.

    `solved` is called with each hour's problem once it is solved, unless no search was needed.
    If `rule` is only a name, the other sharing terms take their defaults.
    """
    hours, members = inputs.opening_mwh.shape
    max_size = min(settings.max_size or members, members)
    if max_size == 1:
        unblocked = (
            [Stability.STABLE] * hours * (settings.method == "stable" and rules.checks_stability)
        )
        return replace(singleton_coalitions(hours, members), stability=unblocked)
    solo, best = solo_costs(inputs), np.full(hours, np.nan)
    unconstrained = max_size == members and not settings.island
    if settings.method == "exact" and unconstrained and not inputs.market.area.any():
        return grand_coalition(inputs, solo)

    market, coalition = OpenMarket(inputs, solo), np.empty(solo.shape, np.int64)
    as_buyer, as_seller = market.gains(LOWEST), market.gains(HIGHEST)
    bound = market.gains(BEST).sum(axis=1)
    agreement = default_terms(rule, seeds, inputs.market) if isinstance(rule, str) else rule
    stability: list[Stability] = []
    for w, seed in enumerate(seeds):
        game = HourGame(inputs, w, solo[w], max_size, settings.island, as_buyer[w], as_seller[w])
        if bound[w] > NOISE_MICROS:
            bound[w] = min(bound[w], _bound_under_constraints(game))
        problem = Problem(
            game, bound[w], market.rounding[w], market.need_wh[w], agreement, settings.search, seed
        )
        if settings.method == "stable":
            found, best[w], verdict = _solve_stable(problem, rules)
            stability += [verdict] if verdict else []
        else:
            found = _run_method(settings.method, problem)
            found = replace(found, label=group_singletons(found.label, problem))
        solved(problem)
        coalition[w], bound[w] = numbered(found.label), min(found.bound, bound[w])
    saving, alone = _savings(coalition, inputs, solo), solo.sum(axis=1)
    anarchy = np.column_stack([_ratio(best, saving), _ratio(alone - saving, alone - best)])
    solution = _solution(coalition, saving, bound, market.rounding, anarchy)
    return replace(solution, stability=stability)


def grand_coalition(inputs: CostInputs, solo: Floats) -> FormedCoalitions:
    """Put all members in one coalition, which without constraints can do all that several can."""
    coalition, no_ratio = np.ones(solo.shape, np.int64), np.full((len(solo), 2), np.nan)
    saving = _savings(coalition, inputs, solo)
    if only_nets(inputs).all():
        return _solution(coalition, saving, saving, np.zeros_like(saving), no_ratio)
    market = OpenMarket(inputs, solo)
    return _solution(coalition, saving, market.gains(BEST).sum(axis=1), market.rounding, no_ratio)


def _bound_under_constraints(game: HourGame) -> float:
    can_join = np.ones(len(game.solo), np.bool_)
    if game.island and not game.inputs.fleet.power_wh.any():
        need = game.inputs.net_wh[game.hour]
        largest_surpluses = np.sort(need, axis=1)[:, : game.max_size - 1].clip(max=0)
        can_join = (need + largest_surpluses.sum(axis=1, keepdims=True)).max(axis=0) <= 0
    return size_cap_bound(game.as_buyer * can_join, game.as_seller * can_join, game.max_size)


def _run_method(method: str, problem: Problem) -> SearchResult:
    if problem.bound > NOISE_MICROS:
        return METHODS[method].solve(problem)
    return SearchResult(np.arange(len(problem)))


def _solve_stable(
    problem: Problem, rules: FormatRules
) -> tuple[SearchResult, float, Stability | None]:
    """Return a structure, the optimum's saving, and the stability (unchecked in format 1)."""
    greedy, best, optimum = _run_method("stable", problem).label, 0.0, _run_method("exact", problem)
    if problem.bound > NOISE_MICROS:
        best = max(problem.saving(optimum.label), problem.saving(greedy))
    if not rules.checks_stability:
        return SearchResult(with_leftovers(greedy, problem), optimum.bound), best, None
    label, stability = stabilised(greedy, problem)
    return SearchResult(label, optimum.bound), max(best, problem.saving(label)), stability


def _savings(coalition: Ints, inputs: CostInputs, solo: Floats) -> Floats:
    groups = groups_of(coalition)
    apart = np.add.reduceat(solo.take(groups.flat_memberships(solo.shape[1])), groups.starts[:-1])
    savings = apart - group_costs(groups, inputs)
    return np.bincount(groups.hour, savings, len(coalition)).astype(np.float64)


def _solution(
    coalition: Ints, saving: Floats, bound: Floats, rounding: Floats, anarchy: Floats
) -> FormedCoalitions:
    optimal = saving > bound - rounding - NOISE_MICROS
    return FormedCoalitions(coalition, saving, np.maximum(bound, saving), optimal, anarchy)


def _ratio(larger: Floats, smaller: Floats) -> Floats:
    """Return the ratios: 1 where the figures are equal, else NaN unless `smaller` is positive."""
    ratio = np.where(smaller > NOISE_MICROS, larger / np.maximum(smaller, NOISE_MICROS), np.nan)
    return np.where(np.abs(larger - smaller) < NOISE_MICROS, 1.0, np.round(ratio, 6))
