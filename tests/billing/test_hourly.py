"""Hours worked out on paper, at 0.20 in and 0.10 out."""

from itertools import permutations

import numpy as np
import pytest

from tests.formation.oracles import netting_cost
from tests.scenario import community, hours, reading, settled


@pytest.mark.parametrize(
    ("rule", "amounts"),
    [
        # Alone they would pay −0.30, 0.20 and 0.80. Together they pay 0.40, which saves 0.30.
        ("equal", [133_334, 133_333, 133_333]),
        ("egalitarian", [-400_000, 100_000, 700_000]),
        ("nash", [-400_000, 100_000, 700_000]),
        ("proportional", [-369_231, 153_846, 615_385]),
        ("shapley", [-466_667, 183_334, 683_333]),
    ],
)
def test_each_rule(rule, amounts):
    run = settled(community("abc", sharing={"rule": rule}), hours([0], a=-3000, b=1000, c=4000))
    assert run.bills.amount_micros.sum() == 400_000
    assert run.bills.amount_micros.tolist() == pytest.approx(amounts, abs=1)
    assert run.bills.alone_micros.tolist() == [-300_000, 200_000, 800_000]


@pytest.mark.parametrize("seed", range(5))
def test_shapley_is_the_mean_marginal_cost_over_all_orders(seed):
    needs = np.random.default_rng(seed).integers(-3000, 3000, (6, 1))
    marginals = np.zeros(6)
    for order in permutations(range(6)):
        costs = [netting_cost(needs[list(order[:count])]) for count in range(7)]
        marginals[list(order)] += np.diff(costs) / 720
    readings = hours([0], **dict(zip("abcdef", needs.ravel().tolist(), strict=True)))
    run = settled(community("abcdef", sharing={"rule": "shapley"}), readings)
    assert run.bills.amount_micros.tolist() == pytest.approx(marginals, abs=1)


def test_proportional_stays_finite_where_own_costs_cancel():
    run = settled(community(sharing={"rule": "proportional"}), hours([0], a=-2000, b=1000))
    assert run.bills.amount_micros.tolist() == [-250_000, 150_000]


def test_a_member_pays_for_the_energy_that_partners_put_in_its_battery():
    battery = {"capacity_kwh": 5, "power_kw": 5, "charge_efficiency": 1}
    run = settled(community(["a", {"id": "b", "battery": battery}]), hours([0], a=-2000, b=0))
    # The 2 kWh are worth 0.30 stored and 0.20 exported. Each gets half of the difference.
    assert run.bills.stored_micros.tolist() == [0, 300_000]
    assert run.bills.amount_micros.tolist() == [-250_000, 250_000]


def test_import_and_export_within_one_interval_stay_the_members_own_business():
    readings = [reading("a", 0, import_wh=400, export_wh=1400), reading("b", 0, 3000)]
    bill = settled(community(), readings).bill("a", 0)
    assert (bill["shared_out_wh"], bill["grid_import_wh"], bill["grid_export_wh"]) == (
        1000,
        400,
        400,
    )
    assert (bill["alone_micros"], bill["amount_micros"]) == (-60_000, -110_000)
