"""Small cases worked out on paper, at 0.20 in and 0.10 out."""

import pytest

from tests.scenario import Pipeline, community, hours, settled, stamp


def home(name, capacity_kwh=5, power_kw=2, **battery):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    sizes = {"capacity_kwh": capacity_kwh, "power_kw": power_kw}
    return {"id": name, "battery": sizes | lossless | battery}


def tariff(**prices):
    return {"import_price": 0.2, "export_price": 0.1} | prices


def column(run, name):
    return run.bills[name].tolist()


def test_a_battery_serves_its_own_home_with_its_losses():
    config = community([home("a", charge_efficiency=0.9, discharge_efficiency=0.8)])
    run = settled(config, hours([0], a=-3000) + hours([1], a=3000))
    assert column(run, "battery_wh") == [2000, -1440]
    assert column(run, "battery_level_mwh") == [1_800_000, 0]
    assert column(run, "amount_micros") == [-100_000, 312_000]


def test_surplus_serves_need_pro_rata_on_both_sides():
    run = settled(community("abcd"), hours([0], a=-900, b=-300, c=100, d=300))
    assert column(run, "shared_out_wh") == [300, 100, 0, 0]
    run = settled(community("abc"), hours([0], a=-200, b=100, c=300))
    assert column(run, "shared_in_wh") == [0, 50, 150]


@pytest.mark.parametrize(("theta", "charged"), [(1, [0, 1000, 2000]), (0.25, [0, 250, 1250])])
def test_what_is_left_charges_partners_up_to_theta(theta, charged):
    config = community(["a", home("b", capacity_kwh=1), home("c")], dispatch={"theta": theta})
    assert column(settled(config, hours([0], a=-9000, b=0, c=0)), "battery_wh") == charged


def test_partners_are_charged_pro_rata_to_their_room_after_need_is_served():
    config = community(["a", home("b", capacity_kwh=1), home("c"), "d"])
    run = settled(config, hours([0], a=-1000, b=0, c=0, d=400))
    assert column(run, "battery_wh") == [0, 200, 400, 0]


def test_a_battery_that_discharged_is_not_charged():
    config = community(["a", home("b")])
    run = settled(config, hours([0], a=0, b=-1000) + hours([1], a=-5000, b=300))
    assert run.bill("b", 1)["battery_wh"] == -300


@pytest.mark.parametrize(
    ("fee", "shared_wh", "stored_wh"), [(0.04, 1000, 2000), (0.06, 1000, 0), (0.1, 0, 0)]
)
def test_a_transfer_that_would_lose_money_is_skipped(fee, shared_wh, stored_wh):
    config = community(["a", "b", home("c")], tariff=tariff(sharing_fee=fee))
    run = settled(config, hours([0], a=-5000, b=1000, c=0))
    assert column(run, "shared_in_wh") == [0, shared_wh, stored_wh]
    assert column(run, "fee_micros") == [0, shared_wh * fee * 1000, stored_wh * fee * 1000]


@pytest.mark.parametrize(
    ("controller", "imported"),
    [("online-standalone", 1500), ("online-coalition", 1000), ("pooled", 0)],
)
def test_only_a_direct_connection_lets_a_battery_serve_a_partner(controller, imported):
    config = community([home("a"), "b"], dispatch={"controller": controller})
    run = settled(config, hours([0], a=-2500, b=500) + hours([1], a=0, b=1000))
    assert run.bills.grid_import_wh.sum() == imported


def test_the_setpoint_for_the_next_interval_follows_its_forecast():
    run = Pipeline(community([home("a")])).forecast(1, issued=0, a=700).read(hours([0], a=-1500))
    setpoint = run.records["setpoints"][-1]
    assert (setpoint["start"], setpoint["charge_wh"]) == (stamp(1), -700)
    assert setpoint["level_mwh"] == 1_500_000
