"""The grid operator's own figures: billed, waited for, corrected and checked."""

import re
from collections import Counter
from decimal import ROUND_HALF_UP, Decimal
from pathlib import Path

import openpyxl
import pytest

from tests.cli.driver import export, in_empty_folder, statements, table, wattpool, write  # noqa: F401
from tests.scenario import Pipeline, community, reading
from tests.shared_data import shared
from tests.test_books import TERMS, configure, file, hours, run

SHARING = {"allocation": "operator", "rule": "price", "internal_price": 0.2, "producer_price": 0.15}
OPERATOR = TERMS + "[sharing]\n" + "".join(f"{key} = {value!r}\n" for key, value in SHARING.items())
COLUMNS = "import_kwh,export_kwh,shared_in_kwh,shared_out_kwh"


def report(name, day, count, received=2, supplied=2):
    rows = (
        hours("flat", day, count, f"3,0,{received},0"),
        hours("pv", day, count, f"0,2,0,{supplied}"),
    )
    return file(name, *rows, columns=COLUMNS)


def due():
    totals = Counter()
    for statement in statements():
        totals[statement["member"]] += Decimal(statement["due"])
    return {member: str(total) for member, total in totals.items()}


def test_an_imbalance_is_the_communitys():
    configure("flat", "pv", terms=OPERATOR)
    run(report("r.csv", "2026-06-01", 10, supplied=1.9))
    assert due() == {"flat": "4.00", "pv": "-2.85"}
    [account] = export("account")
    figures = [account[name] for name in ("due", "margin", "imbalance", "imbalance_kwh")]
    assert figures == ["1.15", "1.00", "0.15", "1.000"]


def test_missing_figures_are_flagged_and_billed_when_they_come():
    configure("flat", "pv", terms=OPERATOR)
    day = "2026-06-30"
    flows = file("flows.csv", hours("flat", day, 48, "3,0"), hours("pv", day, 48, "0,2"))
    warnings = run(flows).err
    assert "member 'flat', 2026-06: The grid operator's allocation is missing in 24" in warnings
    assert due() == {"flat": "0.00", "pv": "0.00"}
    assert {statement["estimated_hours"] for statement in statements()} == {"24"}
    run(report("first.csv", day, 48, 1, 1))
    assert due() == {"flat": "9.60", "pv": "-7.20"}
    run(report("corrected.csv", day, 48))
    assert due() == {"flat": "19.20", "pv": "-14.40"}
    assert {bill["quality"] for bill in export("billing") if bill["revision"] == "2"} == {"actual"}


def test_live_an_interval_waits_for_the_operator():
    stream = Pipeline(community(["flat", "pv"], sharing=SHARING, intake={"grace_minutes": 120}))

    def flows(hour):
        return [reading("flat", hour, 3000), reading("pv", hour, -2000)]

    def allotted(hour):
        return [reading("flat", hour, shared_in_wh=2000), reading("pv", hour, shared_out_wh=2000)]

    stream.read([*flows(0), *allotted(0)]).read(flows(1))
    assert len(stream.bills) == 2
    assert stream.read(allotted(1)).bill("flat", 1)["transfer_micros"] == 400_000
    for hour in range(2, 6):
        stream.read(flows(hour))
    late = stream.bill("flat", 2)
    assert (late["quality"], late["shared_in_wh"]) == ("estimated", 0)
    late = stream.read(allotted(2)).bill("flat", 2)
    assert (late["quality"], late["shared_in_wh"], late["revision"]) == ("actual", 2000, 1)


def test_the_check_names_the_meter_and_the_day():
    configure("flat", "pv", terms=OPERATOR)
    run(report("r.csv", "2026-06-01", 72))
    assert "agree for every meter and day" in wattpool("check", "out").out
    run(report("wrong.csv", "2026-06-02", 3, received=2.5))
    for source in (["out"], ["c.toml", "r.csv", "wrong.csv"]):
        result = wattpool("check", *source, "--csv")
        assert result.status == 1
        assert result.out.splitlines()[1:] == [
            "2026-06-02,flat,flat,received,49.500,48.000,1.500,0.30,0"
        ]
    assert wattpool("check", "out", "--tolerance", 2).status == 0
    assert (
        "no energy was shared in 2026-07" in wattpool("check", "out", "--period", "2026-07").refusal
    )


def stated_kwh():
    """Received and supplied by the end of each meter's id, as the data's own notes give them."""
    notes = shared("data/operators/README.md").read_text("utf-8")
    rows = re.findall(
        r"\| `?(\w+)`? \| [\d,.]+ \| ([\d,.]+) (?=\|)",
        notes.split("Meter ends in")[2].split("\n\n")[0],
    )
    return {end: Decimal(kwh.replace(",", "")) for end, kwh in rows}


@pytest.fixture
def real_report():
    path = shared("data/operators/eda_report_month.xlsx")
    write("c.toml", wattpool("init", path).out)
    assert 'allocation = "operator"' in Path("c.toml").read_text("utf-8")
    return path


def test_a_real_report_is_billed_to_the_wh_and_the_cent(real_report):
    run(real_report)
    right, found = stated_kwh(), 0
    assert len(right) == 9
    for statement in statements():
        kwh = Decimal(statement["shared_in_kwh"]) - Decimal(statement["shared_out_kwh"])
        for stated in (own for end, own in right.items() if statement["member"].endswith(end)):
            assert abs(abs(kwh) - stated) <= Decimal("0.001")
            amount = stated * Decimal("0.15" if kwh > 0 else "-0.12")
            assert Decimal(statement["due"]) == amount.quantize(Decimal("0.01"), ROUND_HALF_UP)
            found += 1
    assert found == len(right)


@pytest.mark.filterwarnings("ignore:Workbook contains no default style")
def test_the_check_finds_a_falsified_day_in_a_real_report(real_report):
    def differences(path):
        rows = table(wattpool("check", "c.toml", path, "--csv").out)
        return {(row["day"], row["meter"], row["side"]): row["difference_kwh"] for row in rows}

    book = openpyxl.load_workbook(real_report)
    rows = list(book["Energiedaten"].iter_rows())
    names = next(row for row in rows if any("Eigendeckung" in str(cell.value) for cell in row))
    columns = [n for n, cell in enumerate(names) if "Eigendeckung" in str(cell.value)]
    day = [row for row in rows if str(row[0].value).startswith("2023-08-15")]
    column = max(columns[:-1], key=lambda n: sum(row[n].value or 0 for row in day))
    taken = sum(row[column].value for row in day) / 2
    for row in day:
        row[column].value /= 2
    book.save("falsified.xlsx")
    before, after = differences(real_report), differences("falsified.xlsx")
    [(key, difference)] = [(key, kwh) for key, kwh in after.items() if before.get(key) != kwh]
    assert (key[0], key[2]) == ("2023-08-15", "received")
    assert float(difference) == pytest.approx(-taken, abs=0.05)
