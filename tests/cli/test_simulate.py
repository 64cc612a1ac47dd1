"""`simulate`, and the setpoints in a ledger."""

import json
from pathlib import Path

import pytest

from tests.cli.driver import CONFIG, export, run, wattpool, write
from tests.dispatch.devices import Loop, homes
from tests.dispatch.test_closed_loop import DAYS, played, street, true_alone, true_cost
from tests.scenario import stamp

BATTERY = (
    "battery = { capacity_kwh = 6, power_kw = 3, charge_efficiency = 0.95, "
    'discharge_efficiency = 0.95, mode = "metered" }\n'
)
STREET = """\
id = "test"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
dispatch = { controller = "lookahead" }
[tariff]
import_price = 0.2
export_price = 0.05
bands = [{ from = "17:00", to = "21:00", import_price = 0.4 }]
""" + "".join(f'[[members]]\nid = "{m}"\n{BATTERY * (m in "ac")}' for m in "abcd")


def as_csv(net_wh, levels=None):
    lines = ["meter,start,import_wh,export_wh,battery_level_wh"]
    for member, series in net_wh.items():
        for hour, wh in enumerate(series):
            level = levels[member][hour] if member in (levels or {}) else ""
            lines.append(f"{member},{stamp(hour)},{max(wh, 0)},{max(-wh, 0)},{level}")
    return "\n".join(lines) + "\n"


def simulate(*options, config=STREET, readings=None):
    readings = readings or as_csv(homes(0, DAYS))
    return wattpool("simulate", write("c.toml", config), write("r.csv", readings), *options)


def costs(*options, **files):
    result = simulate("--json", *options, **files)
    assert result.status == 0, result
    return json.loads(result.out)["costs"]


def test_its_figures_are_those_of_a_loop_through_the_stream():
    found, loop = costs(), played(street())
    assert found["alone"] == pytest.approx(sum(true_alone(loop).values()), abs=0.03)
    assert found["no control"] == pytest.approx(true_cost(loop.alone), abs=0.03)
    assert found["closed loop"] == pytest.approx(true_cost(loop.net), rel=0.005)
    assert all(
        found["optimum"] < found[n] < found["no control"] for n in ("simulated", "closed loop")
    )


def test_what_real_batteries_did_is_first_taken_out_of_the_history():
    loop = played(street())
    found = costs("--no-optimum", readings=as_csv(loop.net, loop.levels))
    assert found["no control"] == pytest.approx(true_cost(loop.alone), abs=0.05)


@pytest.mark.parametrize(
    "fault", [["--lag=45"], ["--saturate=0.3"], ["--drop-out=0.6"], ["--disobey=c"]]
)
def test_each_fault_costs_something(fault):
    found = costs("--no-optimum", "--lag=0", "--saturate=1", "--drop-out=0", *fault)
    assert found["with faults"] > found["closed loop"] + 0.1


def test_it_prints_a_table_and_writes_a_chart():
    result = simulate("--controller=pooled")
    assert "the inverters left to themselves" in result.out and "`pooled` would earn" in result.out
    assert "<svg" in Path("simulate.html").read_text()


@pytest.mark.parametrize(
    ("options", "config", "cause"),
    [
        (["--disobey=b"], STREET, "--disobey"),
        (["--controller=best"], STREET, "--controller"),
        (["--chart=c.toml"], STREET, "--chart: name an .html file"),
        ([], STREET.replace(BATTERY, ""), "c.toml: no member has a `battery`"),
    ],
)
def test_what_cannot_be_simulated_is_refused(options, config, cause):
    assert cause in simulate(*options, config=config).refusal


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (
            CONFIG + "[areas.north]\nimport_limit_kw = 9\n",
            "areas.north: is the `area` of no member",
        ),
        (
            CONFIG + 'battery = { capacity_kwh = 1, power_kw = 1, meter = "x" }\n',
            'meter: needs mode = "metered"',
        ),
        (
            CONFIG
            + '[dispatch]\npay_wear = true\n[sharing]\nrule = "price"\ninternal_price = 0.1\n',
            "dispatch.pay_wear: needs a rule that has no price",
        ),
    ],
)
def test_keys_that_would_do_nothing_are_refused(config, cause):
    assert cause in run(config=config).refusal


def test_a_ledger_of_real_batteries_has_their_setpoints_and_verifies():
    peaks = {"import_price": 0.2, "export_price": 0.05, "peak_price": 4.0}
    loop = Loop(street(tariff=peaks)).play(homes(0, 3))
    config = STREET.replace(STREET[STREET.index("bands") :].partition("\n")[0], "peak_price = 4.0")
    assert run(as_csv(loop.net, loop.levels), config).status == 0
    fields = ("member", "start", "charge_wh", "grid_target_wh", "min_charge_wh", "max_charge_wh")
    exported, live = (
        [[str(setpoint[field]) for field in fields] for setpoint in setpoints]
        for setpoints in (export("setpoints"), loop.run.records["setpoints"])
    )
    assert exported == live and len(live) == 2 * 73
    assert wattpool("verify", "out").status == 0
    explained = wattpool("explain", "out", "c", "2026-03-04T18:00").out
    assert f"Its battery took {loop.flow['c'][66] / 1000:.2f}"[:-1] in explained
