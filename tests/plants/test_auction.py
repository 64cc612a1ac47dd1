"""The auction's parts against linear programmes, and the whole against a proven bound."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy.optimize import linprog

from harness.alliances import check_agreement, costly_starts, idle_turbine
from settlement.model.sections.plants import Plant, PlantStorage
from settlement.plants.alliance import Alliance, Commits, Day, PlantDay
from settlement.plants.programme.local import Operator
from settlement.plants.programme.resources import StorageVariables
from settlement.plants.solvers.admm import Negotiation
from settlement.plants.solvers.agreement import agree, proven_bound
from settlement.plants.solvers.auction import Auction
from settlement.plants.solvers.bidding import charging_modes
from settlement.plants.solvers.bids import BidMarket


def turns(modes):
    return sum(a < b for a, b in pairwise(modes))


def least_cost(battery, modes, prices, first, least):
    """Of the energy that it moves, each interval in the direction of its mode."""
    gain = np.where(modes, battery.charge_efficiency, -1 / battery.discharge_efficiency)
    level = np.tril(np.ones((len(modes),) * 2)) * gain
    low = np.append(np.full(len(modes) - 1, battery.reserve * battery.capacity_kwh), least)
    found = linprog(
        np.where(modes, prices, -prices) + battery.wear_price,
        np.vstack([level, -level]),
        np.append(np.full(len(modes), battery.capacity_kwh - first), first - low),
        bounds=(0, battery.power_kw),
    )
    return found.fun if found.success else np.inf


@pytest.mark.parametrize("cycles", [0, 1, 2, 288])
def test_the_modes_of_storage_are_the_best_of_all_within_its_cycles(cycles):
    random = np.random.default_rng(cycles)
    prices, first = random.uniform(-0.05, 0.4, 7), random.uniform(10, 100)
    battery = PlantStorage(
        capacity_kwh=100, power_kw=45, reserve=0.1, wear_price=0.01, max_cycles=cycles
    )
    storage = StorageVariables(battery, None, None, (first, 30, 100), 0.0)
    found = charging_modes(storage, 1.0, lambda drawn: np.outer(prices, drawn))
    allowed = [modes for modes in product([0, 1], repeat=7) if turns(modes) <= cycles]
    best = min(least_cost(battery, modes, prices, first, 30) for modes in allowed)
    assert turns(found) <= cycles
    assert least_cost(battery, found, prices, first, 30) == pytest.approx(best, abs=0.3)


def test_a_market_charges_each_pair_its_own_fee():
    """A town takes 100 kWh at up to 0.30. Gas is a cent cheaper far away, and the way costs 4."""
    fees = np.array([[0, 0.001, 0.02], [0.001, 0, 0.02], [0.02, 0.02, 0]])
    market = BidMarket(np.array([0.30, 0.05]).reshape(2, 1, 1), fees)
    town, near, far = (market.prices[np.abs(market.prices - p).argmin()] for p in (0.3, 0.11, 0.1))
    bids = np.array(
        [
            [100 * np.minimum(market.prices, town)],
            [70 * np.minimum(near - market.prices, 0)],
            [70 * np.minimum(far - market.prices, 0)],
        ]
    )
    cleared = market.clear(bids)
    assert cleared.traded.ravel() == pytest.approx([100, -70, -30])
    assert cleared.cost == pytest.approx(70 * (near + 0.002) + 30 * (far + 0.04))
    for plant in range(3):
        seen = (market.facing(bids, cleared, plant) + bids[plant]).max()
        others_fees = [0, 30 * 0.04, 70 * 0.002][plant]
        assert seen + others_fees == pytest.approx(cleared.cost, abs=0.1)


@pytest.mark.parametrize("price", [0.0, -0.05, -0.2, 0.22])
def test_a_market_clears_exactly_at_a_round_price_of_curtailment_or_at_a_tariff(price):
    """One plant needs 100 kWh, and another has 500 to give at that price."""
    market = BidMarket(np.array([[0.12, 0.22, 0.34], [0.05] * 3])[:, None], np.zeros((2, 2)))
    bids = np.array([[100 * market.prices], [500 * np.minimum(price - market.prices, 0)]])
    assert market.clear(bids).cost == pytest.approx(100 * price, abs=1e-9)


@pytest.mark.parametrize("solver", ["admm", "central"])
def test_a_limit_just_below_a_whole_wh_does_not_end_all_trade(solver):
    day, hours = Day(1.0, np.full(24, 0.3), np.full(24, 0.05)), np.ones(24)
    plants = [
        PlantDay("sun", Plant(trade_limit_kw=157.5919996), 0 * hours, 200 * hours, []),
        PlantDay("town", Plant(), 200 * hours, 0 * hours, []),
    ]
    agreed = agree(Alliance(day, plants, np.zeros((2, 2))), solver)
    saved = sum(schedule.cost for schedule in agreed.alone) - agreed.total
    assert saved == pytest.approx(24 * 157.592 * 0.25, rel=1e-3)


def test_a_search_for_prices_brings_the_bound_close_where_storage_has_modes():
    """At the prices of the relaxed programme, the bound is 2.6 % below the optimum."""
    dear = costly_starts(243)
    agreed, central = agree(dear, "admm"), agree(dear, "central")
    assert 0.99 * central.total <= agreed.lower_bound <= central.total


def test_every_bid_of_the_second_auction_commits_the_modes(monkeypatch):
    """One that did not would be polished into fractions, which round to too many cycles."""
    asked, bid = [], Operator.bid
    monkeypatch.setattr(Operator, "bid", lambda *call: asked.append(call[3]) or bid(*call))
    dear = costly_starts(27)
    negotiation = Negotiation.open(dear, [Operator.of(dear, plant) for plant in range(2)])
    negotiation.decide_in_turn(20)
    Auction(negotiation, 500.0).decide_again()
    assert set(asked) == {Commits.MODES}


@pytest.mark.parametrize("seed", [27, *(pytest.param(n, marks=pytest.mark.soak) for n in (19, 49))])
def test_with_storage_and_fees_it_ends_within_half_a_percent_of_a_proven_bound(seed):
    """In 19 a mean fee would favour the wrong turbine. In 49 fractions of modes would."""
    dear = costly_starts(seed)
    agreed, bound = agree(dear, "admm"), proven_bound(dear)
    assert agreed.lower_bound <= bound * 1.0003 and agreed.total <= 1.005 * bound
    check_agreement(dear, agreed)


def test_a_plant_that_shows_its_turbine_late_is_asked_about_earlier_trials():
    """Its turbine is cheaper for the evening than another's, which would cost 0.75 % more."""
    dear = costly_starts(28928)
    assert agree(dear, "admm").total <= 1.001 * agree(dear, "central").total


@pytest.mark.parametrize(
    "seed", [200215, *(pytest.param(n, marks=pytest.mark.soak) for n in (64027, 81799))]
)
def test_it_ends_near_central_where_quick_bids_alone_would_not(seed):
    """They would relay energy (1.4 % more), miss modes (4 %), or never start a turbine (0.6 %)."""
    dear = costly_starts(seed)
    agreed = agree(dear, "admm")
    assert agreed.total <= 1.004 * agree(dear, "central").total
    check_agreement(dear, agreed)


@pytest.mark.parametrize("sizes", [(208, 265), pytest.param((170, 200), marks=pytest.mark.soak)])
def test_a_turbine_runs_just_as_long_as_anothers_storage_can_make_room(sizes):
    """The larger would never start, and the smaller would stop an hour late."""
    alliance = idle_turbine(*sizes)
    agreed, central = agree(alliance, "admm"), agree(alliance, "central")
    assert central.schedules[1].running.any() and not central.alone[1].running.any()
    assert agreed.lower_bound <= central.total and agreed.total <= 1.001 * central.total
    check_agreement(alliance, agreed)


@pytest.mark.parametrize("seed", [300177, pytest.param(50543, marks=pytest.mark.soak)])
def test_it_ends_near_central_where_earnings_nearly_cancel_the_costs(seed):
    """At the usual tolerances, unmatched trades alone would cost about 2 % of the total."""
    dear = costly_starts(seed)
    agreed, central = agree(dear, "admm"), agree(dear, "central")
    assert abs(central.total) < 0.01 * sum(abs(schedule.cost) for schedule in central.alone)
    assert agreed.total <= 1.001 * central.total
    check_agreement(dear, agreed)
