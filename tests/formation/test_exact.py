from itertools import combinations

import numpy as np
import pytest

from settlement.dispatch.battery import fleet_of
from settlement.dispatch.bounds import BEST, HIGHEST, LOWEST, OpenMarket
from settlement.dispatch.controllers import market_of
from settlement.dispatch.market import new_scratch
from settlement.dispatch.valuation import CostInputs, outcome, solo_costs
from settlement.formation.forming import form
from settlement.formation.searches import exact
from settlement.formation.searches.island import max_subset_sum
from settlement.model.handoffs import PricesAndForecasts
from settlement.model.sections.settings import FormationSettings
from settlement.model.terms import TermsSchedule
from tests.formation.oracles import best_saving, formed, groups_in, netting_saving
from tests.scenario import random_community

constraints = pytest.mark.parametrize(
    ("max_size", "island", "areas"),
    [
        (cap, island, areas)
        for cap in (None, 2, 3, 4)
        for island in (False, True)
        for areas in (1, 3)
    ],
)


def random_case(seed, areas):
    random = np.random.default_rng(seed)
    members, intervals = (10, 9, 7, 5, 3, 2)[seed % 6], 1 + seed % 4 // 3
    return random.integers(-2000, 2000, (members, intervals)), random.integers(0, areas, members)


@constraints
def test_it_equals_brute_force(max_size, island, areas):
    for seed in range(12):
        needs, area = random_case(seed, areas)
        saving = netting_saving(needs, area, island)
        best = best_saving(saving, len(needs), max_size or len(needs))
        solution = formed(needs, area, max_size=max_size, island=island)
        groups = groups_in(solution)
        assert max(map(len, groups)) <= (max_size or len(needs))
        assert sum(map(saving, groups)) == best, seed
        assert solution.saving_micros[0] == pytest.approx(best)
        assert solution.upper_bound_micros[0] == pytest.approx(best) and solution.optimal[0]


@constraints
def test_the_solvers_for_large_cases_are_right_on_small_ones(max_size, island, areas, monkeypatch):
    for seed in range(1, 5):
        needs, area = random_case(seed, areas)
        best = formed(needs, area, max_size=max_size, island=island).saving_micros[0]
        with monkeypatch.context() as patch:
            patch.setattr(exact, "MAX_DP", 0)
            patch.setattr(exact, "anneal", lambda problem, start, *_, **__: start)
            proven = formed(needs, area, max_size=max_size, island=island)
        assert proven.saving_micros[0] == pytest.approx(best) and proven.optimal[0]
        with monkeypatch.context() as patch:
            patch.setattr(exact, "MAX_DP", 0)
            patch.setattr(exact, "set_packing", lambda problem: None)
            patch.setattr(exact, "best_pairs", lambda problem: None)
            searched = formed(needs, area, max_size=max_size, island=island)
        assert 0.99 * best <= searched.saving_micros[0] <= best + 1e-6
        assert searched.upper_bound_micros[0] >= best - 1e-6


def inputs_with_batteries(seed):
    """Random terms, with prices that change within the hour."""
    planning = (
        {"dispatch": {"controller": "lookahead", "horizon_hours": 4}} if seed % 4 == 3 else {}
    )
    terms = TermsSchedule(random_community(seed, **planning).model_dump_json()).terms(0)
    random, fleet = np.random.default_rng(seed), fleet_of(terms)
    fleet = fleet._replace(communal=random.random(len(terms.ids)) < 0.3 * (seed % 3 == 0))
    shape = (1, terms.clock.intervals_per_hour, len(terms.tariffs))
    prices = PricesAndForecasts(
        import_price=random.integers(150_000, 350_000, shape),
        export_price=random.integers(-30_000, 170_000, shape),
        stored_price=random.uniform(50_000, 250_000, 1),
        forecast_wh=random.integers(-500, 500, (*shape[:2], len(terms.ids))),
        later_wh=random.integers(-3000, 3000, (1, 3, len(terms.ids))),
        later_price=random.integers(0, [[500_000], [150_000]], (1, 3, 2, shape[2])),
        plannable=np.array([seed % 20 != 3]),
    )
    need = random.integers(-3000, 2000, (*shape[:2], len(terms.ids))) // shape[1]
    levels = (fleet.capacity_mwh * random.uniform(-0.5, 1.2, len(terms.ids)).clip(0, 1)).astype(int)
    return CostInputs(need, levels[None], fleet, market_of(terms, prices))


def saving_in(inputs, island=False):
    solo, scratch = solo_costs(inputs)[0], new_scratch(inputs.market)

    def saving(group):
        cost, shortfall_wh = outcome(np.array(group), inputs, 0, scratch)
        return -np.inf if island and shortfall_wh and group[1:] else solo[list(group)].sum() - cost

    return saving


@pytest.mark.parametrize(("max_size", "island"), [(2, False), (3, False), (3, True), (None, True)])
def test_it_equals_brute_force_with_batteries_and_tariffs(max_size, island):
    for seed in range(60):
        inputs = inputs_with_batteries(seed)
        members = inputs.net_wh.shape[2]
        best = best_saving(saving_in(inputs, island), members, max_size or members)
        solution = form(inputs, FormationSettings(max_size=max_size, island=island), "nash", [0])
        assert solution.saving_micros[0] == pytest.approx(best, abs=1), seed
        assert solution.optimal[0]


def test_no_group_saves_more_than_its_members_gain_in_the_open_market():
    for seed in range(300):
        inputs = inputs_with_batteries(seed)
        market, saving = OpenMarket(inputs, solo_costs(inputs)), saving_in(inputs)
        gains = np.vstack([market.gains(price) for price in (BEST, LOWEST, HIGHEST)])
        for size in range(2, gains.shape[1] + 1):
            for group in combinations(range(gains.shape[1]), size):
                assert saving(group) <= gains[:, group].sum(axis=1).min() + 1e-3, (seed, group)


@pytest.mark.parametrize("seed", range(20))
def test_subset_sum_equals_the_largest_reachable_total(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(*[(1, 900), (5000, 5009)][seed % 2], [5, 60, 300][seed % 3])
    sizes *= 1 + 9 * (seed % 5 == 0)
    capacity, reachable = int(sizes.sum() * random.random()), 1
    for size in sizes.tolist():
        reachable |= reachable << size
    best = (reachable & (2 << capacity) - 1).bit_length() - 1
    chosen, bound = max_subset_sum(sizes, capacity)
    assert sizes[chosen].sum() == bound == best


def test_ten_thousand_members_on_one_island():
    needs = np.random.default_rng(0).integers(-1500, 2500, (10_000, 1))
    solution = formed(needs, island=True)
    assert solution.optimal[0] and solution.saving_micros[0] == -100 * needs[needs < 0].sum()


def test_sizes_too_large_to_search_still_get_an_answer_and_an_honest_bound():
    sizes = np.random.default_rng(0).integers(10**8, 10**9, 100)
    chosen, bound = max_subset_sum(sizes, 20 * 10**9)
    assert 0.99 * bound < sizes[chosen].sum() < bound == 20 * 10**9
