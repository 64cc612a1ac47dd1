"""ADMM against the central optimum, and both against cases worked out by hand."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from harness.alliances import HOUR, check_agreement, costly_starts, random_alliance
from settlement.model.sections.plants import Line, Plant
from settlement.plants.alliance import Alliance, Day, NoScheduleError, PlantDay
from settlement.plants.allocations import ALLOCATIONS, allocate
from settlement.plants.network import thevenin
from settlement.plants.scheduling import sessions_of
from settlement.plants.solvers.agreement import agree, trade_components

SOLVERS = pytest.mark.parametrize("solver", ["central", "admm"])


def plant(name, load=0.0, renewable=0.0, **keys):
    own = Plant(**keys)
    return PlantDay(
        name, own, HOUR * 0.0 + load, HOUR * 0.0 + renewable, sessions_of(own, HOUR * 60, 60, 0)
    )


def alliance(*plants, buy=0.12, fee=0.0):
    day = Day(1.0, HOUR * 0.0 + buy, np.full(24, 0.04))
    return Alliance(day, list(plants), fee * (1 - np.eye(len(plants))))


@pytest.mark.parametrize(
    ("seed", "plants", "convex"),
    [
        *((0, 3, True), (3, 5, True), (0, 3, False)),
        *(
            pytest.param(*c, marks=pytest.mark.soak)
            for c in [(15, 10, True), (2, 3, False), (3, 4, False)]
        ),
    ],
)
def test_admm_comes_near_the_central_optimum_within_every_constraint(seed, plants, convex):
    random = random_alliance(seed, plants, convex)
    central, admm = agree(random, "central"), agree(random, "admm")
    assert central.converged and admm.converged
    assert admm.total == pytest.approx(central.total, rel=0.001 if convex else 0.01)
    assert central.total < 0.99 * sum(schedule.cost for schedule in central.alone)
    check_agreement(random, central)
    check_agreement(random, admm)


@SOLVERS
def test_a_turbine_runs_until_its_marginal_cost_is_the_price_less_the_fees(solver):
    turbine = {
        "max_kw": 100,
        "min_kw": 10,
        "linear_cost": 0.05,
        "quadratic_cost": 5e-4,
        "running_cost": 0.5,
    }
    pair = alliance(plant("town", 200), plant("works", turbines=[turbine]), fee=0.005)
    agreed = agree(pair, solver)
    # 0.05 + 0.001 P = 0.12 − 0.01 at 60 kW, which cost 5.30 and 0.60 in fees, and save 7.20.
    assert agreed.trades[0, 1] == pytest.approx(60, abs=0.5)
    assert [schedule.cost for schedule in agreed.alone] == pytest.approx([24 * 24, 0], abs=1e-4)
    assert agreed.total == pytest.approx(24 * (24 - 1.3), abs=0.01)
    assert agreed.shadow_prices[0, 1] == pytest.approx(0.115, abs=1e-3)
    check_agreement(pair, agreed)


def test_a_vehicle_is_not_interrupted_and_storage_keeps_to_its_cycles():
    buy = np.where(np.isin(HOUR, [1, 3, 10, 11]), [0.05] * 5 + [0.07] * 19, 0.2)
    car = {"arrives": "22:00", "leaves": "12:00", "energy_kwh": 20, "power_kw": 10}
    [alone] = agree(alliance(plant("a", sessions=[car]), buy=buy), "central").alone
    assert (alone.starts.tolist(), alone.cost) == ([10], pytest.approx(1.4))
    store = {"capacity_kwh": 20, "power_kw": 20, "charge_efficiency": 1, "discharge_efficiency": 1}
    costs = [
        agree(alliance(plant("a", 50, storage=store | {"max_cycles": k}), buy=buy), "central").total
        for k in (0, 1, 3)
    ]
    # It starts and ends half full, so without a turn it only buys 10 kWh at 01:00. With one, it
    # also buys 20 at 03:00. With three it empties before each of the three valleys.
    assert 50 * buy.sum() - np.array(costs) == pytest.approx([1.5, 4.5, 3 + 3 + 2.6])


@SOLVERS
def test_no_plant_passes_the_grids_energy_on(solver):
    """It would pay: behind its limit, the town burns gas at 0.30."""
    town = plant("town", 100, import_limit_kw=60, turbines=[{"max_kw": 50, "linear_cost": 0.3}])
    agreed = agree(alliance(town, plant("neighbour", 10, 5)), solver)
    assert not agreed.trades.any()


@SOLVERS
def test_a_meters_limit_holds_for_the_grid_and_the_partners_together(solver):
    town = plant("town", 100, meter_limit_kw=70, turbines=[{"max_kw": 50, "linear_cost": 0.3}])
    agreed = agree(alliance(town, plant("sun", 0, 50)), solver)
    own = agreed.schedules[0]
    assert (own.traded, own.grid) == (pytest.approx(50, abs=0.1), pytest.approx(20, abs=0.1))


@pytest.mark.parametrize("seed", [0, 9, 10, 18])
def test_dear_starts_reach_the_optimum_and_the_bound_is_below_it(seed):
    dear = costly_starts(seed)
    central, admm = agree(dear, "central"), agree(dear, "admm")
    assert admm.lower_bound <= central.total and admm.total <= 1.005 * central.lower_bound
    check_agreement(dear, admm)


def test_without_convergence_everyone_trades_with_the_grid():
    agreed = agree(random_alliance(0, 3), "admm", max_iterations=4)
    assert (agreed.converged, len(agreed.residuals), agreed.trades.any()) == (False, 4, False)
    assert agreed.schedules == agreed.alone


def test_a_limit_that_cannot_be_kept_is_named():
    with pytest.raises(NoScheduleError, match=r"'town' cannot .* its import_limit_kw of 60"):
        agree(
            alliance(plant("town", 100, import_limit_kw=60, export_limit_kw=5), plant("b")), "admm"
        )


@pytest.mark.parametrize(("seed", "plants"), [(1, 3), (3, 4), (4, 6)])
def test_bargained_savings_follow_the_factors_and_the_prices_reproduce_them(seed, plants):
    random = random_alliance(seed, plants, convex=plants > 3)
    agreed = agree(random, "central")
    assert not trade_components(agreed.trades).any()
    bought, sold = (np.maximum(side * agreed.trades, 0).sum(axis=(1, 2)) for side in (1, -1))
    factors = np.exp(sold / sold.max()) - np.exp(-bought / bought.max())
    alone, own = (
        np.array([s.cost for s in schedules]) for schedules in (agreed.alone, agreed.schedules)
    )
    for rule, weights in (("general-nash", factors), ("nash", np.ones(plants))):
        costs, prices = allocate(random, agreed, rule)
        assert (alone - costs > 0).all()
        assert alone - costs == pytest.approx(weights / weights.sum() * (alone - own).sum())
        assert np.array_equal(prices, prices.swapaxes(0, 1))
        assert own + np.einsum("ijt,ijt->i", prices, agreed.trades) == pytest.approx(costs)


def test_the_five_allocations_of_a_seller_and_two_buyers():
    three = alliance(plant("a", 30), plant("b", 10), plant("sun", 0, 35), plant("idle"))
    agreed = agree(three, "central")
    found = {name: allocate(three, agreed, name).costs / 24 for name in ALLOCATIONS}
    alone, sold = np.array([3.6, 1.2, -1.4, 0]), agreed.trades[:2, 2, 0]
    assert found["shadow-price"] == pytest.approx(alone - [0, 0, 35 * 0.08, 0], abs=1e-3)
    assert found["mid-market"] == pytest.approx(alone - 0.04 * np.array([*sold, 35, 0]), abs=1e-3)
    assert found["nash"] == pytest.approx(alone - np.array([1, 1, 1, 0]) * 2.8 / 3, abs=1e-3)

    def saving(plants):
        return 0.08 * min(35 * (2 in plants), 30 * (0 in plants) + 10 * (1 in plants))

    orders = list(permutations(range(4)))
    added = [
        [saving(o[: o.index(p) + 1]) - saving(o[: o.index(p)]) for o in orders] for p in range(4)
    ]
    assert found["shapley"] == pytest.approx(alone - np.mean(added, axis=1), abs=1e-3)


def test_distances_are_thevenin_impedances():
    lines = [("a", "b", 3, 4), ("b", "c", 2, 0), ("b", "c", 2, 0), ("x", "y", 1, 0)]
    network = [Line(between=[one, other], resistance=r, reactance=x) for one, other, r, x in lines]
    distance = thevenin(["a", "b", "c", "x"], network)
    assert distance[[0, 1, 0], [1, 2, 2]] == pytest.approx([5, 1, abs(4 + 4j)])
    assert np.isnan(distance[3, :3]).all()


def test_drawn_sessions_follow_the_papers_distributions():
    fleet = {
        "count": 500,
        "power_kw": 7,
        "capacity_kwh": 64.5,
        "arrives": "18:00",
        "stay_hours": 13,
    }
    sessions = sessions_of(Plant(vehicles=fleet), np.arange(96) * 15, 15, 1)
    charged = 1 - np.array([sum(session.energy) for session in sessions]) / 64.5
    assert (charged.mean(), charged.std()) == pytest.approx((0.3, 0.1), abs=0.015)
    arrivals = np.bincount([min(s for s in session.starts if s >= 72) - 72 for session in sessions])
    assert arrivals == pytest.approx([500 / 8] * 8, abs=25)


def test_a_finer_day_with_the_same_power_costs_the_same():
    turbine = {"max_kw": 100, "linear_cost": 0.05, "quadratic_cost": 5e-4, "running_cost": 0.5}
    hourly = alliance(plant("a", 200, turbines=[turbine], import_limit_kw=120))
    [own], day = hourly.plants, hourly.day
    quarters = replace(own, load=own.load.repeat(4) / 4, renewable=np.zeros(96))
    finer = Alliance(Day(0.25, day.buy.repeat(4), day.sell.repeat(4)), [quarters], hourly.fees)
    assert agree(finer, "central").total == pytest.approx(24 * (14.4 + 4 + 3.2 + 0.5))
