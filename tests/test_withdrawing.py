"""A file that is withdrawn leaves the books that never had it."""

import shutil
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.cli.driver import export, in_empty_folder, statements, wattpool, write  # noqa: F401
from tests.invoicing.office import invoice, issued, june, register
from tests.release.test_stored import FIRST, ledger_of
from tests.release.test_stored import run as run_stored
from tests.test_books import TERMS, configure, file, folder, hours, owed, run
from tests.test_convergence import hourly

FEES = TERMS + "[billing]\nmonthly_fee = 31\nvat_rate = 0.2\n"


def withdraw(*arguments, out="out"):
    result = wattpool("withdraw", out, *arguments)
    assert result.status == 0, result.err
    verified = wattpool("verify", out)
    assert verified.status == 0, verified.err
    return result


def stated(out="out"):
    return [{k: v for k, v in row.items() if k != "revision"} for row in statements(out)]


@pytest.fixture
def in_december(monkeypatch):
    monkeypatch.setattr("time.time", datetime(2026, 12, 10, tzinfo=UTC).timestamp)
    configure("a", "b", terms=FEES)
    run(file("r.csv", hours("a b", "2026-11-29", 72)))
    file("t.csv", hours("a b", "2027-12-02", 48))
    file("n.csv", hours("a b", "2026-12-02", 48))


def test_a_mistyped_year_stops_the_run(in_december):
    before = folder()
    stop = "t.csv: the readings leap from {} to 2027-12-02, and go on to 2027-12-03"
    refusal = wattpool("run", "c.toml", "t.csv", "--out", "out").refusal
    assert refusal.startswith(stop.format("2026-12-01")) and "--accept-future" in refusal
    at_once = wattpool("run", "c.toml", "r.csv", "t.csv", "n.csv", "--out", "new")
    assert at_once.refusal.startswith(stop.format("2026-12-03"))
    assert folder() == before and not Path("new").exists()
    run(file("on.csv", hours("a b", "2026-12-02", 24 * 40)))  # it passes the present, with no gap


def test_a_mistyped_year_that_was_insisted_on_can_be_taken_back(in_december):
    run("t.csv", "--accept-future")
    run("n.csv", file("fix.csv", hours("a", "2026-11-30", 24, "2,0")))
    assert {row["status"] for row in statements() if row["period"] == "2026-12"} == {"final"}
    assert "t.csv was withdrawn" in withdraw("t.csv").out
    for name in ("r.csv", "n.csv", "fix.csv"):
        run(name, out="never")
    assert stated() == stated("never") and hourly("out") == hourly("never")
    for out in ("out", "never"):
        run(file("rest.csv", hours("a b", "2026-12-04", 24 * 30)), out=out)
        run(file("late.csv", hours("b", "2026-12-05", 24, "3,0")), out=out)
    assert stated() == stated("never")


def test_the_values_that_it_replaced_come_back_and_later_ones_stay():
    configure("a")
    run(file("first.csv", hours("a", "2026-06-01", 10, "1,0")))
    run(file("wrong.csv", hours("a", "2026-06-01T02:00", 10, "5,0")))
    run(file("later.csv", hours("a", "2026-06-01T08:00", 1, "2,0")))
    before = folder()
    assert "It would withdraw wrong.csv" in withdraw("wrong.csv", "--dry-run").out
    assert folder() == before
    withdraw("wrong.csv")
    assert owed() == {"a": "3.30"}
    withdraw("later.csv")
    assert owed() == {"a": "3.00"}
    assert "has no such file" in wattpool("withdraw", "out", "wrong.csv").refusal
    run("wrong.csv")
    assert owed() == {"a": "15.60"}


def test_a_final_month_whose_only_file_is_withdrawn_takes_the_right_one():
    configure("a", "b", terms=FEES)
    april = file("april.csv", hours("a b", "2026-04-29", 48))
    june_on = file("june.csv", hours("a b", "2026-06-29", 72))
    wrong = file("wrong.csv", hours("a b", "2026-05-10", 48, "9,0"))
    right = file("right.csv", hours("a b", "2026-05-10", 48))
    run(april, wrong, june_on)
    assert {row["status"] for row in statements() if row["period"] == "2026-05"} == {"final"}
    withdraw(wrong)
    run(april, june_on, out="never")
    assert stated() == stated("never")
    for out in ("out", "never"):
        run(right, out=out)
    assert stated() == stated("never")
    assert wattpool("verify", "out").status == 0


def test_the_only_file():
    configure("a")
    run(file("r.csv", hours("a", "2026-06-29", 72)))
    withdraw("r.csv")
    assert statements() == [] and hourly("out") == {}
    configure("a", terms=TERMS.replace("0.3", "0.5"))
    run("r.csv")
    assert owed() == {"a": "36.00"}


def test_a_file_is_found_by_its_content_its_name_or_its_digest():
    configure("a")
    for kwh in (1, 2, 3, 4):
        run(file("r.csv", hours("a", "2026-06-01", 1, f"{kwh},0")))
    Path("r.csv").rename("renamed.csv")
    withdraw("renamed.csv")
    assert owed() == {"a": "0.90"}
    refusal = wattpool("withdraw", "out", "r.csv").refusal
    assert "has 3 files of that name" in refusal
    for choice in refusal.rpartition(": ")[2].split(", ")[1:]:
        withdraw(choice.split()[0])
    assert owed() == {"a": "0.30"}
    withdraw("elsewhere/r.csv")
    assert owed() == {}


def test_an_archive_goes_whole():
    configure("a", "b")
    run(file("r.csv", hours("a b", "2026-06-01", 1)))
    with zipfile.ZipFile("all.zip", "w") as archive:
        for meter in "ab":
            archive.write(file(f"{meter}.csv", hours(meter, "2026-06-01", 5, "2,0")))
    run("all.zip")
    withdraw("all.zip")
    assert owed() == {"a": "0.30", "b": "0.30"}


def test_quarantined_readings_go_too():
    configure("a")
    run(file("r.csv", hours("a", "2026-06-01", 2)), file("b.csv", hours("b", "2026-06-01", 2)))
    withdraw("b.csv")
    configure("a", "b")
    assert wattpool("configure", "out", "c.toml", "--restate").status == 0
    assert owed() == {"a": "0.60"}


def test_prices_and_forecasts():
    configure("a", terms=TERMS.replace("0.3", '{ series = "spot" }'))
    span = "start,end,spot\n2026-06-01T{:02}:00Z,2026-06-01T{:02}:00Z,{}\n".format
    readings = file("r.csv", hours("a", "2026-06-01", 10))
    forecast = "meter,start,issued_at,import_kwh\na,2026-06-01T03:00Z,2026-05-31T00:00Z,9\n"
    for out in ("out", "never"):
        run(readings, "--prices", write("p.csv", span(0, 10, 0.1)), out=out)
    run(
        readings,
        "--prices",
        write("typo.csv", span(2, 6, 1)),
        "--forecasts",
        write("f.csv", forecast),
    )
    for out in ("out", "never"):
        run(readings, "--prices", write("later.csv", span(5, 8, 0.2)), out=out)
    withdraw("typo.csv", "f.csv")
    assert owed() == {"a": "1.30"} and hourly("out") == hourly("never")
    latest = {bill["window_start"]: bill["forecast_wh"] for bill in export("billing")}
    assert list(latest.values()) == [
        bill["forecast_wh"] for bill in export("billing", "never")[:10]
    ]


def test_files_that_were_merged_as_they_were_read_go_together():
    configure("a")
    june_1, again, june_2 = (
        file(name, hours("a", first, 96, f"{kwh},0", minutes=15))
        for name, first, kwh in (
            ("1.csv", "2026-06-01", 1),
            ("again.csv", "2026-06-01", 2),
            ("2.csv", "2026-06-02", 1),
        )
    )
    run(june_1, again, june_2)
    assert "merged with those of 1.csv" in wattpool("withdraw", "out", again).refusal
    withdraw(again, june_1)
    run(june_1)
    withdraw(june_2)
    assert owed() == {"a": "28.80"}


def test_issued_documents_are_corrected_by_the_next():
    june()
    register()
    june(name="wrong.csv", kwh=2)
    invoice("2026-06")
    withdraw("wrong.csv")
    invoice("2026-06")
    withdraw("june.csv")
    invoice("2026-06")
    assert [line.split()[-1] for line in issued()] == [
        *("11.52", "-7.20"),
        *("-5.76", "3.60"),
        *("-5.76", "3.60"),
    ]


def test_a_file_that_format_2_stored():
    inputs = shutil.copytree(FIRST.with_name("format-2"), Path("inputs"))
    for out in ("out", "never"):
        run_stored(inputs, "second.csv", ledger_of(inputs, Path(out)))
    withdraw(inputs / "first.csv")
    run_stored(inputs, "second.csv", "fresh")
    assert hourly("out") == hourly("fresh") != hourly("never")
    assert owed() == owed(out="fresh")
