"""The rules on what an order may issue are the stage's, and so the same at every front end."""

import json
import shutil
from pathlib import Path

import pytest

import wattpool as python
from settlement.model.inputs import IssueInvoices
from settlement.model.invoicing import InvoiceOrder
from streams.embedded.run import open_run
from streams.errors import with_flags
from streams.inputs.delivery import open_delivery
from streams.wire.events import messages_for
from tests.cli.driver import export, statements, wattpool
from tests.invoicing.bad_orders import BAD_ORDERS, DOCUMENTS, GOOD_ORDERS, as_flags, write_inputs
from tests.invoicing.office import PARTIES, PRICED, at, invoice, issued, june, register, try_invoice
from tests.test_books import configure, file, hours, run


def test_bad_orders_are_refused_alike_by_the_command_the_ledger_and_a_stream():
    readings, ledger = write_inputs(), python.Ledger("out")
    ledger.run("c.toml", readings)
    ledger.configure("issuer.toml")
    stream = python.Stream("c.toml")
    for terms, files in (("c.toml", [Path(readings)]), ("issuer.toml", [])):
        with open_delivery(Path(terms), files, [], []) as delivery:
            for topic, value in (m for event in delivery.events() for m in messages_for(event)):
                stream.send(topic, json.loads(value))
    for order in GOOD_ORDERS:
        ledger.invoice(members="register.csv", **order)
        assert {topic for topic, _ in stream.send("control", order | {"type": "invoice"})} == {
            "invoices"
        }
    for order, field, cause in BAD_ORDERS:
        [(topic, record)] = stream.send("control", order | {"type": "invoice"})
        assert (topic, record["code"]) == ("rejected", "not_invoiced")
        assert record["reason"].startswith(cause)
        with pytest.raises(python.InputError) as raised:
            ledger.invoice(members="register.csv", **order)
        error, message = raised.value, f"nothing was issued: {record['reason']}"
        assert (error.code, error.field, str(error)) == ("not_invoiced", field, message)
        assert "--" not in message
        assert wattpool("invoice", "out", *PARTIES, *as_flags(order)).refusal == with_flags(message)
        preview = ledger.invoice(members="register.csv", preview=True, **order)
        assert preview.refusals == [record["reason"]]
    assert len(issued()) == DOCUMENTS
    # Each refusal's advice works.
    ledger.invoice("2026-05", members="register.csv", keep_terms=True)
    ledger.invoice("2026-04", members="register.csv", accept_estimates=True)
    assert ledger.verify()["documents"] == DOCUMENTS + 4


@pytest.mark.parametrize("was_run", [True, False])
def test_an_edit_that_was_not_applied_is_named(was_run):
    june()
    configure("flat", "pv", terms=PRICED.replace("internal_price = 0.2", "internal_price = 0.16"))
    register()
    if was_run:
        run("june.csv")
    edit = "sharing.internal_price is 0.16, not 0.2"
    preview = try_invoice("2026-06", "--preview")
    assert preview.status == 1 and edit in preview.err and edit in try_invoice("2026-06").refusal
    assert wattpool("configure", "out", "c.toml", "--restate").status == 0
    invoice("2026-06")
    assert issued()[0] == "2026-000001 flat invoice 4.61"  # 24 kWh at 0.16, and 20 %


def test_an_edit_after_the_invoice_is_named_although_nothing_is_due():
    june()
    register()
    invoice("2026-06")
    configure("flat", "pv", terms=PRICED.replace("internal_price = 0.2", "internal_price = 0.16"))
    register()
    result = invoice("2026-06")
    assert "Nothing new is due" in result.out and "is 0.16, not 0.2" in result.err


def test_waiting_makes_a_month_final(monkeypatch):
    june(PRICED + "final_after_days = 20\n")
    register()
    at(monkeypatch, "2026-07-20T23:59")
    assert "2026-06 is not final" in try_invoice("2026-06", date="2026-07-20").refusal
    at(monkeypatch, "2026-07-21T00:00")
    assert try_invoice("2026-06", "--preview", date="2026-07-21").status == 0
    assert {row["status"] for row in statements()} == {"provisional"}
    invoice("2026-06", date="2026-07-21")
    assert issued()[0] == "2026-000001 flat invoice 5.76"
    assert {row["status"] for row in statements()} == {"final"}
    # Like any final month, it now takes a dated change only by a restatement.
    change = "[[changes]]\nfrom = 2026-06-01\nsharing.internal_price = 0.1\n"
    configure("flat", "pv", terms=f"{PRICED}final_after_days = 20\n{change}")
    assert "keep their terms" in wattpool("configure", "out", "c.toml").err


def test_waiting_does_not_make_half_a_month_final():
    configure("flat", "pv", terms=PRICED + "final_after_days = 20\n")
    run(file("r.csv", hours("flat pv", "2026-06-01", 24 * 15)))
    register()
    assert "2026-06 is not final" in try_invoice("2026-06").refusal


def test_estimates_that_come_after_an_invoice_are_refused_and_accepted_ones_are_not():
    june()
    register()
    invoice("2026-Q2")
    run(file("early.csv", hours("flat", "2026-06-01", 1), hours("pv", "2026-06-01", 696, "0,2")))
    assert "of 2026-06 is estimated for 'flat' (96.5%)" in try_invoice("2026-Q2").refusal
    invoice("2026-Q2", "--accept-estimates")
    june(name="fix.csv", kwh=0.5)
    assert "Issued 2 documents" in invoice("2026-Q2").out


def test_a_forgotten_month_is_named_and_holds_up_no_correction_once_accepted():
    configure("flat", "pv", terms=PRICED)
    run(file("april.csv", hours("flat", "2026-04-30", 24), hours("pv", "2026-04-30", 24, "0,2")))
    run(file("june.csv", hours("flat", "2026-06-01", 720), hours("pv", "2026-06-01", 720, "0,2")))
    register()
    assert "2026-05 is not billed from 2026-05-01 00:00" in try_invoice("2026-Q2").refusal
    assert issued() == []
    invoice("2026-Q2", "--accept-estimates")
    june(name="fix.csv", kwh=0.5)
    assert "Issued 2 documents" in invoice("2026-Q2").out


def test_months_before_the_books_and_meters_that_had_not_begun_are_named():
    configure("flat", "pv", "shop", terms=PRICED)
    run(file("r.csv", hours("flat", "2026-06-30", 24), hours("pv", "2026-06-30", 24, "0,2")))
    register()
    warnings = try_invoice("2026-Q2", "--preview").err
    assert "have nothing for 2026-04, 2026-05" in warnings and "of 'shop' had not begun" in warnings


@pytest.mark.parametrize("mistyped", ["2062-07-02", "2026-12-02"])
def test_a_document_that_format_2_let_be_dated_far_ahead_can_be_cancelled(monkeypatch, mistyped):
    """Two months, so that the documents have rounding to make good."""
    configure("flat", "pv", terms=PRICED.replace("0.2\nproducer", "0.2004\nproducer"))
    run(file("r.csv", hours("flat", "2026-05-31", 745), hours("pv", "2026-05-31", 745, "0,2")))
    register()
    at(monkeypatch, "2026-08-02")
    shutil.copytree("out", "right")
    order = InvoiceOrder(period="2026-Q2", date=mistyped)
    with open_run(Path("out"), "t") as ledger:
        ledger.settle([IssueInvoices(community="t", order=order, source="old", version=2)])
    first, second = (document["number"] for document in export("invoices"))
    assert "before the end of 2026-Q2" in try_invoice("--cancel", first, date="2001-01-01").refusal
    for arguments in (["--cancel", first], ["--cancel", second], ["2026-Q2"]):
        invoice(*arguments, date="2026-08-02")
    python.Ledger("right").invoice("2026-Q2", members="register.csv", config="issuer.toml")

    def owed(folder):
        return python.Ledger(folder).export("invoices").groupby("member").gross.sum().round(2)

    assert len(issued()) == 6 and owed("out").equals(owed("right"))
