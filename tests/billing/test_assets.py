"""Generation and batteries that the community owns."""

import pytest

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError
from tests.scenario import community, hours, settled, stamp

OWNERS = {"a": 3, "b": 1}
TURBINE = {"id": "turbine", "owners": OWNERS}
LOSSLESS = {"capacity_kwh": 5, "power_kw": 5, "charge_efficiency": 1, "discharge_efficiency": 1}
STORE = {"id": "store", "owners": OWNERS, "battery": LOSSLESS}


def cents(run, name):
    return {member: s[f"{name}_micros"] // 10_000 for (_, member), s in run.statements.items()}


def test_a_turbines_earnings_go_to_its_owners_by_their_shares():
    config = community(["a", "b", "c", TURBINE], sharing={"rule": "mid-market"})
    run = settled(config, hours([0], a=0, b=0, c=4000, turbine=-6000))
    assert run.bill("turbine", 0)["amount_micros"] == -800_000
    assert cents(run, "assets") == {"a": -60, "b": -20, "c": 0}
    assert cents(run, "amount") == {"a": -60, "b": -20, "c": 60}
    assert cents(run, "alone") == {"a": -45, "b": -15, "c": 80}


@pytest.mark.parametrize("rule", ["mid-market", "static-key"])
def test_a_community_battery_takes_what_is_spare_and_serves_anyones_need(rule):
    config = community(["a", "b", STORE], sharing={"rule": rule})
    run = settled(config, hours([0], a=-3000, b=1000) + hours([1], a=1000, b=1000))
    assert [run.bill("store", hour)["battery_wh"] for hour in (0, 1)] == [2000, -2000]
    assert run.bills.grid_export_wh.sum() + run.bills.grid_import_wh.sum() == 1000 * (
        rule == "static-key"
    )


def test_it_holds_its_charge_when_importing_is_cheaper():
    config = community(["a", "b", STORE], sharing={"stored_energy_price": 0.25})
    run = settled(config, hours([0], a=-3000, b=0) + hours([1], a=0, b=1000))
    assert [run.bill("store", hour)["battery_wh"] for hour in (0, 1)] == [3000, 0]


def test_an_asset_with_both_serves_the_members_before_it_stores():
    both = STORE | {"meters": ["roof"]}
    run = settled(community(["a", "b", both]), hours([0], a=500, b=500, roof=-3000))
    assert (run.bill("store", 0)["shared_out_wh"], run.bill("store", 0)["battery_wh"]) == (
        1000,
        2000,
    )


def test_shares_change_from_a_date_and_outlast_membership():
    sold = {"from": stamp(1), "members": [{"id": "turbine", "owners": {"a": 0}}]}
    config = community(["a", {"id": "b", "left": stamp(1)}, TURBINE], changes=[sold])
    run = settled(config, hours([0], a=0, b=0, turbine=-4000) + hours([1], a=0, turbine=-4000))
    assert cents(run, "amount") == {"a": -30, "b": -50}


def test_its_retailers_standing_charge_goes_to_the_owners_and_the_communitys_fee_to_nobody():
    tariff = {"import_price": 0.2, "export_price": 0.1, "monthly_fee": 744}
    config = community(["a", "b", TURBINE, STORE], tariff=tariff, billing={"monthly_fee": 74.4})
    assert cents(settled(config, hours([0], a=0, b=0, turbine=0)), "fees") == {"a": 185, "b": 135}


@pytest.mark.parametrize(
    ("members", "terms", "fault"),
    [
        (["a", TURBINE], {}, r"members\[2\].owners: 'b' must be a member"),
        (["a", {"id": "t", "owners": {"a": 0}}], {}, "a weight above 0"),
        (["a", {"id": "t", "owners": {"t": 1}}], {}, "not an asset itself"),
        ([{"id": "a", "share": 0.1}, "b"], {}, r"members\[2\].share: is missing"),
        ("ab", {"sharing": {"tree": ["a", ["c"]]}}, "sharing.tree: the tree names 'c'"),
    ],
)
def test_what_cannot_be_configured(members, terms, fault):
    with pytest.raises(ConfigError, match=fault):
        checked_schedule(community(members, **terms))
