import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.cli.driver import HEADER, rows, run, wattpool

FIRST = "start_s = (SELECT min(start_s) FROM bills)"
A_AT_TEN = "elm-street/a/2026-03-02T10:00:00Z"


def failure_after(statement):
    run()
    with closing(sqlite3.connect("out/ledger.sqlite", isolation_level=None)) as database:
        database.executescript(statement)
    result = wattpool("verify", "out")
    assert (result.status, result.out) == (1, "")
    return result.err.removeprefix("error: ").splitlines()


def test_a_ledger_of_several_runs_with_a_correction_to_a_final_month():
    run(HEADER + rows([20, 21, 22], "2026-03-31"))
    run(HEADER + "a,2026-03-31T20:00:00Z,1.237,0\n")
    before = Path("out/ledger.sqlite").read_bytes()
    result = wattpool("verify", "out")
    assert (result.status, result.err) == (0, "")
    # Six at first, both members' corrected hour, and a's next one, whose forecast rests on it.
    assert result.out.startswith("9 billing records and 6 statements follow from the stored inputs")
    assert Path("out/ledger.sqlite").read_bytes() == before


def test_one_amount_changed():
    assert failure_after(
        f"UPDATE bills SET amount_micros = 400001 WHERE {FIRST} AND member_number = 1"
    )[:2] == [
        f"{A_AT_TEN}/0: amount_micros is 400001, but the inputs give 500000",
        f"{A_AT_TEN}/0: its amount is not grid + fee + transfer",
    ]


def test_money_moved_between_members_so_that_everything_still_balances():
    moved = ", ".join(
        f"{name}_micros = {name}_micros + 3 - 2 * member_number"
        for name in ("amount", "transfer", "adjustment")
    )
    [fault] = failure_after(f"UPDATE bills SET {moved}")
    assert fault.startswith(f"{A_AT_TEN}/0: transfer_micros is 300001, but the inputs give 300000")


@pytest.mark.parametrize(
    ("statement", "first", "imbalance"),
    [
        (
            f"DELETE FROM bills WHERE {FIRST} AND member_number = 1",
            f"{A_AT_TEN}/0: follows from the inputs, but is not in the ledger",
            "transfers do not add up to zero",
        ),
        (
            f"CREATE TEMP TABLE copy AS SELECT * FROM bills WHERE {FIRST};"
            "UPDATE copy SET revision = 1; INSERT INTO bills SELECT * FROM copy",
            f"{A_AT_TEN}/1: is in the ledger, but does not follow from the inputs",
            "is not the change from the previous revision",
        ),
        ("UPDATE bills SET consumed_wh = 1", "consumed_wh is 1,", "its energy does not balance"),
        ("UPDATE bills SET shared_out_wh = 0", "shared_out_wh is 0,", "received more energy"),
        ("UPDATE bills SET amount_micros = 'x'", "amount_micros is x,", "is not grid + fee"),
        (
            "UPDATE statements SET record = json_set(record, '$.amount_micros', 1)",
            "elm-street/a/2026-03/0: amount_micros is 1,",
            "not the sum of its lines",
        ),
        (
            "UPDATE statements SET record = json_set(record, '$.guarantee_micros', 5,"
            " '$.fees_micros', -5)",
            "guarantee_micros is 5,",
            "2026-03: the guarantee's payments do not add up to zero",
        ),
        (
            "DELETE FROM statements WHERE member = 'b'",
            "elm-street/b/2026-03/0: follows from the inputs",
            "the statements come to 1,000,000 micros, but the hourly bills to 400,000",
        ),
    ],
)
def test_each_kind_of_change_is_named_and_breaks_its_balance(statement, first, imbalance):
    faults = failure_after(statement)
    assert first in faults[0]
    assert any(imbalance in fault for fault in faults[1:]), faults


def test_inputs_that_are_damaged_or_gone():
    assert failure_after("UPDATE inputs SET event = x'01ff' WHERE number = 2") == [
        "the stored input number 2 is damaged"
    ]
    assert failure_after("DELETE FROM inputs") == ["out: the stored inputs hold no configuration"]


def test_an_edited_statements_file():
    run()
    path = Path("out/statements.csv")
    path.write_text(path.read_text().replace("-0.60", "-6.00"))
    result = wattpool("verify", "out")
    assert result.status == 1 and "statements.csv:3: differs from the ledger" in result.err
