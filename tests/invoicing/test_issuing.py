"""Which documents are issued, and when none is."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path
from random import Random

import pytest

from streams.invoicing.references import belgian_reference
from tests.billing.test_schemes import case, micros, settle
from tests.cli.driver import export, wattpool
from tests.invoicing.office import (
    DATE,
    PARTIES,
    at,
    invoice,
    issued,
    june,
    pdf,
    register,
    text_of,
    try_invoice,
)
from tests.release.test_stored import FIRST, ledger_of
from tests.release.test_stored import run as run_stored
from tests.scenario import Pipeline, community, reading
from tests.test_books import TERMS, configure, file, folder, hours, run

JUNE = ["2026-000001 flat invoice 5.76", "2026-000002 pv credit_note -3.60"]


def test_a_month_is_invoiced_once_and_rendered_once():
    june()
    register()
    assert "Issued 2 documents" in invoice("2026-06").out
    assert issued() == JUNE
    first = pdf("2026-000001")
    Path("out/invoices/2026-000001.pdf").unlink()
    register(flat={"name": "Moved away"})
    assert "Nothing new is due. Wrote 1 PDF" in invoice("2026-Q2", date="2026-12-02").out
    assert issued() == JUNE and pdf("2026-000001") == first


def test_a_preview_shows_the_documents_and_their_checks_and_issues_nothing():
    june()
    register(["flat"])
    before = folder()
    result = try_invoice("2026-06", "--preview")
    assert result.status == 1 and "there is no row for the member 'pv'" in result.err
    register()
    result = try_invoice("2026-06", "--preview")
    assert result.status == 0 and "5.76" in result.out and "-3.60" in result.out
    assert "Preview, not issued" in text_of(
        Path("out/invoices/preview/2026-000002.pdf").read_bytes()
    )
    shutil.rmtree("out/invoices")
    assert folder() == before


@pytest.mark.parametrize(
    ("arguments", "date", "fault"),
    [
        (["2026-07"], DATE, "2026-07 is not final"),
        (["2026-H2"], DATE, "2026-07 is not final"),
        (["2026"], DATE, "2026-07 is not final"),
        (["2026-06"], "2026-05-31", "is before the end of 2026-06"),
        (["2026-06"], "2199-01-01", "more than a month from today"),
        (["2026-06"], "tomorrow", "--date"),
        (["June"], DATE, "give --period"),
        (["--cancel", "2026-000009"], DATE, "there is no document 2026-000009"),
    ],
)
def test_a_wrong_order_issues_nothing(arguments, date, fault):
    june()
    register()
    assert fault in try_invoice(*arguments, date=date).refusal
    assert issued() == []


def test_a_forgotten_file_is_not_invoiced_unasked():
    june()
    register()
    run(file("july.csv", hours("pv", "2026-07-01", 744, "0,2")))
    refusal = try_invoice("2026-07").refusal
    assert "more than 5% of 2026-07 is estimated for 'flat' (100.0%)" in refusal
    assert "never been invoiced: 2026-06" in invoice("2026-07", "--accept-estimates").err
    assert issued()[0] == "2026-000001 flat invoice 178.56"


@pytest.mark.parametrize("allocation", ["coalitions", "dynamic"])
def test_simulated_batteries_are_never_invoiced(allocation):
    terms = f'{TERMS}[sharing]\nallocation = "{allocation}"\n'
    configure("pv\nbattery = { capacity_kwh = 10, power_kw = 5 }", "flat", terms=terms)
    run(file("r.csv", hours("flat", "2026-06-30", 24), hours("pv", "2026-06-30", 24, "0,2")))
    register()
    refusal = try_invoice("2026-06", "--accept-estimates").refusal
    assert "2026-06 rests on the simulated batteries of 'pv'" in refusal


def test_a_correction_is_a_line_on_the_next_document_and_names_the_first():
    june()
    register()
    invoice("2026-06", date="2026-07-02")
    june(name="fix.csv", kwh=0.5)
    run(file("july.csv", hours("flat", "2026-07-01", 744), hours("pv", "2026-07-01", 744, "0,2")))
    assert "is before that of the last" in try_invoice("2026-06", date="2026-07-01").refusal
    invoice("2026-07")
    assert issued()[2:] == ["2026-000003 flat invoice 175.68", "2026-000004 pv credit_note -109.80"]
    assert "2026-06, corrects 2026-000001 -12.000 0.20 20% -2.40" in text_of(pdf("2026-000003"))


def test_a_wrong_document_is_cancelled_and_issued_anew():
    june()
    register()
    invoice("2026-06")
    for _ in range(2):
        invoice("--cancel", "2026-000001")
    assert "is a cancellation" in try_invoice("--cancel", "2026-000003").refusal
    register(flat={"name": "The right name"})
    invoice("2026-06")
    assert issued() == [*JUNE, "2026-000003 flat invoice -5.76", "2026-000004 flat invoice 5.76"]
    assert "Cancellation of 2026-000001" in text_of(pdf("2026-000003"))
    assert "The right name" in text_of(pdf("2026-000004"))
    june(name="fix.csv", kwh=2)
    invoice("2026-06")
    assert "2026-000005 corrects 2026-000004" in try_invoice("--cancel", "2026-000004").refusal


def test_a_restored_backup_uses_no_number_twice():
    june()
    register()
    shutil.copy("out/ledger.sqlite", "backup")
    invoice("2026-06")
    shutil.copy("backup", "out/ledger.sqlite")
    assert (
        "2026-000001.pdf exists, and the ledger does not know it" in try_invoice("2026-06").refusal
    )


def test_a_ledger_of_format_1_is_invoiced_once_its_battery_is_put_right():
    ledger_of(FIRST, Path("out"))
    shutil.copy(FIRST / "community.toml", "community.toml")
    register(["a", "b", "müller"], **{m: {"tax_number": "1"} for m in ("a", "b", "müller")})
    assert "simulated batteries of 'a'" in try_invoice("2026-03", "--accept-estimates").refusal
    for name in ("second.csv", "prices.csv"):
        shutil.copy(FIRST / name, name)
    terms = (
        (FIRST / "community.toml")
        .read_text("utf-8")
        .replace("power_kw = 2", 'power_kw = 2, mode = "metered"')
    )
    Path("community.toml").write_text(terms, "utf-8")
    run_stored(Path(), "second.csv", "out", "--restate")
    register(["a", "b", "müller"], **{m: {"tax_number": "1"} for m in ("a", "b", "müller")})
    invoice("2026-03")
    march = [line for line in export("lines") if line["for_period"] == "2026-03"]
    invoiced = sum(float(document["gross"]) for document in export("invoices"))
    assert invoiced == pytest.approx(sum(float(line["due"]) for line in march))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ("DELETE FROM invoices WHERE member = 'flat'", "the numbers have a gap"),
        ("UPDATE invoices SET record = replace(record, '5760000', '5770000')", "not the sums"),
        ("UPDATE attachments SET content = CAST(content || 'x' AS BLOB)", "its checksum differs"),
    ],
)
def test_verify_checks_the_numbers_and_the_sums(change, fault):
    june()
    register()
    invoice("2026-06")
    with closing(sqlite3.connect("out/ledger.sqlite")) as database, database:
        database.execute(change)
    result = wattpool("verify", "out")
    assert result.status == 1 and fault in result.err


# Kills itself as it is about to make its nth commit, or to put its nth file in place.
DYING = """
import os, signal, sqlite3, sys
from pathlib import Path
from streams.cli.main import main

left, connect, replace = int(sys.argv.pop(1)), sqlite3.connect, Path.replace

def step():
    global left
    left -= 1
    if not left:
        os.kill(os.getpid(), signal.SIGKILL)

def watched(*arguments, **options):
    database = connect(*arguments, **options)
    database.set_trace_callback(lambda query: query == "COMMIT" and step())
    return database

sqlite3.connect, Path.replace = watched, lambda *paths: step() or replace(*paths)
main()
"""


def killed_at(step, *arguments):
    command = [sys.executable, "-c", DYING, str(step), *arguments, *PARTIES]
    return subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL


@pytest.mark.parametrize("step", range(1, 6))
def test_killed_at_any_step_and_run_again(step):
    june()
    register()
    assert killed_at(step, "invoice", "out", "--period=2026-06", "--date", DATE)
    invoice("2026-06")
    assert issued() == JUNE
    assert "5.76" in text_of(pdf("2026-000001")) and "3.60" in text_of(pdf("2026-000002"))


def documents(stream, period="2026-Q1", date="2026-04-02"):
    stream.publish("control", type="invoice", period=period, date=date)
    assert stream.rejections == []
    return {
        document["kind"]: document
        for document in stream.records["invoices"]
        if document["member"] == "a"
    }


def in_march(members, kwh, sharing, **billing):
    """All of a quarter's energy in its last month, so that a monthly fee is paid once."""
    flows = {meter: [own] + [0] * 743 for meter, own in kwh.items()}
    return settle(members, flows, sharing, first=-24, billing=billing)


def amounts(lines):
    return [abs(line["micros"]) for line in lines]


def test_an_austrian_consumers_invoice():
    given, right = case("at-consumer-invoice")
    kwh = dict(zip("xy", given["kwh"], strict=True)) | {"p": -1000}
    price, fee = {"internal_price": float(given["price_ct"]) / 100}, float(given["membership_fee"])
    [found] = documents(
        in_march([{"id": "a", "meters": ["x", "y"]}, "p"], kwh, price, monthly_fee=fee)
    ).values()
    assert amounts(found["lines"]) == list(map(micros, right["lines"]))
    assert found["gross_micros"] == micros(right["total"])


def test_an_austrian_households_credit_note():
    given, right = case("at-private-producer")
    price, fee = {"internal_price": float(given["price_ct"]) / 100}, float(given["membership_fee"])
    found = documents(in_march("ab", {"a": "-" + given["kwh"], "b": 9000}, price, monthly_fee=fee))
    assert found["credit_note"]["gross_micros"] == -micros(right["credit_note_total"])
    assert found["invoice"]["gross_micros"] == micros(right["separate_invoice_total"])


def test_an_austrian_firms_credit_note_and_invoice():
    given, right = case("at-business-producer")
    meters = [
        {
            "id": name,
            "producer_price": float(own["price_ct"]) / 100,
            "fee": float(own.get("meter_fee", 0)),
        }
        for name, own in zip("xy", given["meters"], strict=True)
    ]
    kwh = {name: "-" + own["kwh"] for name, own in zip("xy", given["meters"], strict=True)}
    billing = {
        "sales_vat_rate": given["energy_vat_percent"] / 100,
        "monthly_fee": float(given["membership_fee"]),
    }
    billing["fees_vat_rate"] = given["fee_vat_percent"] / 100
    found = documents(
        in_march([{"id": "a", "meters": meters}, "b"], kwh | {"b": 9000}, {}, **billing)
    )
    credit = found["credit_note"]
    assert amounts(credit["lines"]) == list(map(micros, right["credit"]["net_lines"]))
    for name in ("net", "vat", "gross"):
        assert credit[f"{name}_micros"] == -micros(right["credit"][name])
    sums = [found["invoice"][f"{field}_micros"] for field in ("net", "gross")]
    assert sums == list(map(micros, right["invoice"].values()))


def test_a_belgian_payment_reference():
    given, right = case("be-payment-reference")
    assert list(map(belgian_reference, given["bases"])) == right["references"]


@pytest.mark.parametrize("seed", range(10))
def test_a_members_documents_add_up_to_what_is_due_whatever_happens(seed, monkeypatch):
    at(monkeypatch, "2028-01-05")
    random = Random(seed)
    pick, month_ends = random.choice, (-24, 720, 1440, 2184, 2904, 3648)  # hours from 2 March

    def terms():
        priced = {
            "rule": "price",
            "internal_price": pick([0.1283, 0.1717]),
            "producer_price": 0.0777,
        }
        sharing = pick([priced, priced | {"allocation": "dynamic"}, {"rule": "shapley"}])
        billing = {"vat_rate": pick([0.2, 0.077]), "sales_vat_rate": 0.13, "monthly_fee": 33.3}
        return community(
            "abc", sharing=sharing, billing=billing | {"collects": pick(["shared", "everything"])}
        )

    def rows(end):
        return [
            reading(m, h, random.randint(-3000, 3000))
            for h in range(end - 24, end + 1)
            for m in "abc"
        ]

    def order(**what):
        year = 2027 + (len(stream.records["invoices"]) > 20)
        stream.publish(
            "control", type="invoice", date=f"{year}-01-05", accept_estimates=True, **what
        )

    stream = Pipeline(terms()).deliver([row for end in month_ends for row in rows(end)])
    for _ in range(12):
        match random.randrange(5):
            case 0:
                stream.deliver(rows(pick(month_ends)))
            case 1:
                stream.config = terms()
                stream.deliver(restate=True)
            case 2 if stream.records["invoices"]:
                order(cancel=pick(stream.records["invoices"])["number"])
            case _:
                order(period=pick(["2026-02", "2026-04", "2026-Q1", "2026-Q2", "2026-H1"]))
    order(period="2026-H1")
    due, invoiced, counts, slack = Counter(), Counter(), Counter(), {}
    for (_, member), statement in stream.statements.items():
        due[member] += sum(
            line["micros"] for line in statement["lines"] if line["period"] < "2026-07"
        )
    for document in stream.records["invoices"]:
        counts[year := document["date"][:4]] += 1
        assert document["number"] == f"{year}-{counts[year]:06}"
        invoiced[document["member"]] += document["gross_micros"]
        # Half a cent for each line that the last one of its kind has rounded.
        slack[document["member"], document["kind"]] = 5000 * len(document["settles"])
    assert due.total() and counts.total() >= 5
    for member in "abc":
        allowed = sum(own for (whose, _), own in slack.items() if whose == member)
        assert invoiced[member] == pytest.approx(due[member], abs=allowed)


def test_rounding_does_not_pile_up(monkeypatch):
    """Each month's 0.004 is no cent, but a quarter's is one."""
    at(monkeypatch, "2027-01-02")
    config = community("ap", sharing={"rule": "price", "internal_price": 0.1004})
    ends = [24 * days for days in (-29, -1, 30, 60, 91, 121, 152, 183, 213, 244, 274, 305)]
    rows = [
        reading(m, end - h, wh * (h == 1))
        for end in ends
        for h in range(24, -1, -1)
        for m, wh in (("a", 10_000), ("p", -10_000))
    ]
    stream = Pipeline(config).deliver(rows)
    for quarter in range(1, 5):
        stream.publish(
            "control",
            type="invoice",
            period=f"2026-Q{quarter}",
            date="2027-01-02",
            accept_estimates=True,
        )
    totals = [d["gross_micros"] for d in stream.records["invoices"] if d["member"] == "a"]
    assert totals == [3_010_000, 3_000_000, 3_000_000, 3_000_000]
