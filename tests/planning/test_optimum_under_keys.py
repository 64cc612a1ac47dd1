"""`optimum`, `simulate` and simulated batteries under a legal key, against the bills."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.cli.driver import run, statements, wattpool, write

TERMS = """\
id = "c"
timezone = "UTC"
currency = "EUR"
interval_minutes = {minutes}
dispatch = {{ controller = "{controller}", horizon_hours = 6 }}
tariffs.dear = {{ import_price = 45, export_price = 2 }}
[tariff]
import_price = 30
export_price = 5
bands = [{{ from = "17:00", to = "21:00", import_price = 50 }}]
{tariff}
[sharing]
{sharing}
"""
PRICED = 'rule = "price"\n'
INCOME = 'incomes = [{ name = "aid", price = 11, kept = 0.1%s }]\n'
SCHEMES = [  # prices are a hundred times the usual, so that rounding to cents hides nothing
    'allocation = "static"\n' + PRICED,
    'allocation = "dynamic"\nnetwork_rebate = 3\ninternal_price = 15\nproducer_price = 12\n'
    + PRICED,
    'allocation = "redistributed"\n',
    'allocation = "dynamic"\nvirtual = true\n' + INCOME % "",
    'allocation = "static"\nvirtual = true\n' + PRICED + INCOME % ", parts = { consumers = 1 }",
    'allocation = "static"\nrounds = [{ part = 0.7 }, { key = "redistributed", part = 0.2 }]\n',
]
BATTERY = "battery = { capacity_kwh = 4, power_kw = 2 }\n"
CONTROLLERS = ["online-coalition", "online-standalone", "pooled", "lookahead"]


def street(sharing, battery="", controller="pooled", minutes=60, tariff="sharing_fee = 1"):
    terms = TERMS.format(sharing=sharing, controller=controller, minutes=minutes, tariff=tariff)
    own = [
        'meters = ["a", { id = "a2", behind = false }]\n' + battery,
        battery,
        'tariff = "dear"\n',
    ]
    for member, share, more in zip("abc", (0.2, 0.5, 0.3), own, strict=True):
        terms += f'[[members]]\nid = "{member}"\n{more}'
        terms += f"share = {share}\n" * ("dynamic" not in sharing)
    return terms


def readings(seed, hours=36, minutes=60):
    random, lines = np.random.default_rng(seed), ["meter,start,import_wh,export_wh"]
    for minute in range(0, hours * 60, minutes):
        start = np.datetime64("2026-05-04T00:00:00") + np.timedelta64(minute, "m")
        for meter, sun in (("a", 0), ("a2", 5000), ("b", 2000), ("c", 0)):
            wh = random.integers(0, [1500, 1 + sun * (8 <= minute // 60 % 24 < 16)]) * minutes // 60
            lines.append(f"{meter},{start}Z,{wh[0]},{wh[1]}")
    return "\n".join(lines) + "\n"


def study(command, config, metered, *options):
    result = wattpool(command, write("c.toml", config), write("r.csv", metered), "--json", *options)
    assert result.status == 0, result.err
    return json.loads(result.out)


def billed(config, metered, out="out"):
    result = run(metered, config, out)
    assert result.status == 0, result.err
    return [sum(float(row[name]) for row in statements(out)) for name in ("energy", "alone")]


@pytest.mark.parametrize("seed", range(len(SCHEMES)))
def test_without_a_battery_it_is_the_bill(seed):
    config, metered = street(SCHEMES[seed]), readings(seed)
    found = study("optimum", config, metered, "--vary=export_price=7")
    totals = [found["grand_total"], found["alone_total"]]
    assert totals == pytest.approx(billed(config, metered), abs=0.02) and not found["is_bound"]
    dearer = config.replace("export_price = 5", "export_price = 7")
    dearer = dearer.replace("export_price = 2", "export_price = 7")
    bill = billed(dearer, metered, "dearer")[0]
    assert found["variations"][0]["grand_total"] == pytest.approx(bill, abs=0.02)


@pytest.mark.parametrize("seed", range(len(SCHEMES)))
def test_no_controller_beats_it(seed):
    for controller in CONTROLLERS:
        config = street(SCHEMES[seed], BATTERY, controller)
        found = study("simulate", config, readings(seed))
        costs = found["costs"]
        assert found["is_bound"] and min(costs, key=costs.get) == "optimum"
    assert costs["simulated"] == pytest.approx(billed(config, readings(seed))[0])
    best = study("optimum", config, readings(seed))
    assert best["grand_total"] == pytest.approx(costs["optimum"]) and best["is_bound"]


def test_a_static_key_worked_by_hand():
    """Of the roof's 10 kWh, a may have half. A battery lets it use the rest an hour later."""
    config = TERMS.format(sharing=SCHEMES[0], controller="pooled", minutes=60, tariff="")
    config += '[[members]]\nid = "a"\nshare = 0.5\n[[members]]\nid = "roof"\n'
    rows = ["a,12,10,0", "roof,12,0,10", "a,13,10,0", "roof,13,0,0"]
    metered = "meter,start,import_kwh,export_kwh\n" + "".join(
        "{},2026-05-04T{}:00:00Z,{},{}\n".format(*row.split(",")) for row in rows
    )
    assert billed(config, metered)[0] == 15 * 30 - 5 * 5
    assert wattpool("optimum", "community.toml", "readings.csv", "--report=out").status == 0
    assert "<strong>0.00 EUR</strong> was left" in Path("out/report.html").read_text("utf-8")

    # Whenever the roof exports, half is lost to the key. So storing gains nothing.
    stored = config + BATTERY
    assert study("optimum", stored, metered)["grand_total"] == pytest.approx(425)
    billed(stored, metered, "stored")
    told = wattpool("optimum", "community.toml", "readings.csv", "--report=stored")
    assert "only a lower bound" in told.out
    assert "only a lower bound" in Path("stored/report.html").read_text("utf-8")
    assert {row["simulated"].lower() for row in statements("stored")} == {"true"}
    assert "coalitions" in wattpool("optimum", "c.toml", "r.csv", "--max-size=2").refusal


def test_a_simulated_battery_is_billed_as_if_its_meter_had_seen_it():
    """The roof stores its 2 kWh, and gives a 2 kWh an hour later. Alone it would keep them."""
    config = TERMS.format(sharing=SCHEMES[0], controller="pooled", minutes=60, tariff="")
    config += '[[members]]\nid = "a"\nshare = 0.5\n[[members]]\nid = "roof"\n'
    config += BATTERY.replace(" }", ", charge_efficiency = 1, discharge_efficiency = 1 }")
    rows = ["a,12,0,0", "roof,12,0,2", "a,13,3,0", "roof,13,0,0"]
    metered = "meter,start,import_kwh,export_kwh\n" + "".join(
        "{},2026-05-04T{}:00:00Z,{},{}\n".format(*row.split(",")) for row in rows
    )
    assert billed(config, metered) == [2 * 30 - 1 * 5, 3 * 30]
    assert wattpool("verify", "out").status == 0


def test_the_agreed_key_stands_in_for_the_operator():
    real = BATTERY.replace(" }", ', mode = "metered" }')
    agreed, metered = street('allocation = "dynamic"', real), readings(0)
    operator = agreed.replace('"dynamic"', '"operator"')
    assert study("optimum", operator, metered) == study("optimum", agreed, metered)
    assert study("simulate", operator, metered) == study("simulate", agreed, metered)
    assert "agreed_key" in wattpool("simulate", write("c.toml", operator), "r.csv").err
    assert "metered" in run(metered, operator.replace(real, BATTERY)).refusal


def test_a_real_battery_with_its_own_meter_is_simulated_under_a_key():
    real = BATTERY.replace(" }", ', mode = "metered", meter = "cell" }')
    plain, metered = street(SCHEMES[0]), readings(0)
    idle = [f"cell,{row.split(',')[1]},0,0\n" for row in metered.splitlines() if row[:2] == "c,"]
    found = study("simulate", plain + real, metered + "".join(idle))
    assert found == study("simulate", plain + BATTERY, metered)


@pytest.mark.parametrize("minutes", [5, 10, 30])
@pytest.mark.parametrize("sharing", [SCHEMES[0], "network_rebate = 3"], ids=["key", "coalitions"])
def test_peaks_are_those_of_the_bill(minutes, sharing):
    def terms(battery):
        config = street(sharing, battery, minutes=minutes, tariff="peak_price = 9000")
        return config if "allocation" in sharing else config.replace("share = ", "# ")

    metered = readings(minutes, 12, minutes)
    watt = 9000 / 1000 * 12 / 744  # the bill takes a peak in whole W
    for out, battery in (("plain", ""), ("stored", BATTERY)):
        found, (bill, alone) = (
            study("optimum", terms(battery), metered),
            billed(terms(battery), metered, out),
        )
        assert found["grand_total"] <= bill + 2 * watt
        assert battery or found["alone_total"] == pytest.approx(alone, abs=2 * watt)


def test_a_jointly_owned_battery_needs_a_meter():
    config = street(SCHEMES[1]) + '[[members]]\nid = "store"\nowners = { a = 1 }\n' + BATTERY
    assert "a key allots to meters" in run(readings(0), config).refusal
