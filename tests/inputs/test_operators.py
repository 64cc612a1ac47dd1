"""Real operators' files, against totals that were worked out separately."""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.driver import export, statements, wattpool
from tests.shared_data import shared

FOLDERS = "austria ausgrid e_distribuzione esb_hdf fluvius green_button"
FOLDERS += " low_carbon_london nem12 octopus spain_cnmc"
CHANNELS = {"import": "import", "export": "export", "GC": "load", "CL": "load", "GG": "generation"}
CHANNELS |= {"Verbrauch (kWh)": "import", "Gemessener Verbrauch (kWh)": "import"}
CHANNELS |= {"flowDirection=1,uom=72": "import", "flowDirection=19,uom=72": "export"}
HINTS = {
    "austria": ["--meter", "home"],
    "e_distribuzione": ["--meter", "home", "--channel", "import"],
    "octopus": ["--meter", "home", "--channel", "import"],
    "home_assistant": ["--meter", "home", "--unit", "kWh"],
}


def real(name):
    return shared(f"data/formats/{name}")


def inspected(*arguments):
    result = wattpool("inspect", *arguments, "--json")
    assert (result.status, result.err) == (0, "")
    return json.loads(result.out)


def distinct_intervals(parts):
    if len(parts) == 1:
        return parts[0]["intervals"]
    spans = [(p["first_start_utc"], p["last_start_utc"], *p["interval_minutes"]) for p in parts]
    return len({t for first, last, n in spans for t in pd.date_range(first, last, freq=f"{n}min")})


def expected_channels(channels, folder):
    """Registers that make up one channel are added."""
    added = {}
    for name, part in channels.items():
        nem12 = folder == "nem12" and {"E": "import", "B": "export"}.get(name[0])
        channel = nem12 or CHANNELS.get(name)
        if channel and part["intervals"] and part["unit"] == "kWh":
            added.setdefault(channel, []).append(part)
    return {
        channel: {
            "intervals": distinct_intervals(parts),
            "total_kwh": pytest.approx(abs(sum(part["total"] for part in parts)), abs=1e-5),
            "first_start": min(part["first_start_utc"] for part in parts),
            "last_end": max(part["last_end_utc"] for part in parts),
        }
        for channel, parts in added.items()
    }


@pytest.mark.parametrize("folder", FOLDERS.split())
def test_every_channel_has_its_intervals_bounds_and_total(folder):
    files = json.loads(real("expected.json").read_text())
    for name in (name for name in files if name.startswith(folder)):
        found = inspected(real(name))["meters"]
        for meter, channels in files[name]["meters"].items():
            right = expected_channels(channels, folder)
            read = found.get(meter, {})
            assert {c: {key: read[c][key] for key in right.get(c, ())} for c in read} == right, name
        assert found, name


def test_a_home_assistant_history():
    result = inspected(real("home_assistant/history.csv"))
    [channels] = result["meters"].values()
    assert channels["export"]["total_kwh"] == pytest.approx(3862.022215, abs=0.001)
    assert "--unit" in result["doubts"][0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("5.0", "the checksum is EF2F, but the text gives E47C"), ("3.0", "has no time")],
)
def test_the_example_telegrams_are_refused_with_the_reason(name, cause):
    assert cause in wattpool("inspect", real(f"dsmr_p1/p1-example-{name}.txt")).refusal


def init_and_run(files, *hints):
    assert wattpool("init", *files, "--out", "community.toml", *hints).status == 0
    result = wattpool("run", "community.toml", *files, "--out", "out", *hints)
    assert result.status == 0 and not export("rejected"), result.err
    return statements()


@pytest.mark.parametrize(
    "name",
    [
        "nem12/Example_NEM12_month_solar.csv",
        "nem12/Example_NEM12_ManyNMIs.zip",
        "nem12/Example_NEM12_multiple_meters.csv",
        "ausgrid/ausgrid_sample.csv",
        "austria/stromnetz.graz.issue78-202603.csv",
        "e_distribuzione/ExportData_settembre.csv",
        "esb_hdf/HDF_kW.csv",
        "fluvius/consumption_history_15min_en.csv",
        "green_button/united_power_daily.zip",
        "home_assistant/history.csv",
        "spain_cnmc/consumo_facturado.csv",
    ],
)
def test_a_new_users_way_from_a_download_to_statements(name):
    hints = HINTS.get(name.partition("/")[0], [])
    assert init_and_run([real(name)], *hints)
    meters, bills = inspected(real(name))["meters"].values(), export("billing")
    for column, channels in (
        ("consumed_wh", ("import", "load")),
        ("produced_wh", ("export", "generation")),
    ):
        total = sum(meter[c]["total_kwh"] for meter in meters for c in channels if c in meter)
        assert sum(int(bill[column]) for bill in bills) / 1000 == pytest.approx(total, rel=5e-4)


def test_nem12_files_from_different_decades_together():
    names = ("month_solar.csv", "actual_interval.csv", "different_interval_length.csv")
    lines = init_and_run([real(f"nem12/Example_NEM12_{name}") for name in names])
    assert {line["member"] for line in lines} == {"NMI1234567", "VABD000163", "C123"}
    assert {line["estimated_hours"] for line in lines} == {"0"}
    assert 'currency = "AUD"' in Path("community.toml").read_text()


def test_a_file_that_leaves_things_open_is_not_billed_until_options_settle_them():
    octopus = real("octopus/consumption.csv")
    refusal = wattpool("init", octopus).refusal
    assert "--channel import or export" in refusal and "--meter ID" in refusal
    named = inspected(
        octopus, "--meter", "consumption.csv=roof", "--meter", "x", "--channel", "export"
    )
    assert (list(named["meters"]["roof"]), named["doubts"]) == (["export"], [])


@pytest.mark.parametrize(
    ("name", "intervals", "first", "totals"),
    [
        ("enedis_load_curve.csv", 17_520, "2022-07-28T22", {"import": 7302.599}),
        ("fingrid_15min.csv", 459, "2023-09-17T00", {"import": 135.32}),
        ("e_redes.xlsx", 35_040, "2024-09-12T23", {"import": 12_632.109}),
        ("homewizard_p1.csv", 2879, "2022-08-31T22", {"import": 1356.427, "export": 861.118}),
        ("tinetz_october.csv", 2980, "2023-09-30T22", {"import": 194.86}),
        ("netz_burgenland.csv", 2884, "2023-09-30T22", {"import": 404.157}),
        ("salzburg_netz.csv", 2975, "2024-04-30T22", {"import": 217.314}),
        ("vorarlberg_netz.csv", 192, "2023-08-14T22", {"import": 9.472}),
        ("energienetze_steiermark.csv", 96, "2024-04-25T22", {"import": 3.63}),
        (
            "eww_wels_community.xlsx",
            6140,
            "2024-03-09T23",
            {"import": 1406.109, "export": 565.602, "shared_in": 136.611, "shared_out": 24.682},
        ),
    ],
)
def test_a_download_needs_no_option_but_a_missing_meter(name, intervals, first, totals):
    found = inspected(shared(f"data/operators/{name}"))
    [channels] = found["meters"].values()
    assert {channel: read["total_kwh"] for channel, read in channels.items()} == totals
    read = channels["import"]
    assert (read["intervals"], read["first_start"]) == (intervals, f"{first}:00:00Z")
    assert all("names no meter" in doubt for doubt in found["doubts"])
