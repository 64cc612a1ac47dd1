"""SEPA files and the journal."""

import shutil
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

from harness.registers import account, issuer_table, register_rows, register_text
from tests.billing.test_schemes import case
from tests.cli.driver import table, wattpool, write
from tests.invoicing.bank_files import check_payment_file
from tests.invoicing.office import (
    MANDATE,
    PARTIES,
    at,
    broken_rules,
    invoice,
    june,
    register,
    values,
    xml_of,
)
from tests.invoicing.test_issuing import killed_at
from tests.shared_data import shared
from tests.test_books import TERMS, configure, file, hours, run


def pay(*options):
    result = wattpool("payments", "out", *PARTIES, *options)
    assert result.status == 0, result.err
    return result


def paid():
    """Each file's accounts and amounts, once it has passed its schemas."""
    found = {}
    for path in sorted(Path("out/payments").glob("*.xml")):
        kind, xml = path.stem.partition("-")[2], path.read_bytes()
        check_payment_file(xml)
        whose = "DbtrAcct" if kind == "debits" else "CdtrAcct"
        found[path.stem] = dict(
            zip(values(xml, f"{whose}/Id/IBAN"), values(xml, "InstdAmt"), strict=True)
        )
        assert Decimal(values(xml, "GrpHdr/CtrlSum")[0]) == sum(
            map(Decimal, found[path.stem].values())
        )
    return found


def balances():
    by_entry, by_account = Counter(), Counter()
    for row in table(Path("out/payments/journal.csv").read_text("utf-8")):
        amount = Decimal(row["debit"] or 0) - Decimal(row["credit"] or 0)
        by_entry[row["entry"]] += amount
        by_account[row["account"]] += amount
    assert by_entry and not any(by_entry.values())
    return {name: str(amount) for name, amount in by_account.items() if amount}


def test_each_document_is_in_one_file_which_can_be_written_again(monkeypatch):
    june()
    register(flat=MANDATE)
    invoice("2026-06")
    pay()
    first = {"0001-debits": {account(1): "5.76"}, "0001-transfers": {account(2): "3.60"}}
    assert paid() == first
    assert "No document waits" in pay().out and paid() == first
    xml = Path("out/payments/0001-debits.xml").read_bytes()
    shutil.rmtree("out/payments")
    assert wattpool("payments", "out", "--again", 1).status == 0
    assert Path("out/payments/0001-debits.xml").read_bytes() == xml
    assert balances() == {
        "assets:clearing": "2.16",
        "income:energy": "-4.80",
        "liabilities:vat:20": "-0.96",
        "expenses:energy": "3.60",
    }
    june(name="fix.csv", kwh=0.5)
    invoice("2026-06")
    at(monkeypatch, values(xml, "ReqdColltnDt")[0])  # nothing is paid back before it is debited
    assert "mandate: is empty, so 'pv' is not debited" not in pay().err
    assert paid() == first | {"0002-transfers": {account(1): "2.88"}}
    assert balances()["assets:members"] == "1.80"  # which pv, with no mandate, is asked to pay back


def test_an_invoice_and_a_credit_note_are_netted():
    given, right = case("at-sepa-netting")
    configure("a", "b", terms=TERMS + '[sharing]\nrule = "price"\ninternal_price = 1\n')
    bought, sold, day = given["invoice"], given["credit_note"], "2026-06-30"
    first = hours("a", f"{day}T22", 1, f"{bought},0"), hours("b", f"{day}T22", 1, f"0,{bought}")
    second = hours("a", f"{day}T23", 1, f"0,{sold}"), hours("b", f"{day}T23", 1, f"{sold},0")
    run(file("r.csv", *first, *second))
    register("ab", a=MANDATE)
    invoice("2026-06")
    pay()
    net = f"{right['direct_debit']}.00"
    assert paid() == {"0001-debits": {account(1): net}, "0001-transfers": {account(2): net}}


def test_a_cancelled_invoice_moves_no_money_and_a_member_without_an_account_waits():
    june()
    register(pv={"iban": ""})
    invoice("2026-06")
    invoice("--cancel", "2026-000001")
    assert "register.csv:3: iban: is empty, so 'pv' is not paid" in pay().err
    assert paid() == {}
    register()
    pay()
    assert paid() == {"0001-transfers": {account(2): "3.60"}}


def test_no_debit_comes_before_the_day_that_the_invoice_names():
    june()
    register(flat=MANDATE)
    invoice("2026-06", "--days-to-pay", 365)
    result = wattpool("payments", "out", *PARTIES, "--date", "2027-11-30")
    assert "the earliest collection date is" in result.refusal


def test_a_restored_backup_collects_nothing_twice():
    june()
    register(flat=MANDATE)
    invoice("2026-06")
    shutil.copy("out/ledger.sqlite", "backup")
    pay()
    shutil.copy("backup", "out/ledger.sqlite")
    assert "does not know it" in wattpool("payments", "out", *PARTIES).refusal


@pytest.mark.parametrize("step", range(1, 4))
def test_killed_at_any_step_and_run_again(step):
    june()
    register(flat=MANDATE)
    invoice("2026-06")
    assert killed_at(step, "payments", "out")
    pay()
    assert paid() == {"0001-debits": {account(1): "5.76"}, "0001-transfers": {account(2): "3.60"}}


def test_four_commands_lead_from_a_real_report_to_the_bank():
    report = shared("data/operators/eda_report_month.xlsx")
    meters = [f"AT002{number:028}" for number in range(1, 12)]
    mandates = {meter: MANDATE | {"mandate": meter} for meter in meters}
    write("register.csv", register_text(register_rows(meters, **mandates)))
    write("community.toml", wattpool("init", report).out + issuer_table())
    for command in (
        ["run", "community.toml", report, "--out", "out"],
        ["invoice", "out", "--period", "2023-08", "--members", "register.csv"],
        ["payments", "out", "--members", "register.csv", "--out", "out/payments"],
    ):
        assert wattpool(*command).status == 0
    assert [list(own.values()) for own in paid().values()] == [
        ["1.64", "9.33", "0.63", "12.73"],
        ["0.38", "7.55", "1.13", "10.40"],
    ]
    documents = sorted(Path("out/invoices").glob("*.pdf"))
    assert [broken_rules(xml_of(path.read_bytes())) for path in documents] == [[]] * 8
