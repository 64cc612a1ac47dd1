"""Money moves once, whatever is cancelled, returned or recorded by hand."""

import sqlite3
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

import pytest

from tests.accounts.club import (
    ANNA,
    BERT,
    FARM,
    FIRST_RUN,
    MEMBERS,
    do,
    first_run,
    invoice,
    invoiced_june,
    june,
    pay,
    readings,
    refusal,
    register,
    still_open,
    text,
)
from tests.cli.driver import export, wattpool
from tests.invoicing.office import MANDATE, at, broken_rules, codes_in, issued, pdf, values, xml_of
from tests.invoicing.test_payments import paid
from tests.scenario import Pipeline, community, hours
from tests.test_books import run

NO_MANDATE = {"mandate": "", "mandate_date": ""}


def test_a_cancelled_credit_note_and_its_replacement_move_nothing():
    first_run()
    invoice("--cancel", "2026-000003")
    assert "owes for a cancellation" in pay().err
    invoice()
    pay()
    assert paid() == FIRST_RUN and still_open() == {"bert": "72.00"}
    assert "Already paid or set off -96.00 Total, owed to you 0.00" in text(
        "invoices/2026-000005.pdf"
    )
    assert broken_rules(xml_of(pdf("2026-000005"))) == []


@pytest.mark.parametrize("recorded_first", [False, True])
@pytest.mark.parametrize("mandate", [NO_MANDATE, MANDATE])
def test_a_returned_debit_is_owed_and_neither_paid_out_nor_tried_again(recorded_first, mandate):
    first_run()
    register(anna=mandate)
    steps = [lambda: invoice("--cancel", "2026-000001"), invoice]
    steps.insert(0 if recorded_first else 2, lambda: do("record", "returned", "anna", "72"))
    for step in (*steps, pay):
        step()
    assert paid() == FIRST_RUN and still_open() == {"anna": "72.00", "bert": "72.00"}
    assert "the latest are: none" in refusal("record", "returned", "anna", "72")


def test_a_returned_debit_is_tried_again_when_asked_for():
    first_run()
    assert "the latest are: 72.00" in refusal("record", "returned", "anna", "75")
    do("record", "returned", "anna", "72")
    assert "its debit came back, and it owes 72.00" in pay().err
    pay("--include", "returned")
    assert paid() == FIRST_RUN | {"0002-debits": {ANNA: "72.00"}}


def test_a_member_whose_mandate_is_gone_is_asked_to_pay_and_never_debited_unasked():
    invoiced_june()
    register(anna=NO_MANDATE)
    assert "anna has no mandate, and is asked to pay" in pay().out
    assert "please pay 72.00 EUR" in text("accounts/account-anna.pdf")
    [code] = codes_in(Path("out/accounts/account-anna.pdf").read_bytes())
    assert {"EUR72", "RF422026000001"} <= set(code)
    register(bert=MANDATE | {"mandate": "M-2"})
    invoice("--cancel", "2026-000002")
    invoice()
    pay()
    assert list(paid()) == ["0001-transfers"]
    assert "Please tell us if you have paid it" in text("invoices/2026-000005.pdf")
    pay("--include", "asked", "--member", "bert")
    assert paid()["0002-debits"] == {BERT: "72.00"} and still_open() == {"anna": "72.00"}


def test_a_credit_is_not_set_off_against_an_invoice_that_may_have_been_paid():
    first_run()
    do("charge", "bert", "-10", "--text", "Goodwill")
    invoice()
    pay()
    assert paid()["0002-transfers"] == {BERT: "10.00"} and still_open() == {"bert": "72.00"}


def test_a_debit_has_its_members_mandate_and_the_day_that_the_invoice_names():
    june()
    register(bert={"mandate": "B-7", "mandate_date": "2026-02-03"})
    today = date.today()
    invoice("--date", today, "--days-to-pay", 20)
    pay()
    debits, transfers = (
        Path(f"out/payments/0001-{k}.xml").read_bytes() for k in ("debits", "transfers")
    )
    assert (
        values(debits, "ReqdColltnDt")
        == [str(today + timedelta(20))]
        == values(transfers, "ReqdExctnDt/Dt")
    )
    found = zip(
        *(values(debits, path) for path in ("DbtrAcct/Id/IBAN", "MndtId", "DtOfSgntr")), strict=True
    )
    assert list(found) == [(ANNA, "M-1", "2026-01-15"), (BERT, "B-7", "2026-02-03")]
    assert values(debits, "CdtrSchmeId/Id/PrvtId/Othr/Id") == ["AT61ZZZ01234567890"]


def test_a_run_is_previewed_voided_and_made_again():
    invoiced_june()
    before = export("postings")
    assert "anna: debit of 72.00 EUR" in pay("--preview").out
    assert export("postings") == before and not Path("out/payments").exists()
    assert "more than a month after" in refusal("payments", *MEMBERS, "--date", "2072-01-05")
    pay()
    near = date(2026, 12, 30)
    assert "take the run back with --void" in refusal("payments", "--again", 1, "--date", near)
    do("payments", "--void", 1, "--only", "debits")
    assert list(paid()) == ["0001-transfers"] and still_open() == {"anna": "72.00", "bert": "72.00"}
    pay("--date", near)
    assert paid() == {"0001-transfers": {FARM: "96.00"}, "0002-debits": {ANNA: "72.00"}}
    first, second = (
        Path(f"out/payments/{n}").read_bytes() for n in ("0001-debits.void", "0002-debits.xml")
    )
    assert values(second, "ReqdColltnDt") == [str(near)] and values(first, "MsgId") != values(
        second, "MsgId"
    )
    assert [row["payment_run"] for row in export("invoices")] == ["2", "", "1"]


def test_a_former_member_without_a_row_waits_while_the_others_are_invoiced():
    june("anna\njoined = 2026-06-30\nleft = 2026-07-01", "bert", "farm")
    register(["bert", "farm"])
    assert "let its amount wait with --leave-out" in refusal(
        "invoice", *MEMBERS, "--period=2026-06"
    )
    invoice("--leave-out", "anna")
    register()
    invoice()
    assert issued()[2] == "2026-000003 anna invoice 72.00"
    assert "30 Jun 2026 – 30 Jun 2026" in text("invoices/2026-000003.pdf")
    register(["bert", "farm"])
    run(readings("fix.csv", anna=10))
    assert "no row for 'anna', so its corrections wait" in invoice().err
    assert issued()[3:] == ["2026-000004 farm credit_note 24.00"]


def test_payments_by_hand_a_write_off_and_taking_one_back():
    invoiced_june()
    assert "bert owes 22.00 EUR" in do("record", "paid", "bert", "50,00").out
    assert "only 22.00 EUR is open" in refusal("record", "written-off", "bert", "22.01")
    do("record", "written-off", "bert", "22")
    do("record", "paid-out", "farm", "90")
    number = do("record", "paid", "anna", "72").out.split()[1].rstrip(":")
    do("record", "--undo", number)
    assert "already followed" in refusal("record", "--undo", number)
    assert still_open() == {"anna": "72.00", "farm": "-6.00"}
    pay()
    assert paid() == {"0001-transfers": {FARM: "6.00"}}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["paid", "ana", "1"], "there is no member 'ana'"),
        (["pay", "anna", "1"], "'pay' is unknown"),
        (["paid", "anna", "1,200"], "is no amount"),
        (["paid", "anna", "1.000"], "is no amount"),
        (["paid", "anna", "1.005"], "more decimals than EUR"),
        (["paid", "anna", "-5"], "without a sign"),
        (["paid", "anna", "nan"], "is no amount"),
        (["paid", "anna", "5", "--date", "2062-01-01"], "more than a month after"),
        (["paid", "anna"], "give a kind, a member and an amount"),
        (["--undo", "1"], "cannot be undone"),
        (["--undo", "99"], "there is no posting 99"),
    ],
)
def test_a_wrong_record_changes_nothing(arguments, cause):
    invoiced_june()
    assert cause in refusal("record", *arguments)


def test_starting_mid_life():
    invoiced_june()
    run(readings("july.csv", "2026-07-31"))
    invoice("--accept-estimates", "--date", "2026-12-10", period="2026-07")
    do("record", "--paid-until", "2026-12-05")
    assert still_open() == {"anna": "72.00", "bert": "72.00", "farm": "-96.00"}
    assert "No member's account has changed" in do("record", "--paid-until", "2026-12-05").out
    do("record", "opening", "farm", "-4")
    do("record", "opening", "anna", "30")
    pay()
    assert paid() == {"0001-debits": {ANNA: "72.00"}, "0001-transfers": {FARM: "100.00"}}


def test_an_advance_is_kept_until_an_invoice_deducts_it():
    june()
    for member, amount in (("anna", 100), ("bert", 50)):
        do("record", "advance", member, amount)
    assert "No document waits" in pay().out
    invoice()
    assert "72.00 EUR Already paid or set off -50.00 Total, owed by you 22.00" in text(
        "invoices/2026-000002.pdf"
    )
    assert "EUR22" in codes_in(pdf("2026-000002"))[0]
    xml = xml_of(pdf("2026-000002"))
    assert broken_rules(xml) == [] and values(xml, "DuePayableAmount") == ["22.00"]
    pay()
    assert list(paid()) == ["0001-transfers"] and still_open() == {
        "anna": "-28.00",
        "bert": "22.00",
    }
    pay("--include", "advance")
    assert paid()["0002-transfers"] == {ANNA: "28.00"}


def test_a_charge_is_on_the_next_invoice_once_and_again_after_a_cancellation():
    june(terms="[billing]\nfees_vat_rate = 0.2\n")
    do("charge", "bert", "25", "--text", "Joining fee <b>#1</b>")
    do("charge", "farm", "3", "--text", "=Return fee", "--vat-rate", 0)
    mistake = do("charge", "anna", "999", "--text", "Typo").out.split()[1].rstrip(":")
    do("record", "--undo", mistake)
    assert still_open() == {}
    invoice()
    assert [row.split()[-1] for row in issued()] == ["72.00", "102.00", "3.00", "-96.00"]
    assert "Joining fee <b>#1</b> 20% 25.00" in text("invoices/2026-000002.pdf")
    assert broken_rules(xml_of(pdf("2026-000002"))) == []
    assert "is on a document" in refusal("record", "--undo", 1)
    assert "Nothing new is due" in invoice().out
    invoice("--cancel", "2026-000002")
    invoice()
    assert [row.split()[-1] for row in issued()[4:]] == ["-102.00", "102.00"]
    assert "'=Return fee" in do("export", "postings").out and still_open()["bert"] == "102.00"


def test_a_yearly_fee_adds_up_to_the_cent_and_a_member_may_have_its_own():
    members = ["a", {"id": "b", "yearly_fee": 0, "monthly_fee": 2}]
    config = community(members, billing={"yearly_fee": 10, "monthly_fee": 1})
    owed = Pipeline(config).deliver(hours(range(-60 * 24, 305 * 24), a=0, b=0)).owed
    assert owed == {"a": 22_000_000, "b": 24_000_000}


def test_numbers_begin_where_the_treasurer_says_and_keep_their_prefix():
    june()
    invoice("--first-number", 101, "--number-prefix", "EEG-")
    assert "only go up" in refusal(
        "invoice",
        *MEMBERS,
        "--cancel",
        "EEG-2026-000101",
        "--first-number",
        7,
        "--date",
        "2026-12-01",
    )
    invoice("--cancel", "2026-000101")
    assert [row.split()[0] for row in issued()] == [f"EEG-2026-000{n}" for n in range(101, 105)]
    assert "Cancellation of EEG-2026-000101" in text("invoices/EEG-2026-000104.pdf")
    assert still_open() == {"bert": "72.00", "farm": "-96.00"}


def test_verify_fails_if_any_posting_is_changed_or_removed():
    first_run()
    do("record", "paid", "bert", "72")
    do("backup", "whole")
    changes = ["DELETE FROM postings", "UPDATE postings SET member = 'x'"]
    changes.append('UPDATE postings SET record = replace(record, \'"date":"20\', \'"date":"21\')')
    for number in range(1, len(export("postings")) + 1):
        for change in changes:
            Path("out/ledger.sqlite").write_bytes(Path("whole").read_bytes())
            with closing(sqlite3.connect("out/ledger.sqlite")) as database, database:
                database.execute(f"{change} WHERE number = {number}")
            result = wattpool("verify", "out")
            assert result.status == 1 and f"posting/{number}" in result.err


def test_a_run_moves_nothing_again_after_its_posting_was_removed():
    first_run()
    with closing(sqlite3.connect("out/ledger.sqlite")) as database, database:
        database.execute("DELETE FROM postings WHERE kind = 'debit'")
    Path("out/payments/0001-debits.xml").unlink()
    assert wattpool("payments", "out", *MEMBERS).status == 2
    assert list(paid()) == ["0001-transfers"]


def test_the_rules_hold_for_a_message_too():
    config = community("ab", sharing={"rule": "price", "internal_price": 0.15})
    run = Pipeline(config).deliver(hours(range(696, 721), a=20_000, b=-20_000))
    run.publish("control", type="invoice", period="2026-03", date="2026-04-02")

    def reason(*postings, **more):
        before = len(run.records["rejected"])
        run.publish("control", type="post", postings=list(postings), **more)
        return "".join(record["reason"] for record in run.records["rejected"][before:])

    debit = {
        "kind": "debit",
        "date": "2026-04-20",
        "member": "a",
        "micros": 72_000_000,
        "run": 1,
        "reference": "x",
    }
    rendered = {
        "kind": "rendered",
        "date": "2026-04-02",
        "member": "a",
        "documents": ["2026-000001"],
    }
    rendered |= {"paid_by": "community", "due": "2026-04-16", "sha256": "0" * 64}
    assert "has no PDF yet" in reason(debit)
    assert reason(rendered, after=[2, 0]) == ""
    assert "have changed" in reason(rendered, after=[2, 0])
    assert "has its PDF already" in reason(rendered)
    assert "may move only 72.00 EUR" in reason(debit | {"micros": 72_010_000})
    assert "may move only 0.00 EUR" in reason(debit, debit)
    assert "may move only" in reason(debit | {"kind": "transfer", "micros": -10_000})
    assert "earliest collection date is 2026-04-16" in reason(debit | {"date": "2026-04-15"})
    assert "more than a month after" in reason(debit | {"date": "2072-01-05"})
    assert reason(debit) == "" and "run 1 already" in reason(debit)
    assert [record["change_micros"] for record in run.records["postings"]] == [0, -72_000_000]


@pytest.mark.parametrize(
    "step", [["record", "paid", "bert", "72"], ["invoice", *MEMBERS, "--cancel", "2026-000002"]]
)
def test_what_was_written_off_is_never_paid_out(step):
    first_run()
    number = do("record", "written-off", "bert", "72").out.split()[1].rstrip(":")
    do(*step)
    assert "or have been written off" in pay().err and paid() == FIRST_RUN
    do("record", "--undo", number)
    assert still_open() == {}


def test_a_return_that_could_be_a_debit_or_its_refund_must_be_named(monkeypatch):
    day, debit, _ = first_run()
    at(monkeypatch, str(day))
    do("record", "paid", "anna", "72")
    pay()
    assert f"{debit} for the debit" in refusal("record", "returned", "anna", "72")
    assert "anna owes 72.00" in do("record", "returned", "anna", "72", "--reference", debit).out


def test_no_refund_goes_out_before_its_debit():
    june()
    invoice("--date", date.today())
    pay()
    invoice("--cancel", "2026-000001", "--date", date.today())
    assert "'anna' is not paid before its debit" in pay().err and paid() == FIRST_RUN


def test_a_cancellation_gives_an_advance_back():
    june()
    do("record", "advance", "bert", "100")
    invoice()
    invoice("--cancel", "2026-000002")
    pay()
    assert paid() == FIRST_RUN and export("balances")[1]["advance"] == "-100.00"
