"""The programme and its shortcut, against the paper's equations written out for SciPy."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from scipy.optimize import linprog

from settlement.model.clock import Clock
from settlement.planning.investment import model, strategies
from settlement.planning.investment.costs import Costs
from settlement.planning.investment.neighbourhood import Neighbourhood, representative
from settlement.planning.investment.panels import without_storage
from settlement.planning.investment.problem import Conditions

STEPS = 12  # two periods of six hours


def drawn(seed, *, dwellings=2, negative=False, storage_cost=None):
    random = np.random.RandomState(seed)
    storage = {"kw_per_kwh": random.choice([0.2, 0.5, 2]), "discharge_efficiency": 0.85}
    costs = Costs(
        connection_kw=[None, 3.0][seed % 2],
        pv={"cost_per_kw": random.uniform(1000, 9000)},
        storage={"cost_per_kwh": storage_cost or random.uniform(300, 4000), **storage},
    )
    buy = random.uniform(-0.6 if negative else 0.1, 0.4, STEPS)
    sell = np.maximum(buy, 0) * random.choice([0, 0.5, 1], STEPS, p=[0.5, 0.4, 0.1])
    sun = np.maximum(random.uniform(-0.5, 1, STEPS), 0)
    weight, first = np.repeat([500.0, 960.0], 6), np.arange(STEPS) % 6 == 0
    given = Conditions(costs, 1.0, weight, first, sun, buy, sell)
    loads = random.uniform(-0.5, 3, (dwellings, STEPS)) * (random.rand(dwellings, STEPS) > 0.15)
    roofs = random.choice([0, 1.0, 20], dwellings)
    return Neighbourhood(given, np.arange(dwellings) % 2, loads, roofs, loads[:, :2])


def by_scipy(place, *, binaries=True, wear=0.0):
    """All dwellings together, with a binary in every step and a variable for curtailment."""
    given, storage, count = place.given, place.given.costs.storage, len(place.load_kwh)
    unit = np.eye(2 + 7 * STEPS)
    pv, size = unit[:2]
    bought, sold, spilt, charge, discharge, level, charging = unit[2:].reshape(7, STEPS, -1)
    limit = count * (given.costs.connection_kw or 1e4)
    cost = given.costs.pv.cost_per_kw * 0.06 / (1 - 1.06**-25) * pv
    cost += (storage.cost_per_kwh + 10 * storage.kw_per_kwh) * 0.06 / (1 - 1.06**-15) * size
    cost += (0.5 + 0.5 * storage.kw_per_kwh) * size
    equal, most = [], [(pv, place.roof_kw.sum()), (size, 4 * count)]
    for t, loads in enumerate(place.load_kwh.T):
        cost += given.weight[t] * (given.buy[t] * bought[t] - given.sell[t] * sold[t])
        cost += given.weight[t] * wear * charge[t]
        made, before = given.kwh_per_kw[t] * pv, level[t - 1] * (t % 6 > 0)
        equal += [
            (bought[t] - sold[t] + made - spilt[t] + discharge[t] - charge[t], loads.sum()),
            (before + 0.95 * charge[t] - discharge[t] / 0.85 - level[t], 0),
        ]
        most += [
            (spilt[t] - made, -loads[loads < 0].sum()),
            (level[t] - size, 0),
            (charge[t] - storage.kw_per_kwh * size, 0),
            (discharge[t] - storage.kw_per_kwh * size, 0),
            (charge[t] - 40 * charging[t], 0),
            (discharge[t] + 40 * charging[t], 40),
            (bought[t], limit),
            (sold[t], limit * (given.sell[t] > 0)),
        ]
    whole = charging.sum(axis=0) * binaries
    rows = (*zip(*most, strict=True), *zip(*equal, strict=True))
    return linprog(cost, *rows, integrality=whole, options={"mip_rel_gap": 1e-9})


@pytest.mark.parametrize("negative", [False, True])
def test_two_dwellings_cost_what_scipy_finds(negative):
    settled = stored = wasteful = 0
    for seed in range(30):
        place = drawn(seed, negative=negative)
        demand, expected = place.demand((0, 1)), by_scipy(place)
        design = model.best_design(place.given, demand)
        assert design.total == pytest.approx(expected.fun, abs=0.01), seed
        if quick := without_storage(place.given, demand):
            assert quick.total == pytest.approx(expected.fun, abs=0.01), seed
            assert quick.pv_kw == pytest.approx(expected.x[0], abs=1e-5), seed
        settled, stored = settled + bool(quick), stored + (design.storage_kwh > 0.01)
        wasteful += negative and by_scipy(place, binaries=False).fun < expected.fun - 1
    assert min(settled, stored) >= 3 and wasteful >= 3 * negative


def test_curtailment_is_that_of_a_battery_which_does_nothing_needless():
    """A trace of wear keeps SciPy's battery from wasting a surplus."""
    both = 0
    for seed in range(30):
        place = drawn(seed, storage_cost=300.0)
        given = replace(place.given, sell=np.zeros(STEPS), costs=_cheap_panels(place.given.costs))
        place = replace(place, given=given)
        flows = by_scipy(place, binaries=False, wear=1e-6).x[2:].reshape(7, STEPS) @ given.weight
        design = model.best_design(given, place.demand((0, 1)))
        found = design.curtailed_kwh, design.discharge_kwh
        assert found == pytest.approx(flows[[2, 4]], abs=0.01), seed
        both += min(found) > 1
    assert both >= 5


def _cheap_panels(costs):
    return costs.model_copy(update={"pv": costs.pv.model_copy(update={"cost_per_kw": 500.0})})


@pytest.mark.parametrize("seed", range(12))
def test_the_shortcut_holds_at_the_very_price_where_it_gives_up(seed):
    def shortcut(cost):
        place = drawn(seed, storage_cost=cost)
        return place, without_storage(place.given, place.demand((0, 1)))

    cheap, dear = 1.0, 1e5
    for _ in range(25):
        middle = (cheap + dear) / 2
        cheap, dear = (cheap, middle) if shortcut(middle)[1] else (middle, dear)
    place, design = shortcut(dear)
    assert design.total == pytest.approx(by_scipy(place, binaries=False).fun, abs=1e-3)


def test_a_search_that_is_cut_short_stays_feasible_and_says_how_far_off_it_may_be(monkeypatch):
    monkeypatch.setattr(model, "_ROUNDS", 0)
    gaps = []
    for seed in range(8):
        place = drawn(seed, negative=True, storage_cost=300.0)
        design = model.best_design(place.given, place.demand((0, 1)))
        assert design.total - design.gap - 0.01 <= by_scipy(place).fun <= design.total + 0.01
        gaps.append(design.gap)
    assert max(gaps) > 1


@pytest.mark.parametrize("rule", strategies.RULES)
def test_each_coalition_is_solved_once_and_in_any_order(rule):
    place, batches = drawn(3, dwellings=7, storage_cost=2500.0), []

    def backwards(solve, tasks):
        batches.append(tasks)
        return [solve(task) for task in tasks[::-1]][::-1]

    found = strategies.compare(place, rule, backwards)
    again = strategies.compare(place, rule, lambda solve, tasks: list(map(solve, tasks)))
    assert [len(set(tasks)) for tasks in batches] == [found.coalitions, found.programmes]
    assert [len(tasks) for tasks in batches] == [found.coalitions, found.programmes]
    for name, outcome in found.outcomes.items():
        assert outcome.bills.tolist() == again.outcomes[name].bills.tolist()
    assert found.outcomes["EC+"].bills.sum() == pytest.approx(by_scipy(place).fun, abs=0.01)


@pytest.mark.parametrize(
    ("ec_plus", "expected"),
    [([4, 6], (1, 1, "EC+")), ([5, 5, 6], (2, 1, "EC+")), ([1, 6, 6], (1, 2, "EC-B"))],
)
def test_ties_go_to_the_neighbourhood(ec_plus, expected):
    bills = np.array(ec_plus)
    assert strategies.vote(bills, np.full_like(bills, 5)) == strategies.Vote(*expected)


def test_the_first_whole_week_stands_for_its_month():
    clock = Clock("Europe/Vienna", 60)
    intervals = np.arange(8760) + clock.hour_of(datetime(2019, 1, 1))
    periods = representative(intervals, clock, 7)
    starts = [
        clock.local(3600 * interval)
        for interval in intervals[periods.interval[periods.first]].tolist()
    ]
    assert [start.day for start in starts] == [7, 4, 4, 1, 6, 3, 1, 5, 2, 7, 4, 2]
    assert {start.hour for start in starts} == {0}
    hours = periods.weight.reshape(12, 168).sum(axis=1)
    assert hours[[0, 1, 2, 9]] == pytest.approx([744, 672, 743, 745])
    assert representative(intervals, clock, 31).interval.tolist() == list(range(8760))
