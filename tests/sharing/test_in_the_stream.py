import numpy as np
import pytest

from settlement.sharing.rules import RULES
from tests.scenario import (
    BATTERY,
    community,
    hours,
    random_community,
    random_readings,
    reading,
    settled,
)


# Under `price` each pays for its own Wh, and the community has the difference.
@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "price"])
@pytest.mark.parametrize("seed", range(4))
def test_every_rule_balances_and_treats_twins_alike_whatever_the_block_size(rule, seed):
    formation = {"transformer_loss": 0.02 * (seed % 2)}
    config = random_community(seed, formation=formation, sharing={"rule": rule, "samples": 30})
    readings = random_readings(config, seed, range(5, 19))
    run = settled(config, readings)
    bills = run.bills
    assert run.records == settled(config, readings, block=17).records
    assert not bills.groupby(["window_start", "coalition"]).transfer_micros.sum().any()
    assert (
        bills.amount_micros == bills.grid_micros + bills.fee_micros + bills.transfer_micros
    ).all()
    assert bills.amount_micros.abs().max() < 20_000_000
    twins = bills[bills.member.str.startswith("twin")].groupby("window_start")
    together = (twins.coalition.nunique() == 1).cummin()
    assert (twins.amount_micros.agg(np.ptp)[together] <= 1).all()


def bills_under(rule, shares=(None,) * 4, needs=(-1000, 100, 600, 900), **sharing):
    members = [{"id": name, "share": share} for name, share in zip("abcd", shares, strict=True)]
    config = community(members, sharing={"rule": rule, **sharing})
    return settled(config, hours([0], **dict(zip("abcd", needs, strict=True)))).bills


@pytest.mark.parametrize(
    ("rule", "received"),
    [
        ("static-key", [0, 100, 300, 200]),
        ("dynamic-key", [0, 63, 375, 562]),
        ("redistributed-key", [0, 100, 540, 360]),
    ],
)
def test_a_key_decides_who_gets_the_energy_at_the_internal_price(rule, received):
    bills = bills_under(rule, shares=(0, 50, 30, 20), internal_price=0.12)
    assert bills.shared_in_wh.tolist() == received
    assert bills.grid_export_wh[0] == 1000 - sum(received)
    assert (bills.transfer_micros == 120 * (bills.shared_in_wh - bills.shared_out_wh)).all()


def test_leftovers_are_handed_round_until_nobody_can_use_any():
    bills = bills_under("redistributed-key", (1, 6, 2, 1), needs=(-1000, 100, 500, 900))
    assert bills.shared_in_wh.tolist() == [0, 100, 500, 400]
    bills = bills_under("redistributed-key", (1, 1, 1, 0), needs=(-1000, 100, 500, 900))
    assert (bills.shared_in_wh.tolist(), bills.grid_export_wh[0]) == ([0, 100, 500, 0], 400)


def test_without_agreed_shares_all_are_equal():
    assert bills_under("static-key").shared_in_wh.tolist() == [0, 100, 250, 250]


def test_the_mid_market_price():
    bills = bills_under("mid-market", needs=(-1000, 0, 500, 1500), internal_price=0.01)
    assert bills.amount_micros.tolist() == [-150_000, 0, 87_500, 262_500]


def test_general_nash_splits_the_saving_by_contribution_factors():
    bills = bills_under("general-nash", needs=(-1000, 0, 500, 1500))
    factors = np.array([np.e - 1, 0, 1 - np.exp(-1 / 3), 1 - np.exp(-1)])
    saved = bills.alone_micros - bills.amount_micros
    assert saved.tolist() == pytest.approx(100_000 * factors / factors.sum(), abs=1)


def test_the_stratified_expected_value_worked_on_paper():
    # The others' average is 600 Wh for a, and −100 for each of the rest.
    added = np.array([np.mean([-150, -210, -270, -300]), *[np.mean([120, 110, 100, 90])] * 3])
    right = added + (60 - added.sum()) * np.abs(added) / np.abs(added).sum()
    bills = bills_under("stratified-expected-value", needs=(-1500, 600, 600, 600))
    assert bills.amount_micros.tolist() == pytest.approx(1000 * right, abs=1)


@pytest.mark.parametrize("tree", [None, "buildings", [["a", "b"], "c", ["d"]]])
def test_a_building_bargains_as_one(tree):
    members = [{"id": "a", "building": "x"}, {"id": "b", "building": "x"}, "c", "d"]
    readings = hours([0], a=1000, b=1000, c=-1000, d=0)
    for rule in ("owen", "nested-shapley"):
        bills = settled(community(members, sharing={"rule": rule, "tree": tree}), readings).bills
        assert bills.amount_micros.tolist() == [175_000, 175_000, -150_000, 0]


@pytest.mark.parametrize(
    ("members", "batteries", "alike", "method"),
    [
        (5, 1, 0, "enumeration"),
        (40, 0, 0, "convolution"),
        (30, 1, 1, "classes"),
        (40, 9, 0, "regression"),
    ],
)
def test_the_record_says_how_the_shapley_value_was_found(members, batteries, alike, method):
    homes = [
        {"id": f"m{n:02}", "battery": BATTERY if n < batteries else None} for n in range(members)
    ]
    needs = np.random.default_rng(0).integers(-1500, 1400, (2, members))
    needs = np.where(needs > 0, 500, -700) if alike else needs
    needs[:, 0] = 100
    readings = [
        reading(home["id"], interval / 2, int(needs[interval, n]))
        for interval in (0, 1)
        for n, home in enumerate(homes)
    ]
    bills = settled(
        community(homes, interval_minutes=30, sharing={"rule": "shapley"}), readings
    ).bills
    assert set(bills.method) == {method} and bills.transfer_micros.sum() == 0
    assert bills.error_micros.any() == (method == "regression")


def test_convolution_is_exact_beside_batteries_that_can_take_no_more(monkeypatch):
    homes = [{"id": f"m{n}", "battery": BATTERY if n < 3 else None} for n in range(10)]
    tariff = {"import_price": 0.2, "export_price": 0.07, "sharing_fee": 0.02}
    config = community(homes, tariff=tariff, sharing={"rule": "shapley"})
    needs = [-2500, -4000, -2100, *np.random.default_rng(0).integers(-500, 2000, 7).tolist()]
    readings = hours([0], **{home["id"]: need for home, need in zip(homes, needs, strict=True)})
    quick = settled(config, readings).bills
    monkeypatch.setattr("settlement.sharing.shapley._ENUMERATED_FIRST", 2**10)
    slow = settled(config, readings).bills
    assert (quick.method[0], slow.method[0]) == ("convolution", "enumeration")
    assert (quick.amount_micros - slow.amount_micros).abs().max() <= 1
