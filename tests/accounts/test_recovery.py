"""Restored backups, erased members, and the ledgers of format 2."""

import gzip
import shutil
import sqlite3
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

import pytest

from harness.banks import Line
from tests.accounts.club import (
    ANNA,
    BERT,
    FIRST_RUN,
    MEMBERS,
    do,
    first_run,
    from_bert,
    invoice,
    invoiced_june,
    june,
    pay,
    readings,
    reconcile,
    refusal,
    register,
    still_open,
    text,
)
from tests.cli.driver import export, wattpool
from tests.invoicing.office import at, issued
from tests.invoicing.test_payments import paid
from tests.test_books import run

STORED = Path(__file__).parents[1] / "release/accounts-of-format-2"


def restore():
    shutil.copy("backup", "out/ledger.sqlite")


def pdfs():
    return {path.name: path.read_bytes() for path in Path("out/invoices").glob("*.pdf")}


def test_going_on_from_rescued_files():
    june()
    do("backup", "backup")
    invoice("--number-prefix", "E", "--leave-out", "bert", period="2026-Q2")
    pay()
    invoice("--cancel", "E2026-000002", "--date", "2026-12-02")
    invoice("--date", "2026-12-03")
    before = pdfs(), export("invoices"), export("balances")
    restore()
    for command in (
        ["invoice", *MEMBERS, "--period=2026-06", "--date=2027-01-02"],
        ["payments", *MEMBERS],
        ["record", "paid", "bert", "1"],
    ):
        assert "wattpool recover" in refusal(*command)
    assert "Recovered 5 documents and 2 payment files" in do("recover").out
    assert "Nothing new is due" in invoice("--date", "2026-12-03").out
    pay()
    assert (pdfs(), export("balances")) == (before[0], before[2]) and paid() == FIRST_RUN
    assert [row["gross"] for row in export("invoices")] == [row["gross"] for row in before[1]]
    assert still_open() == {"bert": "72.00"}


@pytest.mark.parametrize("has_payment_files", [False, True])
def test_going_on_from_a_given_number_collects_nothing_twice(has_payment_files):
    june()
    do("backup", "backup")
    invoice()
    pay()
    restore()
    for name in ["invoices", *["payments"] * (not has_payment_files)]:
        shutil.rmtree(f"out/{name}")
    assert "wattpool recover" in refusal("invoice", *MEMBERS, "--period=2026-06")
    assert "with --next-number 2026-000004" in refusal("recover")
    assert "2026-000003 has been used" in refusal("recover", "--next-number", "2026-000002")
    do("recover", "--next-number", "2026-000004", *MEMBERS)
    pay()
    invoice()
    assert [row.split()[0] for row in issued()] == [f"2026-00000{n}" for n in (4, 5, 6)]
    assert "nothing is paid a second time" in text("invoices/2026-000005.pdf")
    assert "'bert': 72.00 may have been settled" in pay().err
    assert paid() == (FIRST_RUN if has_payment_files else {})
    assert len(still_open()) == (1 if has_payment_files else 3)
    do("record", "--paid-until", "2026-12-01")
    assert still_open() == {}


def test_a_pdf_that_rests_on_lost_readings_is_taken_once_they_are_run_again():
    june()
    do("backup", "backup")
    run(readings("fix.csv", anna=10))
    invoice()
    restore()
    assert "2026-000001.pdf: the ledger would not issue it" in refusal("recover")
    assert wattpool("run", "c.toml", "fix.csv", "--out", "out").status == 0
    do("recover")
    assert still_open() == {"anna": "36.00", "bert": "72.00", "farm": "-72.00"}


def test_a_lost_record_holds_the_next_run():
    invoiced_june()
    do("backup", "backup")
    do("record", "paid-out", "farm", "96")
    restore()
    assert "issued.json says that there were 3 documents and 4 postings" in refusal(
        "payments", *MEMBERS
    )
    assert "postings have been lost" in do("recover").err
    do("record", "paid-out", "farm", "96")
    pay("--include", "held")
    assert paid() == {"0001-debits": {ANNA: "72.00"}}


def test_erasing_leaves_no_trace_of_the_person_and_the_books_whole(monkeypatch):
    invoiced_june()
    assert "still has open items" in refusal("erase", "bert")
    pay()
    reconcile(from_bert(8000, name="Bertram Secret"))
    pay()
    assert "is yet to be carried out" in refusal("erase", "bert")
    at(monkeypatch, str(date.today() + timedelta(5)))
    do("year-end", 2026, *MEMBERS)
    do("accounts", *MEMBERS)
    journal = export("journal")
    assert "2026-000002.pdf\n0002-transfers.xml" in do("erase", "bert", "--preview").out
    assert "2026-000002.pdf" in pdfs()
    do("erase", "bert")
    register(["anna", "farm"])
    invoice()
    everything = [path for path in Path("out").rglob("*") if path.is_file()]
    assert not [p for p in everything if p.name in ("2026-000002.pdf", "account-bert.pdf")]
    for secret in (BERT, "Bertram Secret", "Member 2", "Example Street 3"):
        assert not [path for path in everything if secret.encode() in path.read_bytes()]
    assert export("journal") == journal and still_open() == {} and len(pdfs()) == 2


def test_a_ledger_of_format_2_keeps_its_pdfs_and_counts_its_runs_as_sent():
    """It paid the farm twice, after a cancellation. Its `june.csv` is that of `club`."""
    Path("out").mkdir()
    Path("out/ledger.sqlite").write_bytes(
        gzip.decompress((STORED / "ledger.sqlite.gz").read_bytes())
    )
    with closing(sqlite3.connect("out/ledger.sqlite")) as database:
        drawn = {
            f"{number}.pdf": pdf
            for number, pdf in database.execute("SELECT number, pdf FROM drawn")
        }
        [(day, debits)] = database.execute("SELECT date, debits FROM payment_runs WHERE run = 1")
    unmigrated = Path("out/ledger.sqlite").read_bytes()
    assert still_open() == {"bert": "72.00", "farm": "96.00"}
    before = {what: export(what) for what in ("postings", "journal", "invoices")}
    assert Path("out/ledger.sqlite").read_bytes() == unmigrated
    register()
    assert "No document waits" in pay().out and paid() == {}
    assert {what: export(what) for what in before} == before
    assert [row["kind"] for row in before["postings"]].count("link_revoked") == 1
    invoice()
    do("payments", "--again", 1)
    assert pdfs() == drawn and Path("out/payments/0001-debits.xml").read_bytes() == debits
    reconcile(Line(date.fromisoformat(day), -7500, end_to_end="2026-000001"))
    assert still_open() == {"anna": "72.00", "bert": "72.00", "farm": "96.00"}


def test_verify_notices_a_payment_that_a_ledger_of_format_2_has_lost():
    Path("out").mkdir()
    Path("out/ledger.sqlite").write_bytes(
        gzip.decompress((STORED / "ledger.sqlite.gz").read_bytes())
    )
    with closing(sqlite3.connect("out/ledger.sqlite")) as database, database:
        database.execute("DELETE FROM payments WHERE number = '2026-000001'")
    register()
    for result in (wattpool("verify", "out"), wattpool("payments", "out", *MEMBERS)):
        assert result.status and "do not add up to its file of debits" in result.err


@pytest.mark.parametrize("made_again", [False, True])
def test_a_run_that_was_voided_after_the_backup_is_void_again(made_again):
    first_run()
    do("backup", "backup")
    do("payments", "--void", 1)
    if made_again:
        pay()
    restore()
    do("recover")
    pay()
    assert paid() == {name.replace("0001", "0002"): own for name, own in FIRST_RUN.items()}
    assert still_open() == {"bert": "72.00"}


def test_a_lost_return_and_its_second_debit_come_to_nothing():
    first_run()
    do("backup", "backup")
    do("record", "returned", "anna", "72")
    pay("--include", "returned")
    restore()
    do("recover")
    do("record", "returned", "anna", "72")
    assert "anna" not in pay().err and len(paid()) == 3 and still_open() == {"bert": "72.00"}
