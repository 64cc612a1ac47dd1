"""Control minimises the bill that a community really gets, and its owners are paid for it."""

import pandas as pd
import pytest

import wattpool
from harness.devices import run_live
from tests.cli.driver import in_empty_folder, write  # noqa: F401
from tests.cli.driver import wattpool as command
from tests.dispatch.devices import homes, metered
from tests.scenario import Pipeline, at, community, hours, reading

EVENING = {"from": "17:00", "to": "21:00", "import_price": 0.4}
BY_PRICE = {"rule": "price", "internal_price": 0.12}
INCENTIVE = {"name": "incentive", "price": 0.11, "parts": {"producers": 0.5, "consumers": 0.5}}
SCHEMES = {
    "coalitions": {},
    "dynamic": {"allocation": "dynamic"} | BY_PRICE,
    "static": {"allocation": "static"} | BY_PRICE,
    "operator": {"allocation": "operator"} | BY_PRICE,
    "virtual": {"allocation": "dynamic", "rule": "price", "virtual": True, "incomes": [INCENTIVE]},
}


def terms(members, scheme, **more):
    tariff = {"import_price": 0.2, "export_price": 0.05, "bands": [EVENING]}
    dispatch = {"controller": "lookahead"} | more.pop("dispatch", {})
    tables = {"tariff": tariff, "sharing": SCHEMES[scheme], "dispatch": dispatch} | more
    if scheme == "static" and len(members) == 4:
        members = [({"id": m} if isinstance(m, str) else m) | {"share": 0.25} for m in members]
    return community(members, **tables).model_dump(mode="json", exclude_unset=True, by_alias=True)


def table(need_wh):
    frame = pd.DataFrame(need_wh)
    return frame.set_index(pd.date_range(at(0), periods=len(frame), freq="h"))


def costs(config, need_wh, disobedient=()):
    return run_live(config, table(need_wh), disobedient=disobedient).true_costs()


def days(count, **by_hour):
    return [by_hour.get(f"at_{hour % 24}", 0) for hour in range(24 * count)]


def noon_for_the_night(scheme, flat, tariff=None, **more):
    """The owner can keep its surplus for its own night, or give it to an evening next door."""
    evening = {"from": "18:00", "to": "21:00", "import_price": 0.3}
    tariff = tariff or {"import_price": 0.25, "export_price": 0.05, "bands": [evening]}
    members = [metered("owner", capacity_kwh=4, power_kw=4), {"id": "flat"} | flat]
    needs = {"owner": days(6, at_12=-4000, at_23=3600), "flat": days(6, at_19=4000)}
    config = terms(members, scheme, tariff=tariff, **more)
    return costs(config, needs).sum(), costs(config, needs, ["owner"]).sum()


@pytest.mark.parametrize(("scheme", "flat"), [("static", {"share": 0.25}), ("virtual", {})])
def test_a_battery_is_not_emptied_for_a_neighbour_that_the_scheme_gives_too_little(scheme, flat):
    obeying, left_alone = noon_for_the_night(scheme, flat)
    assert obeying <= left_alone == pytest.approx(6 * 4 * 0.3)


def test_a_battery_serves_the_member_with_the_dearer_tariff():
    cheap, dear = ({"import_price": price, "export_price": 0.05} for price in (0.2, 0.5))
    obeying, left_alone = noon_for_the_night(
        "dynamic", {"tariff": "dear"}, cheap, tariffs={"dear": dear}
    )
    assert left_alone == pytest.approx(6 * 4 * 0.5)
    # From the second day on, 3.6 kWh can save 0.50 in place of 0.20.
    assert left_alone - obeying > 0.8 * 5 * 3.6 * 0.3


@pytest.mark.parametrize("accepts", ["policy", "limits", "modes"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_kind_of_device_saves_under_each_scheme_with_what_it_accepts(scheme, accepts):
    members = [metered("a", accepts=accepts), "b", metered("c", accepts=accepts), "d"]
    config, needs = terms(members, scheme), homes(1, 6)
    run = run_live(config, table(needs))
    assert run.true_costs().sum() < costs(config, needs, "ac").sum()
    modes = {"normal": (-3000, 3000), "hold": (0, 3000), "charge": (3000, 3000)}
    for setpoint in run.records["setpoints"]:
        bounds = setpoint["min_charge_wh"], setpoint["max_charge_wh"]
        assert accepts == "policy" or setpoint["grid_target_wh"] == 0
        assert accepts != "limits" or bounds[0] <= 0 <= bounds[1]
        assert modes.get(setpoint["mode"]) == (bounds if accepts == "modes" else None)


def test_without_a_grace_control_saves_as_much_as_with_one():
    members = [*"abcd", metered("owner", capacity_kwh=10, power_kw=5)]
    needs = {member: [200] * 96 for member in "abcd"}
    needs["owner"] = [-4000 if 10 <= hour % 24 < 14 else 300 for hour in range(96)]
    tariff = {"import_price": 0.3, "export_price": 0.05}
    without, usual = (
        costs(terms(members, "dynamic", tariff=tariff, intake={"grace_minutes": grace}), needs)
        for grace in (0, 60)
    )
    assert without.sum() == pytest.approx(usual.sum(), abs=0.011)


def an_evening(allocation, rule, **dispatch):
    """The owner's battery gives 4 kWh to four neighbours. Left alone it would have kept them."""
    owner = metered(
        "owner", capacity_kwh=10, power_kw=5, charge_efficiency=1, discharge_efficiency=1
    )
    config = community(
        [owner | {"share": 0}, *({"id": name, "share": 0.25} for name in "abcd")],
        tariff={"import_price": 0.3, "export_price": 0.05},
        sharing={"allocation": allocation} | rule,
        dispatch={"wear_price": 0.1} | dispatch,
    )
    rows = [reading("owner", h, -4000 * h, battery_level_wh=8000 - 4000 * h) for h in (0, 1)]
    rows += hours([0], **dict.fromkeys("abcd", 0)) + hours([1], **dict.fromkeys("abcd", 1000))
    if allocation == "operator":
        rows += [reading(m, h, shared_in_wh=1000 * h) for m in "abcd" for h in (0, 1)]
        rows += [reading("owner", h, shared_out_wh=4000 * h) for h in (0, 1)]
    return Pipeline(config).deliver(rows)


@pytest.mark.parametrize(
    "allocation", ["coalitions", "static", "dynamic", "redistributed", "operator"]
)
@pytest.mark.parametrize(("pay_wear", "neighbour"), [(False, 300_000), (True, 400_000)])
def test_the_owner_is_credited_under_every_allocation(allocation, pay_wear, neighbour):
    run = an_evening(allocation, {"rule": "egalitarian"}, pay_wear=pay_wear)
    energy = {member: s["energy_micros"] for (_, member), s in run.statements.items()}
    assert energy == dict.fromkeys("abcd", neighbour) | {"owner": -4 * neighbour}


@pytest.mark.parametrize(
    ("dispatch", "reward"),
    [({"owner_reward": 0.5}, 120_000), ({"owner_reward": 0.5, "pay_wear": True}, 320_000)],
)
def test_under_a_price_those_who_gained_pay_the_reward(dispatch, reward):
    """The battery gains 1.20, of which the price gives its owner 0.48. Wear is 0.40."""
    run = an_evening("dynamic", BY_PRICE, **dispatch)
    assert run.owed == dict.fromkeys("abcd", 120_000 + reward // 4) | {"owner": -480_000 - reward}
    lines = [
        line
        for s in run.statements.values()
        for line in s["lines"]
        if line["kind"] == "battery_reward"
    ]
    assert sorted(line["micros"] for line in lines) == [-reward, *[reward // 4] * 4]


@pytest.mark.parametrize("scheme", ["dynamic", "static", "virtual"])
def test_with_the_reward_no_owner_gains_by_disobeying_and_nobody_pays_more_than_it_gained(scheme):
    members, needs = [metered("a"), "b", metered("c"), "d"], homes(2, 6)
    config = terms(members, scheme, dispatch={"owner_reward": 0.5})
    obeying = costs(config, needs)
    assert all(obeying[owner] < costs(config, needs, owner)[owner] for owner in "ac")
    left_alone, unrewarded = costs(config, needs, "ac"), costs(terms(members, scheme), needs)
    assert (obeying <= left_alone.combine(unrewarded, max) + 0.011).all()
    assert obeying.sum() == pytest.approx(unrewarded.sum())


@pytest.mark.parametrize(
    ("members", "more", "key"),
    [
        ([metered("a")], {"dispatch": {"owner_reward": 0.5}}, "dispatch.owner_reward"),
        (
            [metered("a")],
            {"dispatch": {"pay_wear": True}, "sharing": BY_PRICE},
            "dispatch.pay_wear",
        ),
        ([metered("a", mode="simulated", accepts="modes")], {}, "battery.accepts"),
    ],
)
def test_a_setting_that_would_do_nothing_is_refused(members, more, key):
    with pytest.raises(wattpool.InputError, match=key):
        wattpool.Stream(terms(members, "coalitions", **more))


@pytest.mark.parametrize("shares", [False, True])
def test_init_drafts_control_where_the_files_have_a_battery(shares):
    columns, values = (",shared_in_kwh", ",0") if shares else ("", "")
    rows = [
        f"{meter},2026-03-02T0{hour}:00:00Z,1,0,{level}{values}"
        for meter, levels in (("a", (1, 3.5, 6.31)), ("b", ("", "", "")))
        for hour, level in enumerate(levels)
    ]
    write(
        "r.csv", "\n".join([f"meter,start,import_kwh,export_kwh,battery_level_kwh{columns}", *rows])
    )
    draft = command("init", "r.csv").out
    assert '\nbattery = { capacity_kwh = 6.4, power_kw = 2.9, mode = "metered" }' in draft
    assert 'controller = "lookahead"' in draft and "pay_wear = true" in draft
    assert ("owner_reward = 0.5" in draft) == shares and draft.count("\nbattery =") == 1
    assert command("run", write("c.toml", draft), "r.csv", "--out", "out").status == 0
