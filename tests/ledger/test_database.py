"""A ledger that is absent, foreign, damaged, newer or busy is refused, and left as it is."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from streams.ledger.database import FORMAT_VERSION
from tests.cli.driver import HEADER, READINGS, export, rows, run, wattpool, write

LEDGER = Path("out/ledger.sqlite")
DAMAGED = f"{LEDGER}: it is damaged; restore it from a backup"


def execute(statement):
    with closing(sqlite3.connect(LEDGER, isolation_level=None)) as database:
        database.executescript(statement)


def refusal_to_continue():
    before = LEDGER.read_bytes()
    refusal = run(HEADER + rows([12])).refusal
    assert LEDGER.read_bytes() == before
    return refusal


def refusal_to_export(what="billing"):
    return wattpool("export", "out", what).refusal


def test_no_ledger():
    absent = "out: there is no ledger here; `wattpool run` writes one"
    assert refusal_to_export() == absent
    Path("out").mkdir()
    assert refusal_to_export() == absent
    assert not LEDGER.exists()
    write(LEDGER, "")
    assert refusal_to_export() == absent


def test_the_file_in_place_of_its_folder():
    run()
    refusal = wattpool("export", LEDGER, "billing").refusal
    assert refusal == f"{LEDGER}: is a file; name the folder that holds ledger.sqlite"


def test_another_programs_files():
    Path("out").mkdir()
    execute("CREATE TABLE recipes (name)")
    assert refusal_to_export() == refusal_to_continue() == f"{LEDGER}: not a wattpool ledger"
    write(LEDGER, READINGS)
    foreign = f"{LEDGER}: not a wattpool ledger, or a damaged one"
    assert refusal_to_export() == refusal_to_continue() == foreign


def test_a_newer_format():
    run()
    execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}; DROP VIEW billing")
    assert (
        refusal_to_export()
        == refusal_to_continue()
        == (
            f"{LEDGER}: it has format {FORMAT_VERSION + 1}, and this wattpool reads up to "
            f"{FORMAT_VERSION}; upgrade wattpool"
        )
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:16384] + bytes(len(data) - 16384),
        lambda data: data.replace(b"CREATE TABLE bills", b"CREATE \xffABLE bills"),
        lambda data: data.replace(b"grid_micros", b"grid_macros"),
    ],
    ids=["cut short", "zeroed", "unreadable schema", "changed schema"],
)
def test_damaged_bytes(damage):
    run()
    write(LEDGER, damage(LEDGER.read_bytes()))
    assert refusal_to_export() == refusal_to_continue() == DAMAGED


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE bills",
        "UPDATE state SET value = substr(value, 1, length(value) - 1) WHERE stage = 'settlement'",
        "UPDATE statements SET record = '{', revision = 9",
    ],
)
def test_damaged_content_is_not_built_on(statement):
    run()
    execute(statement)
    assert refusal_to_continue() == DAMAGED


def test_a_damaged_index_is_not_built_on():
    run()
    write(LEDGER, LEDGER.read_bytes().replace(b"formationstructure", b"formationstricture", 1))
    assert refusal_to_continue() == DAMAGED


@pytest.mark.parametrize("record", ["'{}'", "CAST(x'ff' AS TEXT)"])
def test_a_damaged_record_is_not_exported(record):
    run()
    execute(f"INSERT INTO rejected (id, record) VALUES ('x', {record})")
    assert refusal_to_export("rejected") == DAMAGED


def test_a_users_own_view_is_no_damage():
    run()
    execute("CREATE VIEW mine AS SELECT member FROM billing")
    assert run(HEADER + rows([12])).status == 0
    assert len(export("billing")) == 6


def test_a_second_writer_is_told_to_wait():
    run()
    with closing(sqlite3.connect(LEDGER, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert run(HEADER + rows([12])).refusal.startswith(f"{LEDGER}: another wattpool is using")
    assert len(export("billing")) == 4
