import json
from pathlib import Path

import pytest

from benchmarks.invest import write_case
from settlement.planning.investment import strategies
from tests.cli.driver import CONFIG, HEADER, in_empty_folder, wattpool, write  # noqa: F401
from tests.shared_data import shared

TARIFF = CONFIG.split("[[members]]")[0].replace("0.10", "0")
HOURS = "2026-03-02T10:00:00Z", "2026-03-02T11:00:00Z"
LOADS = {"a": (3, 0), "b": (0, 1)}
PANELS = "interest_rate = 0\n[storage]\nkwh_per_dwelling = 0\n[pv]\ncost_per_kw = 25000\n"


def invest(*options, loads=LOADS, homes=None, tariff=TARIFF, sun=(1, 1), assets=PANELS):
    """A year has 4,380 such pairs of hours, so 1 kWh in one of them costs 876 a year."""
    homes = dict.fromkeys(loads, "north") if homes is None else homes
    members = "".join(
        f'[[members]]\nid = "{name}"\n' + f'building = "{homes.get(name)}"\n' * (name in homes)
        for name in loads
    )
    readings = "".join(f"{n},{HOURS[h]},{kwh[h]},0\n" for n, kwh in loads.items() for h in (0, 1))
    arguments = [write("c.toml", tariff + members), write("r.csv", HEADER + readings), *options]
    if sun:
        made = f"start,kwh_per_kw\n{HOURS[0]},{sun[0]}\n{HOURS[1]},{sun[1]}\n"
        arguments += ["--generation", write("sun.csv", made)]
    if assets:
        arguments += ["--assets", write("assets.toml", assets)]
    return wattpool("plan", "invest", *arguments)


def planned(*options, **given):
    result = invest("--json", *options, **given)
    assert result.status == 0, result.err
    return json.loads(result.out)


def test_two_dwellings_worked_by_hand():
    """1 kW costs 1,000 a year. It saves either alone 876, and both 1,752; a second saves 876."""
    found = planned()["strategies"]
    assert found["BAU"]["bills"] == found["ID"]["bills"] == {"a": 2628, "b": 876}
    assert found["EC-B"] == {
        "pv_kw": 1,
        "storage_kwh": 0,
        "investment": 1000,
        "operation": 1752,
        "total": 2752,
        "import_kwh": 8760,
        "export_kwh": 0,
        "generation_kwh": 8760,
        "discharge_kwh": 0,
        "curtailed_kwh": 0,
        "install": {"north": {"pv_kw": 1, "storage_kwh": 0}},
        "bills": {"a": 2628 - 376, "b": 876 - 376},
    }
    assert planned("--rule", "proportional")["strategies"]["EC+"]["bills"] == {"a": 2064, "b": 688}


def test_houses_gain_only_as_a_neighbourhood():
    found = planned(homes={})
    assert [one["total"] for one in found["strategies"].values()] == [3504, 3504, 3504, 2752]
    assert found["buildings"] == {"a": ["a"], "b": ["b"]}
    assert "EC-B is the same as ID" in invest(homes={}).err


def test_the_two_ways_of_voting_can_differ():
    """Split equally, 2,752 + 876 + 0 is 907 each: less than north's 1,376, more than south's."""
    loads = LOADS | {"c": (0, 0), "d": (1, 0)}
    homes = {"a": "north", "b": "north", "c": "south", "d": "south"}
    assert planned("--rule", "equal", loads=loads, homes=homes)["votes"] == {
        "neighbourhood": {"for_ec_plus": 2, "for_ec_b": 2, "choice": "EC+"},
        "buildings": {
            "north": {"for_ec_plus": 2, "for_ec_b": 0, "choice": "EC+"},
            "south": {"for_ec_plus": 0, "for_ec_b": 2, "choice": "EC-B"},
        },
    }


def test_a_battery_carries_the_sun_into_the_dark():
    """1 kWh takes 1.25 kW of PV at 100 a year, and 1.25 kWh of storage at 108 plus upkeep."""
    assets = (
        "interest_rate = 0\n[pv]\ncost_per_kw = 2500\n[storage]\ncost_per_kwh = 1500\n"
        "cost_per_kw = 120\nkw_per_kwh = 1\ncharge_efficiency = 1\ndischarge_efficiency = 0.8\n"
    )
    found = planned(loads={"b": (0, 1)}, sun=(1, 0), assets=assets)["strategies"]["ID"]
    assert found["install"] == {"b": {"pv_kw": 1.25, "storage_kwh": 1.25}}
    assert (found["investment"], found["operation"]) == (260, 1.25)
    energy = [found[f"{what}_kwh"] for what in ("generation", "discharge", "curtailed")]
    assert energy == [1.25 * 4380, 4380, 0]


def test_the_defaults_are_the_papers():
    """At 6 % over 25 years, 1,141 is 89.257 a year. a fills its 2.668 kW of roof."""
    found = planned(loads={"a": (3, 3)}, assets=None)["strategies"]["ID"]
    assert (found["pv_kw"], found["storage_kwh"], found["investment"]) == (2.668, 0, 238.14)


def test_a_roof_is_divided_among_its_dwellings():
    assets = PANELS.replace("25000", "2500") + "roof_kw = { north = 2.5 }\n"
    found = planned(assets=assets)["strategies"]
    assert [sizes["pv_kw"] for sizes in found["ID"]["install"].values()] == [1.25, 1]
    assert found["EC-B"]["pv_kw"] == 2.5


def test_the_whole_roof_is_open_to_every_coalition():
    """1 kW costs 100 a year, so each covers its peak if it can: a takes all 2.5 kW, and b 1."""
    assets = PANELS.replace("25000", "2500") + "roof_kw = { north = 2.5 }\nwhole_roof = true\n"
    result = invest("--json", assets=assets)
    found = json.loads(result.out)["strategies"]
    assert found["ID"]["bills"] == {"a": 250 + 438, "b": 100}
    assert (found["EC-B"]["pv_kw"], found["EC-B"]["total"]) == (2.5, 250 + 438)
    assert found["EC-B"]["bills"] == {"a": 688 - 50, "b": 100 - 50}
    assert "the dwellings of 'north' install 3.50 kW on a roof for 2.50 kW" in result.err


def test_equal_dwellings_in_two_buildings_bring_two_whole_roofs():
    assets = PANELS.replace("25000", "2500") + "roof_kw_per_dwelling = 1\nwhole_roof = true\n"
    loads, homes = dict.fromkeys("abc", (9, 9)), {"a": "north", "b": "north", "c": "south"}
    found = planned(assets=assets, loads=loads, homes=homes)["strategies"]
    assert [sizes["pv_kw"] for sizes in found["ID"]["install"].values()] == [2, 2, 1]
    assert found["EC+"]["pv_kw"] == 3


@pytest.mark.parametrize(("price", "curtailed", "sold"), [(0, 4380, 0), (0.01, 0, 4380)])
def test_a_surplus_that_earns_nothing_is_curtailed(price, curtailed, sold):
    """b's 1 kW makes 1 kWh in the hour in which b needs none."""
    tariff = TARIFF.replace("export_price = 0", f"export_price = {price}")
    given = {"loads": {"b": (0, 1)}, "tariff": tariff, "assets": PANELS.replace("25000", "5000")}
    found = planned(**given)["strategies"]["ID"]
    assert (found["pv_kw"], found["curtailed_kwh"], found["export_kwh"]) == (1, curtailed, sold)
    assert ["ID", "8,760", f"{curtailed:,}", "0", "0", f"{sold:,}"] in [
        line.split() for line in invest(**given).out.splitlines()
    ]


def test_many_dwellings_that_are_alike_pay_alike():
    found = planned(loads={f"m{n}": (3, 0) if n % 2 else (0, 3) for n in range(40)})
    assert set(found["strategies"]["EC+"]["bills"].values()) == {1500}


def test_irradiance_stands_in_for_generation():
    weather = write("w.csv", f"start,irradiance_w_per_m2\n{HOURS[0]},1200\n{HOURS[1]},1000\n")
    assert planned("--weather", weather, sun=None) == planned(sun=(0.9, 0.75))
    lossless = PANELS + "performance_ratio = 1\n"
    assert planned("--weather", weather, sun=None, assets=lossless) == planned(sun=(1.2, 1))


def test_text_and_page_show_the_plan_and_keep_names_as_text():
    result = invest("--chart", "plan.html", homes=dict.fromkeys(LOADS, "<b>north"))
    assert "a <b>north 2,628.00 2,628.00 2,252.00 2,252.00" in " ".join(result.out.split())
    assert "chooses EC+: 2 for EC+, 0 for EC-B" in result.out
    assert "scaled to a year" in result.err
    page = Path("plan.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;north" in page and "<b>north" not in page
    assert page.count("<figure>") == 4 and "<td>2,752.00</td>" in page and "http" not in page


def test_a_connection_below_a_load_is_named():
    assert invest(assets="connection_kw = 2.5").refusal == (
        "assets.toml: connection_kw: member 'a' draws 3 kW at 2026-03-02T10:00:00Z, "
        "more than the limit of 2.5 kW"
    )


def test_endless_panels_are_named_and_a_connection_bounds_them():
    """Exports earn 8,760 × 0.15 = 1,314 a year from each kW."""
    tariff = TARIFF.replace("export_price = 0", "export_price = 0.15")
    endless = PANELS + "roof_kw = { north = false }\n"
    message = invest(tariff=tariff, assets=endless).refusal
    assert message.startswith("assets.toml: pv.roof_kw.north: building 'north' has no roof limit")
    assert "costs 1,000.00 a year and its exports earn 1,314.00" in message
    bounded = planned(tariff=tariff, assets="connection_kw = 5\n" + endless)
    assert bounded["strategies"]["EC+"]["pv_kw"] == 11
    assert planned(assets=endless) == planned()


def test_buying_in_order_to_sell_earns_nothing():
    tariff = TARIFF.replace("export_price = 0", "export_price = 0.3")
    result = invest("--json", tariff=tariff, sun=(0, 0), assets=None)
    assert json.loads(result.out)["strategies"]["EC+"]["total"] == 3504
    assert "in 2 intervals the export price was lowered" in result.err


@pytest.mark.parametrize(
    ("assets", "message"),
    [
        ("interest_rate = 6", "assets.toml:1: interest_rate: must be"),
        ("days_per_month = 0", "assets.toml:1: days_per_month: must be"),
        ("connection_kw = true", "assets.toml:1: connection_kw: "),
        ("[pv]\ncost_per_kv = 1", "assets.toml:2: pv.cost_per_kv: is no known key"),
        ("[pv]\nroof_kw_per_dwelling = -1", "assets.toml:2: pv.roof_kw_per_dwelling: must"),
        ("[pv.roof_kw]\nnorht = 3", "assets.toml:2: pv.roof_kw.norht: is no building"),
    ],
)
def test_bad_assets(assets, message):
    assert invest(assets=assets).refusal.startswith(message)


def test_bad_usage():
    assert invest("--rule", "mid-market").refusal.startswith("--rule: ")
    assert invest("--chart", "plan.png").refusal.startswith("--chart: ")
    assert invest(sun=None).refusal == "give either --generation or --weather"
    assert invest("--weather", "w.csv").refusal.endswith("not both")
    assert invest(homes={"a": "b"}).refusal.startswith("c.toml: members[2].building: is needed")


def test_work_beyond_the_limits_is_refused(monkeypatch):
    def street(count):
        return {f"m{number}": (0, 1 + number / 100) for number in range(count)}

    assert "at most 1,000 dwellings, not 1,001" in invest(loads=street(1001)).refusal
    assert "more than 70,000 coalitions" in invest("--rule", "nucleolus", loads=street(17)).refusal
    monkeypatch.setattr(strategies, "MAX_PROGRAMMES", 2)
    refused = invest(loads=street(2), sun=(1, 0), assets="[storage]\ncost_per_kwh = 1")
    assert refused.refusal.startswith("storage may pay in 3 coalitions")


def test_london_homes_gain_at_each_step(tmp_path):
    arguments = write_case(shared("data"), tmp_path, homes=24, buildings=3, days=slice(114, 128))
    result = wattpool(*arguments)
    assert result.status == 0, result.err
    found = json.loads(result.out)
    usual, alone, by_building, together = (one["total"] for one in found["strategies"].values())
    assert usual > alone > by_building > together
    for one in found["strategies"].values():
        assert sum(round(100 * bill) for bill in one["bills"].values()) == round(100 * one["total"])
    plus, own = (found["strategies"][name]["bills"] for name in ("EC+", "EC-B"))
    for name, members in found["buildings"].items():
        ayes = sum(plus[member] <= own[member] for member in members)
        assert found["votes"]["buildings"][name]["for_ec_plus"] == ayes
    assert found["votes"]["neighbourhood"]["for_ec_b"] == sum(plus[m] > own[m] for m in plus)
