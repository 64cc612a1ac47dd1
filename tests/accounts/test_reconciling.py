"""Which bank lines are matched, which wait, and that no order of statements matters."""

import shutil
import zipfile
from datetime import timedelta
from itertools import permutations

import pytest

from harness.banks import OWN, Line, bank_csv, camt, mt940
from harness.registers import account
from streams.invoicing.references import payment_reference
from tests.accounts.club import (
    ANNA,
    BERT,
    BERTS_REFERENCE,
    DAY,
    FARM,
    MEMBERS,
    do,
    first_run,
    from_bert,
    invoiced_june,
    pay,
    reconcile,
    refusal,
    still_open,
)
from tests.cli.driver import export, write
from tests.invoicing.office import at
from tests.invoicing.test_payments import paid

STRANGER = account(77)
each_format = pytest.mark.parametrize("writer", [camt, mt940, bank_csv])


def waiting():
    return [(row["amount"], row["suggestion"]) for row in export("unmatched")]


def journal():
    sums = {}
    for row in export("journal"):
        amount = float(row["debit"] or 0) - float(row["credit"] or 0)
        sums[row["account"]] = round(sums.get(row["account"], 0) + amount, 2)
    return {
        name.partition(":")[2]: amount
        for name, amount in sums.items()
        if amount and "energy" not in name
    }


@each_format
def test_a_batch_a_return_with_its_fee_a_part_payment_and_a_stranger(writer):
    day, debit, batch = first_run()
    lines = [
        from_bert(5000, f"Thanks! {BERTS_REFERENCE[:6].lower()} {BERTS_REFERENCE[6:]} June"),
        Line(DAY, 2200, "=donation", STRANGER, "+Some\tone"),
        Line(day, 7200, batch=batch),
        Line(day + timedelta(2), -7500, "AM04", ANNA, "Member 1", debit),
    ]
    assert "4 new lines, and 0 known. Unmatched: 1" in reconcile(*lines, writer=writer).out
    assert "0 new lines, and 4 known" in reconcile(*lines, writer=writer).out
    assert still_open() == {"anna": "72.00", "bert": "22.00"}
    [row] = export("unmatched")
    assert (row["name"], row["suggestion"]) == ("'+Some one", "bert has that amount open")
    do("assign", row["line"], "--set-aside", "other")
    assert journal() == {"members": 94, "clearing": -96, "bank": 69, "bank-fees": 3, "other": -22}
    assert "is already followed" in refusal("payments", "--void", 1)


@pytest.mark.parametrize(
    ("line", "owes"),
    [
        (from_bert(text="energy"), None),
        (from_bert(7199, text="energy"), "72.00"),
        (from_bert(text="energy", iban=STRANGER), "72.00"),
        (from_bert(text="Invoice no. 2026-000002.", iban=STRANGER), None),
        (from_bert(500_000, text="Grant 2026-000002", iban=STRANGER), "72.00"),
        (from_bert(-7200, text="Our invoice 2026-000002", iban=STRANGER), "72.00"),
        (from_bert(text="RF162026000002", iban=STRANGER), "72.00"),  # wrong check digits
        (from_bert(8000, iban=STRANGER), "-8.00"),
        (from_bert(14_400, text="2026-000001 2026-000002"), "72.00"),
        (from_bert(text=payment_reference("2026-000002", "BE00"), iban=STRANGER), None),
        (from_bert(text=payment_reference("2026-000002", "CH0030000"), iban=STRANGER), None),
    ],
)
def test_only_a_sure_sign_is_matched(line, owes):
    invoiced_june()
    reconcile(line)
    assert still_open().get("bert") == owes and len(waiting()) == (owes == "72.00")


@each_format
def test_two_equal_payments_on_one_day_both_count_and_one_is_refunded(writer):
    first_run()
    reconcile(from_bert(), writer=writer)
    reconcile(from_bert(), from_bert(), writer=writer)
    assert still_open() == {"bert": "-72.00"}
    pay()
    assert paid()["0002-transfers"] == {BERT: "72.00"} and still_open() == {}


@pytest.mark.parametrize("days", [-2, 1])
@pytest.mark.parametrize(("first", "second"), [*permutations([camt, mt940, bank_csv], 2)])
def test_a_payment_that_two_formats_date_differently_is_not_refunded(first, second, days):
    first_run()
    reconcile(from_bert(), writer=first)
    reconcile(from_bert(day=DAY + timedelta(days)), writer=second)
    [row] = export("unmatched")
    assert still_open() == {} and "again, from another format" in row["suggestion"]
    do("assign", row["line"], "--set-aside=duplicate")
    assert still_open() == {} and "unmatched" not in journal() and not waiting()


@each_format
def test_equal_payments_on_two_days_of_one_format_both_count(writer):
    first_run()
    reconcile(from_bert(), writer=writer)
    reconcile(from_bert(day=DAY + timedelta(1)), writer=writer)
    assert still_open() == {"bert": "-72.00"}


def test_statements_give_the_same_accounts_in_any_order():
    day, debit, batch = first_run()
    part = from_bert(5000)
    rest = from_bert(2200, "", DAY + timedelta(3))
    again = from_bert(7200, "", DAY + timedelta(5))
    detailed = Line(day, 7200, batch=batch, details=[Line(day, 7200, "", ANNA, "", debit)])
    statements = [
        write("a", mt940([part])),
        write("b", bank_csv([rest, again])),
        write("c", camt([again, Line(day, 7200, bank_id="1")])),
        write("d", camt([detailed], kind="054")),
    ]
    shutil.copytree("out", "before")
    for order in list(permutations(statements))[::2]:
        shutil.rmtree("out")
        shutil.copytree("before", "out")
        for name in order:
            do("reconcile", name, *MEMBERS)
        assert [row["open"] for row in export("balances")] == ["0.00"] * 3, order
        assert [amount for amount, _ in waiting()] == ["72.00"]
        assert journal() == {"bank": 216, "clearing": -96, "unmatched": -72}


def test_a_notification_details_an_entry_whose_charges_are_a_fee():
    invoiced_june()
    details = [from_bert(), Line(DAY, 1000, "", STRANGER)]
    with zipfile.ZipFile("both.zip", "w") as archive:
        archive.writestr("1.xml", camt([Line(DAY, 8050, bank_id="7")], 0))
        archive.writestr("2.xml", camt([Line(DAY, 8050, bank_id="7", details=details)], kind="054"))
    do("reconcile", "both.zip")
    [row] = export("unmatched")
    assert (row["amount"], row["line"][-2:]) == ("10.00", ".2") and "bert" not in still_open()
    do("assign", row["line"], "--member", "anna", "--amount", "4", "--advance")
    assert journal() == {"bank": 80.5, "bank-fees": 1.5, "unmatched": -6, "members": -28}


def test_what_was_recorded_by_hand_counts_once_when_a_statement_shows_it():
    day, debit, _ = first_run()
    do("record", "paid", "bert", "72", "--date", DAY + timedelta(10))
    do("record", "returned", "anna", "72")
    reconcile(from_bert(), Line(day, 7200, end_to_end=debit), Line(day, -7500, end_to_end=debit))
    assert still_open() == {"anna": "72.00"} and waiting() == []
    assert journal() == {"bank": 69, "bank-fees": 3, "clearing": -96, "members": 72}


def test_what_a_statement_has_shown_is_not_recorded_again_by_mistake():
    invoiced_june()
    reconcile(from_bert())
    assert "it counts already" in refusal("record", "paid", "bert", "72", "--date", DAY)


def test_a_run_that_a_statement_shows_without_its_id_waits_and_is_no_second_payment():
    day, *_ = first_run()
    reconcile(Line(day, 7200, "2026-000001", ANNA), Line(day, -9600, "SAMMLER"), writer=bank_csv)
    assert still_open() == {"bert": "72.00"}
    debit, transfers = export("unmatched")
    assert transfers["suggestion"].startswith("the transfers of run 1")
    do("assign", debit["line"], "--member", "anna")
    do("assign", transfers["line"], "--run", 1)
    assert journal() == {"bank": -24, "members": 72}


def test_a_void_file_that_the_bank_carried_out_all_the_same_is_noticed():
    day, _, batch = first_run()
    do("payments", "--void", 1, "--only", "debits")
    reconcile(Line(day, 7200, batch=batch))
    assert still_open() == {"bert": "72.00"} and "No document waits" in pay().out


def test_a_match_that_the_treasurer_undoes_waits_for_it():
    invoiced_june()
    reconcile(from_bert())
    do("record", "--undo", export("postings")[-1]["number"])
    reconcile(from_bert())
    [row] = export("unmatched")
    assert "only 72.00 is unmatched" in refusal(
        "assign", row["line"], "--member", "anna", "--amount", 73
    )
    assert "no member 'ana'" in refusal("assign", row["line"], "--member", "ana")
    do("assign", row["line"], "--member", "anna")
    assert still_open() == {"bert": "72.00", "farm": "-96.00"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            camt([from_bert()], iban=FARM),
            "it is for the account …0003, and the community's is …0000",
        ),
        (mt940([from_bert()]).replace(OWN, "12345/678901"), "it is for the account …8901"),
        (camt([from_bert()], currency="CHF"), "it is in CHF, and the books in EUR"),
        (bank_csv([from_bert()]).replace("EUR", "CHF"), "it is in CHF"),
        (camt([from_bert()])[:-30], "damaged or cut short"),
        (mt940([from_bert()]).rpartition(":62F:")[0], "cut short"),
        (bank_csv([from_bert()]).replace("72,00", "7x"), "bad:2: betrag_(eur) is '7x'"),
        ("meter,start,import_kwh\na,2026-01-01T00:00Z,1\n", "a bank's table needs columns"),
    ],
    ids=lambda value: value[:12],
)
def test_a_wrong_file_changes_nothing_and_says_why(content, cause):
    invoiced_june()
    assert cause in refusal("reconcile", write("good", camt([from_bert()])), write("bad", content))


def test_a_missing_statement_is_noticed_by_the_balances():
    invoiced_june()
    lines = [Line(DAY + timedelta(n), 100 * (n + 1)) for n in range(3)]
    do("reconcile", write("1", camt(lines[:1], 5000)))
    warned = do("reconcile", write("3", camt(lines[2:], 5300))).err
    assert "balance on 2026-12-12 is 56.00, and the journal's 54.00" in warned
    assert do("reconcile", write("2", mt940(lines[1:2], 5100))).err == ""
    assert journal()["bank"] == 56


@pytest.mark.parametrize(
    ("recorded", "amounts", "waits"),
    [
        (["--paid-until", "2026-12-01"], [7200], 0),
        (["paid", "bert", "72", "--date", "2027-01-20"], [7200], 0),
        (["paid", "bert", "72"], [3600, 3600], 2),
    ],
)
def test_a_record_and_its_lines_never_both_count(recorded, amounts, waits, monkeypatch):
    at(monkeypatch, "2027-03-01")
    invoiced_june()
    do("record", *recorded)
    reconcile(*(from_bert(cents) for cents in amounts))
    assert "bert" not in still_open() and len(waiting()) == waits
    assert all("bert may have it in posting 4" in suggestion for _, suggestion in waiting())


@pytest.mark.parametrize("recorded", [False, True])
def test_a_return_with_a_fee_and_no_id_is_assigned_as_that(recorded):
    day, *_ = first_run()
    if recorded:
        do("record", "returned", "anna", "72")
    reconcile(Line(day + timedelta(2), -7500, "Return 2026-000001", ANNA), writer=bank_csv)
    [row] = export("unmatched")
    assert row["suggestion"].startswith("the return of anna's payment in run 1")
    do("assign", row["line"], "--member", "anna")
    assert export("balances")[0]["returned"] == "72.00" and journal()["bank-fees"] == 3


def test_equal_payments_with_different_references_are_two_lines():
    invoiced_june()
    reconcile(from_bert(iban=""), writer=mt940)
    reconcile(from_bert(text="RF422026000001", iban=""), writer=bank_csv)
    assert still_open() == {"farm": "-96.00"}
