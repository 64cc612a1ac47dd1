import json

import pytest

from tests.cli.driver import CONFIG, HEADER, READINGS, in_empty_folder, rows, wattpool, write  # noqa: F401

WIND = "start,kwh_per_kw\n2026-03-02T10:00:00Z,1\n2026-03-02T11:00:00Z,0\n"
NO_BATTERY = "[turbine]\nkw_per_member = 1\n[battery]\nkwh_per_member = 0\n"


def plan(*options, config=CONFIG, readings=READINGS, wind=WIND, assets=NO_BATTERY):
    files = write("community.toml", config), write("readings.csv", readings)
    given = ["--assets", write("assets.toml", assets)] if assets is not None else []
    return wattpool(
        "plan", "shared-assets", *files, "--generation", write("wind.csv", wind), *given, *options
    )


def planned(*options, **files):
    result = plan("--json", *options, **files)
    assert result.status == 0, result.err
    return json.loads(result.out)


def street(members, hours=2):
    names = [f"m{number:03}" for number in range(members)]
    config = CONFIG.split("[[members]]")[0] + "".join(f'[[members]]\nid = "{n}"\n' for n in names)
    stamps = [f"2026-03-{2 + hour // 24:02}T{hour % 24:02}:00:00Z" for hour in range(hours)]
    readings = "".join(
        f"{name},{stamp},{0.1 + (number * (3 + hour) % 23) / 7:.3f},0\n"
        for hour, stamp in enumerate(stamps)
        for number, name in enumerate(names)
    )
    wind = "".join(f"{stamp},{0.9 * (hour % 2 == 0)}\n" for hour, stamp in enumerate(stamps))
    return {"config": config, "readings": HEADER + readings, "wind": "start,kwh_per_kw\n" + wind}


def test_two_members_worked_by_hand():
    """In the two hours a pays 1.00 alone, b −0.50, and both 0.10. A year has 4,380 such pairs."""
    found = planned()
    assert found["cost"] == {"grid": 438, "turbine": 107.2, "battery": 0, "total": 545.2}
    assert found["shares"] == {"a": 3557.6, "b": -3012.4}
    assert (found["method"], found["errors"]) == ("enumeration", {})
    assert found["scaled_to_year_by"] == pytest.approx(4380)


def test_only_a_turbine_needs_wind_data():
    battery = "[turbine]\nkw_per_member = 0\n"
    with_wind = planned(assets=battery)
    command = "plan", "shared-assets", "community.toml", "readings.csv"
    assert json.loads(wattpool(*command, "--assets=assets.toml", "--json").out) == with_wind
    assert wattpool(*command).refusal == "give either --generation or --weather"


def test_the_text_names_the_scaling_the_wear_and_the_classes():
    result = plan("--classes", 1, assets=None)
    assert (result.status, result.err) == (0, "")
    for words in ("scaled to a year (× 4380)", "cycle life a year", "4,380 kWh a year:\n  a, b"):
        assert words in result.out


@pytest.mark.parametrize("by", ["use", "shape"])
@pytest.mark.parametrize(
    "rule", ["shapley", "last-marginal", "stratified-expected-value", "adaptive-sampling"]
)
def test_shares_add_up_and_classes_leave_the_cost_as_it_is(rule, by):
    files = street(9, 6) | {"assets": None}
    found = planned("--classes", 3, "--by", by, "--rule", rule, **files)
    assert found["cost"] == planned(**files)["cost"]
    *parts, total = (round(100 * part) for part in found["cost"].values())
    assert sum(round(100 * share) for share in found["shares"].values()) == sum(parts) == total
    assert len(found["classes"]) == 3
    assert bool(found["errors"]) == (rule == "adaptive-sampling")


def test_many_distinct_members_are_sampled():
    assert "(regression)" in (text := plan(**street(20)).out)
    assert text.count("±") == 20


def test_one_member_pays_everything():
    found = planned("--rule", "stratified-expected-value", **street(1))
    assert found["shares"] == {"m000": found["cost"]["total"]}


def test_gaps_are_estimated_and_strangers_reported():
    readings = READINGS.replace("a,2026-03-02T11:00:00Z", "c,2026-03-02T11:00:00Z")
    result = plan("--json", readings=readings)
    assert "estimated: 1" in result.err and "readings.csv:4: meter 'c'" in result.err
    assert json.loads(result.out)["shares"] == planned()["shares"]


def test_a_later_reading_corrects_an_earlier_one():
    right = write("later.csv", HEADER + rows([10]))
    assert planned(right, readings=READINGS.replace(",3,0", ",9,0", 1)) == planned()


def test_a_jointly_owned_plant_counts_for_its_owners():
    config = CONFIG + '[[members]]\nid = "roof"\nowners = { b = 1 }\n'
    roof = "".join(f"roof,2026-03-02T{hour}:00:00Z,0,2.5\n" for hour in (10, 11))
    assert planned(config=config, readings=READINGS.replace(",2.5", ",0") + roof) == planned()


def test_prices_may_follow_a_series():
    config = CONFIG.replace("0.20", '{ series = "spot" }')
    assert "--prices" in plan(config=config).refusal
    prices = write("p.csv", "start,spot\n2026-03-02T10:00:00Z,0.2\n2026-03-02T11:00:00Z,0.2\n")
    assert planned("--prices", prices, config=config) == planned()


@pytest.mark.parametrize(
    ("wind", "message"),
    [
        ("start,kw\n", "wind.csv:1: there is no column 'kwh_per_kw'"),
        ("start,kwh_per_kw\n", "wind.csv: there is no generation"),
        (WIND.replace(",1\n", ",35\n"), "wind.csv:2: kwh_per_kw is '35': 1 kW generates at most"),
        (WIND.replace(",1\n", ",-1\n"), "wind.csv:2: kwh_per_kw is '-1'"),
        (WIND.replace(",1\n", ",\n"), "the first at 2026-03-02T10:00:00Z"),
        (WIND.replace("11:00", "10:30"), "wind.csv:3: start is"),
        (WIND.replace("11:00", "10:00"), "wind.csv:3: line 2 has another value"),
        (WIND.replace("11:00", "12:00"), "the first at 2026-03-02T11:00:00Z"),
    ],
)
def test_bad_generation(wind, message):
    assert message in plan(wind=wind).refusal


@pytest.mark.parametrize(
    ("assets", "message"),
    [
        ("", "assets.toml: the file is empty"),
        ("[battery\n", "assets.toml:1: not valid TOML"),
        ("[battery]\ncost_per_kwhh = 1", "assets.toml:2: battery.cost_per_kwhh: is no known key"),
        ("[turbine]\nlifetime_years = 0", "assets.toml:2: turbine.lifetime_years: must be"),
        ("[turbine]\ncost_per_kw = nan", "assets.toml:2: turbine.cost_per_kw"),
        ("[battery]\ncycle_life = [{depth = 0.8, cycles = 9}]", "at depth = 1"),
        ("[battery]\ncycle_life = [{depth=1, cycles=9}, {depth=1, cycles=8}]", "appears twice"),
        ("[battery]\ncycle_life = [{depth=0.5, cycles=8}, {depth=1, cycles=9}]", "more cycles"),
        ("[turbine]\nkw_per_member = 1e4\ncost_per_kw = 1e9\nlifetime_years = 1", "too large"),
    ],
)
def test_bad_assets(assets, message):
    assert message in plan(assets=assets).refusal


@pytest.mark.parametrize(
    "options",
    [("--rule", "owen"), ("--by", "size"), ("--by", "use"), ("--classes", 3), ("--samples", 0)],
)
def test_bad_options(options):
    assert plan(*options).refusal.startswith(f"{options[0]}: ")


def test_members_on_different_tariffs_are_refused():
    config = CONFIG + 'tariff = "dear"\n[tariffs.dear]\nimport_price = 0.3\nexport_price = 0.1\n'
    assert "the same prices" in plan(config=config).refusal


def test_readings_of_strangers_only_are_refused():
    readings = HEADER + "c,2026-03-02T10:00:00Z,1,0\n"
    assert plan(readings=readings).refusal.startswith("no reading could be used. readings.csv:2")


def test_what_would_take_too_long_is_refused():
    assert "--rule last-marginal" in plan(**street(1001)).refusal
    slow = plan("--rule", "adaptive-sampling", "--samples", 100_000, **street(300, 72))
    assert "use --classes 4 or a lower --samples or --rule last-marginal" in slow.refusal
