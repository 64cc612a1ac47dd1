"""Devices of the test's own, which hear the stream's setpoints and send it their readings."""

import numpy as np
import pytest

from harness.devices import wanted_wh
from tests.dispatch.devices import Loop, cost, homes, ignoring, metered
from tests.scenario import Pipeline, community, hours, reading

EVENING = {"from": "17:00", "to": "21:00", "import_price": 0.4}
TARIFF = {"import_price": 0.2, "export_price": 0.05, "bands": [EVENING]}
DAYS = 8
BUYS = np.tile([0.4 if 17 <= hour < 21 else 0.2 for hour in range(24)], DAYS)


def street(controller="lookahead", members=None, **terms):
    members = members or [metered("a"), "b", metered("c"), "d"]
    dispatch = {"controller": controller} | terms.pop("dispatch", {})
    return community(members, **{"tariff": TARIFF, "dispatch": dispatch} | terms)


def played(config, seed=0, **devices):
    loop = Loop(config, **devices).play(homes(seed, DAYS))
    loop.run.flush()
    return loop


def sums(loop, field="amount_micros"):
    return (loop.run.bills.groupby("member")[field].sum() / 1e6).to_dict()


def true_alone(loop):
    return {member: cost(np.array(wh), BUYS, 0.05).sum() for member, wh in loop.alone.items()}


def true_cost(nets):
    return cost(np.sum(list(nets.values()), axis=0), BUYS, 0.05).sum()


@pytest.mark.parametrize("controller", ["lookahead", "online-coalition", "pooled"])
@pytest.mark.parametrize("seed", range(2))
def test_control_pays_and_the_bills_say_truly_how_much(controller, seed):
    loop = played(street(controller), seed)
    assert true_cost(loop.net) < true_cost(loop.alone)
    assert sum(sums(loop).values()) == pytest.approx(true_cost(loop.net))
    assert sums(loop, "alone_micros") == pytest.approx(true_alone(loop), abs=0.02)


def test_a_batterys_own_meter_serves_as_well_as_its_level():
    members = [metered("a", meter="a-battery"), "b", metered("c", meter="c-battery"), "d"]
    loop = played(street(members=members), reports="meter")
    assert loop.run.rejections == []
    assert sum(sums(loop).values()) == pytest.approx(true_cost(loop.net))
    assert sums(loop, "alone_micros") == pytest.approx(true_alone(loop), abs=0.02)
    assert not any(statement["note"] for statement in loop.run.statements.values())


@pytest.mark.parametrize("delivered", [False, True])
def test_a_dated_change_may_bring_a_battery_with_a_meter_of_its_own(delivered):
    installed = {"from": "2026-03-02T02:00:00Z", "members": [metered("a", meter="a-battery")]}
    run = Pipeline(community("ab", changes=[installed]))
    readings = hours(range(2), a=500, b=-200) + hours(
        range(2, 4), **{"a": 800, "a-battery": 300, "b": -200}
    )
    run.deliver(readings) if delivered else run.read(readings).flush()
    assert run.rejections == []
    assert [run.bill("a", hour)["consumed_wh"] for hour in range(4)] == [500, 500, 800, 800]
    assert not any("flow is unknown" in s["note"] for s in run.statements.values())


def test_a_statement_says_so_when_neither_is_known():
    loop = played(street(), reports="nothing")
    as_metered = cost(np.array(loop.net["a"]), BUYS, 0.05).sum()
    assert sums(loop, "alone_micros")["a"] == pytest.approx(as_metered)
    notes = {member: s["note"] for (_, member), s in loop.run.statements.items()}
    assert f"flow is unknown in {24 * DAYS} of its hours" in notes["a"] and not notes["b"]


ROGUES = {
    "ignores": ignoring,
    "rests": lambda need, setpoint: 0,
    "does the opposite": lambda need, setpoint: -wanted_wh(need, setpoint),
    "only charges": lambda need, setpoint: max(wanted_wh(need, setpoint), 0),
}


@pytest.mark.parametrize(
    "rule",
    [
        "egalitarian",
        *(pytest.param(r, marks=pytest.mark.soak) for r in ("shapley", "proportional")),
    ],
)
@pytest.mark.parametrize("rogue", ROGUES)
def test_disobeying_gains_the_owner_nothing(rogue, rule):
    config = street(sharing={"rule": rule})
    obedient, loop = played(config), played(config, rogues={"c": ROGUES[rogue]})
    assert loop.run.owed["c"] >= obedient.run.owed["c"]
    for member, alone in true_alone(loop).items():
        assert member == "c" or loop.run.owed[member] / 1e6 <= alone + 0.02


def test_the_next_setpoint_says_what_the_battery_did():
    loop = played(street())
    said = [s["last_charge_wh"] for s in loop.run.records["setpoints"] if s["member"] == "a"]
    assert said[:2] == [None, None]  # it takes two levels to give a flow
    assert said[2:] == pytest.approx(loop.flow["a"][1:], abs=2)


def test_wear_is_paid_for_what_a_battery_gives_beyond_its_own_home():
    paid, unpaid = (
        played(
            street(dispatch={"wear_price": 0.03, "pay_wear": pays}, members=[*"abd", metered("c")])
        )
        for pays in (True, False)
    )
    assert paid.flow == unpaid.flow and not any(np.array(paid.alone["c"]) < 0)
    wear = 0.03 * -np.minimum(paid.flow["c"], 0).sum() / 1000
    more = {member: sums(paid)[member] - before for member, before in sums(unpaid).items()}
    assert wear > 0.3
    assert more == pytest.approx({"c": -wear} | dict.fromkeys("abd", wear / 3), abs=0.002)


def test_a_connections_limits_hold_where_control_would_break_them():
    free = played(street())
    assert max(free.net["c"]) > 2100 and min(free.net["c"]) < -500
    limited = metered("c") | {"import_limit_kw": 2.1, "export_limit_kw": 0.5}
    net = played(street(members=[metered("a"), "b", limited, "d"])).net["c"]
    assert max(net) <= 2100 and min(net) >= -500


def test_batteries_do_not_charge_an_areas_transformer_past_its_limit():
    def highest_while_charging(**terms):
        members = [metered("a"), {"id": "b"}, metered("c"), {"id": "d"}]
        night = TARIFF | {
            "bands": [EVENING, {"from": "02:00", "to": "04:00", "import_price": 0.01}]
        }
        loop = played(street(members=[m | {"area": "n"} for m in members], tariff=night, **terms))
        load, charging = (np.sum(list(wh.values()), axis=0) for wh in (loop.net, loop.flow))
        return load[charging > 0].max()

    assert highest_while_charging(areas={"n": {"import_limit_kw": 3}}) <= 3000
    assert highest_while_charging() > 4000


PEAKS = TARIFF | {"peak_price": 4.0, "peak_floor_kw": 2.5}


def test_lookahead_makes_no_new_peak_to_charge_a_battery():
    assert max(played(street()).net["c"]) > 2500
    assert max(played(street(tariff=PEAKS)).net["c"]) <= 2500


def test_a_months_peak_is_charged_with_its_floor_and_follows_a_correction():
    tariff = {"import_price": 0.2, "export_price": 0.1, "peak_price": 4.0, "peak_floor_kw": 2.5}
    run = Pipeline(community("ab", tariff=tariff))
    march = hours(range(-24, 24 * 30), a=1000, b=1000)
    run.read([reading("a", 5, 6000) if r == reading("a", 5, 1000) else r for r in march])
    run.read(hours(range(24 * 30, 24 * 31), a=1000, b=1000)).flush()
    a, b = (run.statements["2026-03", member] for member in "ab")
    assert (a["status"], a["peak_micros"], b["peak_micros"]) == ("final", 24_000_000, 10_000_000)
    assert a["amount_micros"] == a["alone_micros"] == (744 + 5) * 200_000 + 24_000_000
    april = run.read([reading("a", 5, 3000)]).flush().statements["2026-04", "a"]
    assert april["peak_adjustment_micros"] == -12_000_000
    assert april["adjustment_micros"] == -12_000_000 - 3 * 200_000


def test_the_peak_alone_is_the_shadow_batterys():
    tariff = PEAKS | {"peak_floor_kw": 0}
    loop = played(
        street(tariff=tariff), rogues={"a": lambda need, setpoint: 3000 if setpoint else 0}
    )
    statement, part = loop.run.statements["2026-03", "a"], 24 * DAYS / 744
    assert statement["peak_micros"] / 1e6 == pytest.approx(
        max(loop.net["a"]) * 0.004 * part, abs=0.01
    )
    alone = true_alone(loop)["a"] + max(loop.alone["a"]) * 0.004 * part
    assert statement["alone_micros"] / 1e6 == pytest.approx(alone, abs=0.05)
