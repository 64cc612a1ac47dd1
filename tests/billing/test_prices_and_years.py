"""Lines by price, a divided standing charge, the year's true-up, and VAT that is a cost."""

from collections import Counter
from decimal import Decimal
from itertools import permutations
from pathlib import Path

import pytest

from settlement.intake.stage import intake
from settlement.model.formats import CURRENT_FORMAT
from settlement.pipeline import STAGES
from tests import scenario
from tests.cli.driver import export, in_empty_folder, table, wattpool, write  # noqa: F401
from tests.test_books import TERMS, configure, file, hours, run

BANDS = 'bands = [{ from = "07:00", to = "20:00", import_price = 0.4, export_price = 0.05 }]\n'
DAY_PRICE = '{ price = 0.15, bands = [{ from = "07:00", to = "20:00", price = 0.2 }] }'
EVERYTHING = '[billing]\ncollects = "everything"\n'
ISSUER = """[invoicing]
name = "Example"
street = "Example Street 1"
postcode = "1010"
city = "Exampleton"
country = "AT"
language = "en"
iban = "AT18 0000 0000 0000 0000"
vat_id = "ATU12345675"
"""


def priced(allocation="dynamic", price=DAY_PRICE, rule="price"):
    return f'[sharing]\nallocation = "{allocation}"\nrule = "{rule}"\ninternal_price = {price}\n'


def day(date, need="3,0", sun="0,1", meters="flat"):
    return hours(meters, date, 24, need) + hours("pv", date, 24, sun)


def lines(member, *kinds, out="out"):
    """Sum the kWh and amounts of a member's lines over all statements, by kind and price."""
    kwh, due = Counter(), Counter()
    for line in export("lines", out):
        if line["member"] == member and line["kind"] in kinds:
            kwh[line["kind"], line["price"]] += Decimal(line["kwh"] or 0)
            due[line["kind"], line["price"]] += Decimal(line["due"])
    return {key: (float(kwh[key]), float(due[key])) for key in kwh if kwh[key] or due[key]}


def total(member, kind, out="out"):
    return sum(due for _, due in lines(member, kind, out=out).values())


def invoice(period, *members):
    rows = (f"{m},Example {m},Example Street 2,1010,Exampleton,12 345/6780\n" for m in members)
    write("m.csv", "member,name,street,postcode,city,tax_number\n" + "".join(rows))
    options = "--config", "c.toml", "--members", "m.csv", "--accept-estimates"
    result = wattpool("invoice", "out", "--period", period, *options)
    assert result.status == 0, result


@pytest.mark.parametrize(
    ("allocation", "rule"),
    [("dynamic", "price"), ("coalitions", "price"), ("coalitions", "dynamic-key")],
)
def test_each_price_of_a_band_has_its_line(allocation, rule):
    configure("pv", "flat", terms=TERMS + BANDS + priced(allocation, rule=rule) + EVERYTHING)
    run(file("r.csv", day("2026-06-01"), day("2026-06-02", "1,0", "0,2")))
    # A day has 13 hours in the band, and 11 outside it.
    assert lines("flat", "received", "grid_import", "rounding") == {
        ("received", "0.15"): (22, 3.3),
        ("received", "0.20"): (26, 5.2),
        ("grid_import", "0.30"): (22, 6.6),
        ("grid_import", "0.40"): (26, 10.4),
    }
    assert lines("pv", "supplied", "grid_export", "rounding") == {
        ("supplied", "0.15"): (22, -3.3),
        ("supplied", "0.20"): (26, -5.2),
        ("grid_export", "0.10"): (11, -1.1),
        ("grid_export", "0.05"): (13, -0.65),
    }


def test_what_follows_a_series_stays_one_line():
    terms = TERMS.replace("0.3", '{ series = "spot" }') + BANDS + priced(price=0.1) + EVERYTHING
    configure("pv", "flat", terms=terms)
    prices = "".join(f"2026-06-01T{h:02}:00Z,{h / 100}\n" for h in range(24))
    run(
        file("r.csv", day("2026-06-01")),
        "--prices",
        write("p.csv", f"start,spot\n{prices}"),
    )
    # Hours 0 to 6 and 20 to 23 cost 1.07 together, for each of 2 kWh.
    assert lines("flat", "grid_import") == {
        ("grid_import", "0.40"): (26, 10.4),
        ("grid_import", ""): (22, 2.14),
    }


def test_bands_hold_through_a_change_a_correction_and_its_withdrawal():
    change = "[[changes]]\nfrom = 2026-06-30\ntariff.import_price = 0.25\n"
    configure("pv", "flat", terms=TERMS + BANDS + priced() + EVERYTHING + ISSUER + change)
    run(file("r.csv", day("2026-06-29"), day("2026-06-30")))
    invoice("2026-06", "pv", "flat")
    before = {"0.25": (22, 5.5), "0.30": (22, 6.6), "0.40": (52, 20.8)}
    before = {("grid_import", price): figures for price, figures in before.items()}
    assert lines("flat", "grid_import") == before
    run(file("late.csv", hours("flat", "2026-06-29T06", 2, "13,0")))
    more = {("grid_import", "0.30"): (32, 9.6), ("grid_import", "0.40"): (62, 24.8)}
    assert lines("flat", "grid_import") == before | more
    invoice("2026-06", "pv", "flat")
    assert [row["gross"] for row in export("invoices")][2:] == ["7.00"]
    assert wattpool("withdraw", "out", "late.csv").status == 0
    assert lines("flat", "grid_import") == before
    assert wattpool("verify", "out").status == 0


def test_a_month_of_format_2_keeps_its_lines(monkeypatch):
    def in_its_format(event, store):
        event.version = version
        return intake(event, store)

    monkeypatch.setitem(STAGES, "intake", in_its_format)
    band = {"from": "07:00", "to": "20:00", "import_price": 0.4}
    config = scenario.community(
        "a",
        tariff={"import_price": 0.3, "export_price": 0.1, "bands": [band]},
        billing={"collects": "everything"},
    )
    version = 2
    stream = scenario.Pipeline(config)
    stream.deliver([scenario.reading("a", n, 1000) for n in range(40 * 24)])
    (first, _), (second, _) = sorted(stream.statements)
    version = CURRENT_FORMAT
    later = [scenario.reading("a", n, 1000) for n in range(40 * 24, 70 * 24)]
    stream.deliver([scenario.reading("a", 0, 2000), *later])
    found = [line for statement in stream.statements.values() for line in statement["lines"]]
    assert [(x["wh"], x["micros"]) for x in found if x["period"] == first][1:] == [(1000, 300_000)]
    assert {x["price_micros"] for x in found if x["period"] <= second} - {300_000} == {None}
    assert {x["price_micros"] for x in found if x["period"] > second} == {300_000, 400_000}


def test_one_standing_charge_is_divided_among_those_who_are_members():
    terms = f"{TERMS}monthly_fee = 10\ndivide_monthly_fee = true\n{priced(price=0.2)}{EVERYTHING}"
    roof = "roof\nowners = { a = 1 }"
    configure("a", "b", "c", "d\njoined = 2026-07-11\nleft = 2026-07-21", roof, terms=terms)
    run(file("r.csv", hours("a b c roof", "2026-06-01", 61 * 24), hours("d", "2026-07-11", 240)))
    rows = [line for line in export("lines") if line["kind"] == "standing_charge"]
    # In July three divide 21 days of 31, and four divide 10: 3.0645 each, and 0.8065.
    assert [row["due"] for row in rows] == ["3.34", "3.33", "3.33", "3.07", "3.06", "3.06", "0.81"]
    assert [row["fees"] for row in export("statements")] == [row["due"] for row in rows]


ITALY = """[sharing]
allocation = "dynamic"
virtual = true
rule = "price"
[[sharing.incomes]]
name = "premium"
price = 0.1
kept = 0.1
parts = { producers = 0.5, consumers = 0.5 }
excess_above = 0.55
"""
ITALIANS = "pv", "home", "shop\nbusiness = true"


def italian_day(name, date, sun):
    """The home and the shop each need 240 kWh, which earn 48.00 where the sun gives that much."""
    return file(name, day(date, "10,0", f"0,{sun}", "home shop"))


def incomes(out="out"):
    return [round(-total(member, "income", out), 2) for member in ("pv", "home", "shop")]


def test_the_threshold_is_tested_on_the_year_in_any_order():
    configure(*ITALIANS, terms=TERMS + ITALY)
    files = italian_day("dark.csv", "2026-01-31", 20), italian_day("sunny.csv", "2026-02-01", 60)
    for number, order in enumerate(permutations(files)):
        for name in order:
            run(name, out=f"out{number}")
        # Half of the export is shared, so none of the 96.00 is excess, and 86.40 are divided.
        assert incomes(f"out{number}") == [43.2, 21.6, 21.6]
    # January alone has an excess of 45 %: the home got 21.60 and 5.94, where 10.80 are right.
    rows = [row for row in export("lines", "out0") if row["name"] == "true-up"]
    assert {row["member"]: row["due"] for row in rows} == {
        "home": "16.74",
        "pv": "-9.72",
        "shop": "-4.86",
    }


def test_a_true_up_follows_corrections_and_restatements_and_ends_with_its_year():
    members = "pv", "home\nleft = 2026-12-01", ITALIANS[2]
    configure(*members, terms=TERMS + ITALY + ISSUER)
    december = hours("shop", "2026-12-01", 744, "0,0") + hours("pv", "2026-12-01", 744, "0,1")
    run(italian_day("r.csv", "2026-11-30", 20), file("december.csv", december))
    assert incomes() == [21.6, 10.8, 10.8]
    # December now exports 120 kWh, so 80 % of the year's are shared: 12.00 of 48.00 are excess.
    run(file("less.csv", hours("pv", "2026-12-06", 624, "0,0")))
    assert incomes() == [16.2, 20.1, 8.1]
    run(file("more.csv", hours("pv", "2026-11-30", 24, "0,35")))
    assert incomes() == [21.6, 10.8, 10.8]
    configure(*members, terms=TERMS + ITALY.replace("0.55", "0.25") + ISSUER)
    run("more.csv", "--restate")
    assert incomes() == [16.2, 20.1, 8.1]
    run(
        file(
            "new.csv", hours("shop", "2027-01-01", 1, "0,0"), hours("pv", "2027-01-01", 1, "0,900")
        )
    )
    assert incomes() == [16.2, 20.1, 8.1]
    invoice("2026-Q4", "pv", "home", "shop")
    assert [row["gross"] for row in export("invoices")] == ["-20.10", "-16.20", "-8.10"]


def test_a_true_up_reaches_months_that_can_no_longer_be_corrected():
    configure(*ITALIANS, terms=f"{TERMS}[intake]\ncorrection_months = 0\n{ITALY}")
    run(italian_day("dark.csv", "2026-01-31", 20))
    run(file("idle.csv", hours("pv home shop", "2026-02-01", 59 * 24, "0,0")))
    run(italian_day("sunny.csv", "2026-04-01", 60))
    assert incomes() == [43.2, 21.6, 21.6]


def booked():
    sums = Counter()
    for row in export("journal"):
        sums[row["account"]] += Decimal(row["debit"] or 0) - Decimal(row["credit"] or 0)
    return {account: str(amount) for account, amount in sums.items() if "vat" in account}


def farm_sells(more=""):
    terms = f"{TERMS}{priced(price=0.15)}producer_price = 0.1\n{ISSUER}{more}"
    configure("pv\nsales_vat_rate = 0.13", "flat", terms=terms)
    run(file("r.csv", day("2026-06-29", "15,0", "0,20"), day("2026-06-30", "15,0", "0,20")))
    invoice("2026-06", "pv", "flat")
    [account] = export("account")
    return [account[name] for name in ("margin", "vat_cost", "vat", "result")]


def test_a_community_that_charges_no_vat_bears_what_it_pays():
    assert farm_sells() == ["36.00", "-9.36", "0.00", "26.64"]
    assert booked() == {"expenses:vat:13": "9.36"}
    assert wattpool("year-end", "out", "2026", "--out", "pack").status == 0
    result = table(Path("pack/income-and-expenses.csv").read_text())[-1]
    assert (result["account"], result["for_year"]) == ("result", "26.64")


def test_it_reclaims_vat_from_the_day_on_which_it_charges_some():
    liable = "[[changes]]\nfrom = 2026-06-30\nbilling.vat_rate = 0.2\n"
    assert farm_sells(liable) == ["36.00", "-4.68", "6.12", "31.32"]
    assert booked() == {
        "expenses:vat:13": "4.68",
        "assets:input-vat:13": "4.68",
        "liabilities:vat:20": "-10.80",
    }


@pytest.mark.parametrize(("version", "kw"), [(2, 9), (CURRENT_FORMAT, 7)])
def test_intervals_of_ten_minutes_are_charged_a_quarter_hours_peak(monkeypatch, version, kw):
    """The first quarter-hour has 1,500 Wh and half of 500, which is 7 kW."""

    def in_its_format(event, store):
        event.version = version
        return intake(event, store)

    monkeypatch.setitem(STAGES, "intake", in_its_format)
    tariff = {"import_price": 0, "export_price": 0, "peak_price": 744}  # 1 for a kW and an hour
    stream = scenario.Pipeline(scenario.community("a", tariff=tariff, interval_minutes=10))
    stream.deliver(
        [scenario.reading("a", n / 6, wh) for n, wh in enumerate([1500, 500, 0, 0, 0, 0])]
    )
    [statement] = stream.flush().statements.values()
    assert statement["peak_micros"] == kw * 1_000_000
