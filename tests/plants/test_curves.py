"""The bound from curves: true against the central programme, and close."""

from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import numpy as np
import pytest

from harness.alliances import costly_starts
from settlement.model.sections.plants import EndOfDay, Plant
from settlement.plants.alliance import Commits, SilentError
from settlement.plants.programme.local import Operator
from settlement.plants.solvers.agreement import agree
from settlement.plants.solvers.bids import BidMarket
from settlement.plants.solvers.curves import bound_by_curves
from streams.kafka.exchange.messages import Answer, Question
from streams.kafka.exchange.plant import Agent
from streams.kafka.exchange.remote import RemotePlant


def operators(alliance):
    return [Operator.of(alliance, plant) for plant in range(len(alliance.plants))]


def bound(alliance, parties, total):
    prices = BidMarket(alliance.tariffs, alliance.fees).prices
    return bound_by_curves(parties, prices, alliance.middle_prices[0, 1], total, 0.0)[0]


def awkward(seed):
    """Two or three plants with limits, fees, stop costs, negative prices and a day before."""
    random, alliance, plants = np.random.default_rng(seed), costly_starts(18 * seed + 10), []
    for own in alliance.plants[: 2 + seed % 2]:
        changes = {"stop_cost": 4, "ramp_kw_per_hour": None, "quadratic_cost": 3e-4 * (seed % 3)}
        plant = Plant(
            turbines=[turbine.model_dump() | changes for turbine in own.plant.turbines],
            curtailment_price=0.02,
            export_limit_kw=random.choice([None, 10]),
            trade_limit_kw=random.choice([None, 40]),
            meter_limit_kw=random.choice([None, 110]),
        )
        running = [bool(random.integers(2)) for _ in plant.turbines]
        before = EndOfDay(level_kwh=None, running=running, turbines_kw=None)
        tariff = alliance.day.buy + random.uniform(0, 0.03), random.uniform(-0.05, 0.05, 24)
        plants.append(replace(own, plant=plant, tariff=tariff, opening=[None, before][seed // 4]))
    return replace(alliance, plants=plants, fees=0.004 * (1 - np.eye(len(plants))))


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_true_and_close_even_if_it_aims_too_high(seed):
    alliance = awkward(seed)
    least = agree(alliance, "central").total
    assert 0.99 * least < bound(alliance, operators(alliance), 1.01 * least) <= least


def test_two_plants_whose_prices_leave_a_gap_of_several_percent_get_no_warning():
    agreed = agree(costly_starts(0), "admm")
    assert agreed.gap < 0.005 and agreed.lower_bound <= agree(costly_starts(0), "central").total


def test_storage_gives_no_curves():
    alliance = costly_starts(27)
    assert bound(alliance, operators(alliance), 500.0) == -np.inf


def external(alliance, place, edit=lambda data: data, tells_curves=True):
    """A plant whose questions and answers pass through their encoding, with no broker."""
    own = SimpleNamespace(day=lambda *_: alliance.plants[place], on_its_own=lambda *_: None)
    agent, remote = Agent(own, tells_curves=tells_curves), object.__new__(RemotePlant)

    def ask(ask, **data):
        head = {"community": "c", "plant": "p", "day": date(2026, 6, 1), "talk": "t", "number": 1}
        question = Question.model_validate_json(Question(**head, ask=ask, data=data).encode())
        answer = Answer.model_validate_json(agent.answer(question).encode())
        assert answer.refusal is None
        return answer.model_copy(update={"data": edit(answer.data)})

    day, fees = alliance.day, alliance.fees[place, alliance.partners_of(place)]
    terms = {"seed": "0", "interval_minutes": 60, "buy": day.buy, "sell": day.sell, "fees": fees}
    vars(remote).update(_ask=ask, _id="p", _day=day, _terms=terms, _schedules=[])
    remote.on_its_own()
    return remote


def test_external_plants_give_the_same_bound():
    alliance = costly_starts(0)
    outside = [external(alliance, place) for place in range(2)]
    assert 330 < bound(alliance, outside, 345.0) == bound(alliance, operators(alliance), 345.0)


@pytest.mark.parametrize("tells_directions", [True, False])
def test_only_plants_that_tell_directions_make_exact_responses(tells_directions, monkeypatch):
    """One of the last release tells none, and would leave its vehicles in fractions."""
    asked, bid = [], Operator.bid
    monkeypatch.setattr(Operator, "bid", lambda *call: asked.append(call[2:4]) or bid(*call))
    alliance, hidden = costly_starts(200007), {} if tells_directions else {"surcharges": None}
    parties = [external(alliance, 0), external(alliance, 1, lambda data: data | hidden)]
    assert agree(alliance, "admm", parties=parties).converged
    exact = [others is not None for others, commits in asked if commits == Commits.ALL]
    assert exact and any(exact) == tells_directions


def test_a_plant_tells_no_curves_unless_it_has_agreed_to():
    prices, alliance = np.array([0.1, 0.2]), costly_starts(0)
    assert external(alliance, 0, tells_curves=False).curves(prices) is None
    pressed = external(alliance, 0, lambda data: data | {"knows_curves": True}, tells_curves=False)
    with pytest.raises(AssertionError, match="has no schedule"):
        pressed.curves(prices)


def test_a_plant_of_the_last_release_is_not_asked_for_curves():
    old = external(costly_starts(0), 0, lambda data: {"cost": data["cost"]})
    assert old.curves(np.array([0.1, 0.2])) is None


@pytest.mark.parametrize("nonsense", [{"curves": 3}, {"curves": [[]]}, {"chosen": [9] * 24}])
def test_nonsense_about_curves_counts_as_no_answer(nonsense):
    alliance = costly_starts(0)
    parties = [external(alliance, 0, lambda data: data | nonsense), Operator.of(alliance, 1)]
    with pytest.raises(SilentError, match="gave an answer in which"):
        bound(alliance, parties, 345.0)
