"""What the community collects, through the command line, on figures worked out by hand."""

from pathlib import Path

import pytest

from tests.cli.driver import export, in_empty_folder, statements, wattpool  # noqa: F401
from tests.test_books import TERMS, configure, file, hours, rows_of, run

KEY = '[sharing]\nrule = "dynamic-key"\ninternal_price = 0.2\n'
PRICED = '[sharing]\nallocation = "dynamic"\nrule = "price"\ninternal_price = 0.2\n'


def column(name, period=""):
    return {s["member"]: s[name] for s in statements() if s["period"].startswith(period)}


def lines(member, *columns):
    own = (line for line in export("lines") if line["member"] == member)
    return [" ".join(filter(None, map(line.get, ("kind", *columns)))) for line in own]


def june(sunny_hours, sun_kwh):
    """Every day the flat needs 1 kWh an hour, and pv 0.5 unless the sun shines."""
    days = [f"2026-06-{day:02}" for day in range(1, 31)]
    sunny = (hours("pv", day, sunny_hours, f"0,{sun_kwh}") for day in days)
    dark = (hours("pv", f"{day}T{sunny_hours:02}", 24 - sunny_hours, "0.5,0") for day in days)
    return file("r.csv", *sunny, *dark, hours("flat", days[0], 720))


def test_only_shared_energy_and_its_fee_are_due():
    terms = TERMS + "sharing_fee = 0.02\nmonthly_fee = 10\n[billing]\nvat_rate = 0.2\n"
    configure("pv", "flat", terms=terms)
    printed = run(june(4, 3)).out
    # 120 kWh save 0.18 each, so they change hands at 0.19.
    assert column("due") == {"pv": "-27.36", "flat": "30.24"}
    assert column("amount") == {"pv": "63.84", "flat": "258.24"}
    assert column("retailer") == {"pv": "91.20", "flat": "228.00"}
    assert lines("flat", "kwh", "due") == [
        "received 120.000 22.80",
        "sharing_fee 120.000 2.40",
        "vat 5.04",
    ]
    assert "flat 30.24 228.00 216.00 205.20 0.00 10.80" in rows_of(printed)
    assert "has the 2.88 that are due: sharing fees 2.40, vat 0.48." in printed
    page = wattpool("statements", "out", "--member", "flat").out
    charged = "Charged to you on this statement</th><td></td><td>30.24"
    assert page.index(charged) < page.index("258.24")
    explained = wattpool("explain", "out", "flat", "2026-06-01T01:00").out
    assert explained.startswith("flat owes the community 0.210000 EUR for the hour")


def with_vat(billing="", pv="sales_vat_rate = 0"):
    terms = f"{TERMS}{KEY}[billing]\nvat_rate = 0.2\nmonthly_fee = 5\n{billing}\n"
    configure(f"pv\n{pv}", "flat", terms=terms)
    return run(june(4, 3))


def test_sales_have_a_rate_of_their_own():
    with_vat()
    assert column("due") == {"pv": "-18.00", "flat": "34.80"}
    assert lines("pv", "side", "kwh", "price", "due") == [
        "supplied sales 120.000 0.20 -24.00",
        "membership_fee fees 5.00",
        "vat fees 1.00",
    ]
    assert column("saving") == {"pv": "12.00", "flat": "12.00"}
    assert column("net_saving") == {"pv": "7.00", "flat": "7.00"}
    assert "Received 1.000 kWh × 0.20" in wattpool("explain", "out", "flat", "2026-06-01T01").out


def test_a_community_that_collects_everything():
    with_vat('collects = "everything"')
    assert column("vat")["pv"] == "19.00"  # on 300 kWh from the grid, and the fee
    assert column("due") == column("amount") == {"pv": "66.00", "flat": "250.80"}
    [account] = export("account")
    entries = [account[name] for name in ("due", "retailers", "fees", "vat", "margin", "result")]
    assert entries == ["316.80", "246.00", "10.00", "60.80", "0.00", "10.00"]


def test_reverse_charge_and_a_rate_for_fees():
    with_vat("fees_vat_rate = 0.1", "reverse_charge = true")
    assert column("due") == {"pv": "-18.50", "flat": "34.30"}
    assert "reverse charge" in wattpool("statements", "out", "--member", "pv").out


def test_a_margin_levies_meter_fees_and_a_lower_network_charge():
    billing = """[billing]
meter_fee = 2
levies = [{ name = "=tax", price = 0.01 }, { name = "grid", price = 0.001, on = "grid" }]
"""
    terms = f"{TERMS}{PRICED}producer_price = 0.15\nnetwork_rebate = 0.05\n{billing}"
    configure('pv\nmeters = [{ id = "pv", fee = 3 }]', "flat", terms=terms)
    run(june(4, 3))
    assert lines("flat", "name", "kwh", "price", "due") == [
        "received 120.000 0.20 24.00",
        "levy '=tax 120.000 0.01 1.20",
        "levy grid 600.000 0.001 0.60",
        "meter_fee 2.00",
    ]
    assert column("retailer")["flat"] == "174.00"  # 600 kWh, less the rebate on 120
    assert column("net_saving")["flat"] == "14.20"
    [account] = export("account")
    entries = [account[name] for name in ("due", "margin", "fees", "levies", "result")]
    assert entries == ["13.10", "6.00", "5.00", "2.10", "11.00"]


@pytest.mark.parametrize("allocation", ["coalitions", "dynamic"])
def test_prices_by_bands_and_series(allocation):
    sharing = f"""[sharing]
allocation = "{allocation}"
rule = "price"
internal_price = {{ price = 0.2, bands = [{{ from = "01:00", to = "02:00", price = 0.25 }}] }}
producer_price = {{ series = "spot", factor = 0.5, floor = 0.11 }}
"""
    configure("pv", "flat", terms=TERMS + sharing)
    Path("p.csv").write_text("start,spot\n2026-06-01T00:00Z,0.3\n2026-06-01T01:00Z,0.1\n")
    day = "2026-06-01"
    run(
        file("r.csv", hours("pv", day, 2, "0,10"), hours("flat", day, 2, "10,0")),
        "--prices",
        "p.csv",
    )
    assert column("due") == {"pv": "-2.60", "flat": "4.50"}


def test_a_correction_to_a_final_month_has_its_lines():
    configure("pv", "flat", terms=f"{TERMS}{PRICED}[billing]\nvat_rate = 0.1\n")
    day = "2026-06-30"
    run(file("r.csv", hours("pv", day, 48, "0,2"), hours("flat", day, 48)))
    printed = run(file("fix.csv", hours("flat", day, 10, "3,0"))).out
    assert column("due", "2026-06") == {"pv": "-5.28", "flat": "5.28"}
    assert column("due", "2026-07") == {"pv": "-7.48", "flat": "7.48"}
    corrections = lines("flat", "for_period", "kwh", "due")[-2:]
    assert corrections == ["received 2026-06 10.000 2.00", "vat 2026-06 0.20"]
    assert "flat 2026-06 5.28 10.78 +5.50 +2.20 yes: the month is final" in rows_of(printed)


def test_an_assets_whole_bill_is_due_from_its_owners():
    configure("roof\nowners = { a = 3, b = 1 }", "a", "b", terms=TERMS + PRICED)
    day = "2026-06-01"
    run(file("r.csv", hours("roof", day, 10, "0,4"), hours("a b", day, 10)))
    assert lines("b", "asset", "kwh", "due") == [
        "received 10.000 2.00",
        "supplied roof 5.000 -1.00",
        "grid_export roof 5.000 -0.50",
    ]
    assert column("retailer") == {"a": "0.00", "b": "0.00"}
    assert export("account")[0]["retailers"] == "-2.00"


def test_a_high_feed_in_tariff_stays_out_and_the_others_share():
    terms = TERMS + "[tariffs.fit]\nimport_price = 0.3\nexport_price = 0.5\n"
    configure('old\ntariff = "fit"', "new", "flat", terms=terms)
    day = "2026-06-01"
    run(file("r.csv", hours("old new", day, 120, "0,3"), hours("flat", day, 120, "2,0")))
    assert sum(map(float, column("saving").values())) == 48
    assert column("shared_out_kwh") == {"old": "0.000", "new": "240.000", "flat": "0.000"}


@pytest.mark.parametrize(
    ("declared", "shared_kwh", "warned"),
    [("", 2, True), (', behind = "grid"', 2, False), (", behind = false", 5, False)],
)
def test_an_inverter_behind_the_grid_meter_is_counted_once(declared, shared_kwh, warned):
    configure(f'a\nmeters = ["grid", {{ id = "inverter"{declared} }}]', "b")
    noon = "2026-06-01T12:00"
    grid = file("grid.csv", hours("grid", noon, 1, "0,2"), hours("b", noon, 1, "5,0"))
    result = run(grid, file("pv.csv", hours("inverter", noon, 1, "3"), columns="generation_kwh"))
    assert float(column("shared_out_kwh")["a"]) == shared_kwh
    assert float(column("due")["a"]) == pytest.approx(-0.2 * shared_kwh)
    assert ("behind = false" in result.err) == warned


def test_every_output_says_that_a_battery_is_simulated():
    configure("pv\nbattery = { capacity_kwh = 10, power_kw = 5 }", "flat")
    outputs = [
        run(june(4, 3)).out,
        Path("out/report.html").read_text("utf-8"),
        wattpool("statements", "out", "--member", "flat").out,
        wattpool("explain", "out", "flat", "2026-06-01T20:00").out,
        wattpool("compare", "c.toml", "r.csv", "--rule", "equal").out,
        Path("compare.html").read_text("utf-8"),
    ]
    assert [text for text in outputs if "Batteries are simulated" not in text] == []
    assert column("simulated") == {"pv": "true", "flat": "true"}


@pytest.mark.parametrize(
    ("sharing", "member", "fault"),
    [
        ("producer_price = 0.1", "", 'sharing.producer_price: needs sharing.rule = "price"'),
        ("virtual = true", "", "sharing.virtual: needs a sharing.allocation"),
        ("", 'meters = [{ id = "a", share = 0.5 }]', "share: needs a sharing.allocation"),
        ('allocation = "static"', "", "the static key needs a `share`"),
        ('allocation = "static"', "share = 25", "the shares add up to 25"),
        ('allocation = "dynamic"', 'meters = [{ id = "a", share = 0.5 }]', "has no shares"),
        ('allocation = "dynamic"\nrule = "static-key"', "", "has a key of its own"),
        ('allocation = "operator"', "battery = { capacity_kwh = 1, power_kw = 1 }", '"metered"'),
        ("", 'meters = [{ id = "a", behind = "a" }]', "cannot lie behind itself"),
        ("internal_price = { price = 1, bands = [{ price = 1, from = '00:10' }] }", "", "bands[1]"),
    ],
)
def test_a_key_that_would_be_ignored_is_refused(sharing, member, fault):
    configure(f"a\n{member}", terms=f"{TERMS}[sharing]\n{sharing}\n")
    readings = file("r.csv", hours("a", "2026-06-01", 1))
    assert fault in wattpool("run", "c.toml", readings, "--out", "out").refusal
