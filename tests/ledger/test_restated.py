"""Queries, exports and `verify` after restatements and reversals."""

import io
import shutil
import sqlite3
import zlib
from contextlib import chdir, closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from settlement.model.codec import decode, encode, pack, unpack
from settlement.model.inputs import Receipt
from streams.ledger import queries
from streams.ledger.communities import find_community
from streams.ledger.database import reading, scratch, writing
from streams.ledger.exports import EXPORTS, write_csv
from streams.ledger.reports import sums
from streams.ledger.writer import Writer
from tests.cli.driver import rows, table, wattpool
from tests.ledger.restated import DAY, WITHOUT_C, as_records, deliver, of_c, restated_ledger

OUT = Path("out")


def at(hour):
    return int(datetime(2026, 3, 31, hour, tzinfo=UTC).timestamp())


def exported(database, what):
    columns, records = EXPORTS[what]
    write_csv(columns, records(database, None), text := io.StringIO())
    return table(text.getvalue())


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("restated")):
        return folder / OUT, restated_ledger()


@pytest.fixture
def outputs(written):
    shutil.copytree(written[0], OUT)
    return written[1]


def test_reversed_bills_are_in_no_sum_coalition_or_span(outputs):
    with reading(OUT) as database:
        community = find_community(database, None)
        assert (community.first_s, community.last_s) == (at(20), at(23))
        span = sums.Span(community, range(at(19) // 3600, at(23) // 3600 + 1))
        assert {m: s.bills for m, s in sums.by_member(database, span).items()} == {"a": 4, "b": 4}
        together = {at(hour): {"a": 1, "b": 1} for hour in (20, 21, 22, 23)}
        assert sums.coalitions_by_hour(database, span) == together
        assert sums.by_hour(database, span).keys() == together.keys()
        assert [seat["member"] for seat in exported(database, "coalitions")] == ["a", "b"] * 4


def test_a_member_who_is_billed_again_after_a_reversal(outputs):
    deliver(of_c([23]), restate=True)
    with reading(OUT) as database:
        assert find_community(database, None).first_s == at(19)
        assert [seat["member"] for seat in exported(database, "coalitions")].count("'=c") == 5
    assert wattpool("verify", OUT).out.endswith("They include 2 restatements.\n")


def test_estimated_spans_are_of_the_latest_revisions():
    deliver(
        rows([10, 13, 15], DAY) + "".join(f"a,{DAY}T{h}:00Z,3,0\n" for h in (11, 12, 14)), WITHOUT_C
    )
    with reading(OUT) as database:
        spans = [("b", at(11), at(13)), ("b", at(14), at(15))]
        assert queries.estimated_spans(database, "elm-street") == spans
        assert queries.estimated_spans(database, "elm-street", at(12), at(14)) == [
            ("b", at(12), at(13))
        ]
        assert queries.estimated_spans(database, "elm-street", member="a") == []
    deliver(rows([11, 12], DAY), WITHOUT_C)
    with reading(OUT) as database:
        assert queries.estimated_spans(database, "elm-street") == spans[1:]


def test_the_exports_keep_users_text_as_text_and_amounts_as_numbers(outputs):
    with reading(OUT) as database:
        [march] = [
            row
            for row in exported(database, "restatements")
            if (row["member"], row["period"]) == ("'=c", "2026-03")
        ]
    assert (march["after"], march["fees"], march["adjusted"]) == ("0.00", "-0.30", "true")
    assert (march["difference"], march["bills"]) == (f"-{march['before']}", "3")


def test_the_export_of_what_is_unbilled_has_only_the_latest_list():
    deliver(rows([20, 21], DAY) + of_c([21]))
    with reading(OUT) as database:
        assert [list(row.values()) for row in exported(database, "unbilled")] == [
            ["elm-street", "'=c", "'=c", f"{DAY}T20:00:00Z", f"{DAY}T21:00:00Z", "not_begun"]
        ]
    deliver(of_c([20]))
    with reading(OUT) as database:
        assert exported(database, "unbilled") == []


def test_a_sink_that_gets_every_record_twice_has_the_same_ledger(outputs):
    with scratch() as sink, reading(OUT) as database:
        for record in as_records(outputs) * 2:
            Writer(sink, repeats=True).write_records([record])
        for what in EXPORTS:
            assert sorted(map(str, exported(sink, what))) == sorted(
                map(str, exported(database, what))
            )
        assert queries.latest_unbilled(sink, "elm-street").revision == 1
        assert find_community(sink, None).first_s == at(20)


def test_a_file_is_noted_once():
    with writing(OUT) as database:
        for digests, names in (("212", ["b.csv", "a.csv", "copy.csv"]), ("10", ["a.csv", "c.csv"])):
            Writer(database).note_files(Receipt(community="c", files=list(digests), names=names))
        assert queries.known_files(database) == ["2", "1", "0"]


def test_it_verifies_with_a_final_months_fees_in_an_adjustment(outputs):
    result = wattpool("verify", OUT)
    assert (result.status, result.err) == (0, "")


def faults_after(statement, *parameters):
    with closing(sqlite3.connect(OUT / "ledger.sqlite", isolation_level=None)) as database:
        assert database.execute(statement, parameters).rowcount
    result = wattpool("verify", OUT)
    assert (result.status, result.out) == (1, "")
    return result.err


def changed(table, field, value):
    return f"UPDATE {table} SET record = json_set(record, '$.{field}', {value})"


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        (
            changed("restatements", "reason", "'x'"),
            "restatements record elm-street/%3Dc/2026-03/1: reason is x",
        ),
        (changed("restatements", "fees_micros", 0), "the statements come to"),
        (changed("restatements", "bills", "'x'"), "a record in `restatements` is damaged"),
        (
            "DELETE FROM restatements WHERE member = 'b'",
            "record elm-street/b/2026-03/1: follows from",
        ),
        ("UPDATE restatements SET number = 2", "the row's key is"),
        (changed("unbilled", "more", 7), "unbilled record elm-street/0: more is 7"),
        ("DELETE FROM unbilled WHERE revision = 1", "unbilled record elm-street/1: follows from"),
        (
            "UPDATE formations SET optimal = 7",
            f"formation elm-street/{DAY}T19:00:00Z/0: optimal is 7",
        ),
        (
            "DELETE FROM formations WHERE revision = 1",
            f"formation elm-street/{DAY}T19:00:00Z/1: follows",
        ),
        (changed("rejected", "reason", "'x'"), "reason is not the one that its id stands for"),
        (changed("rejected", "meter", "'x'"), "meter is x, but the inputs give nobody"),
        (
            "UPDATE rejected SET code = 'off_grid'",
            "the rejection of readings.csv:14: the row's key",
        ),
        ("DELETE FROM rejected", "the rejection of readings.csv:14: follows from the inputs"),
        ("UPDATE communities SET timezone = 'UTC'", "community elm-street: timezone is UTC"),
        ("UPDATE communities SET currency = 'CHF'", "community elm-street: currency is CHF"),
        ("UPDATE communities SET last_s = 0", "community elm-street: last_s is 0"),
        ("UPDATE names SET name = 'Bert'", "the name of elm-street/a: name is Bert"),
        ("UPDATE files SET name = 'x'", "the list of files"),
        ("DELETE FROM files WHERE number = 2", "the list of files"),
        ("DELETE FROM state WHERE key = 'books'", "the state of settlement, 'books': follows from"),
        (
            "INSERT INTO state VALUES ('dispatch', 'x', 0, '')",
            "the state of dispatch, 'x': is in the",
        ),
        ("UPDATE state SET crc32 = 0 WHERE key = 'setup'", "'setup': does not match its checksum"),
        (
            "UPDATE bills SET solo_micros = 1 WHERE coalition = 0",
            "nor a reversal with nothing in it",
        ),
        ("DELETE FROM bills WHERE coalition = 0", "transfers do not add up to zero"),
    ],
)
def test_each_alteration_is_named(outputs, statement, named):
    assert named in faults_after(statement)


@pytest.mark.parametrize(
    ("key", "alter", "part"),
    [
        ("books", lambda v: encode(decode(v).model_copy(update={"carried": {}})), "carried"),
        ("progress", lambda v: encode(decode(v).model_copy(update={"announced": ""})), "announced"),
        ("formed/493052", lambda v: pack(b"7" + unpack(v)), "its content"),
    ],
)
def test_state_that_was_altered_with_its_checksum(outputs, key, alter, part):
    with reading(OUT) as database:
        value = alter(
            database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()[0]
        )
    update = "UPDATE state SET value = ?, crc32 = ? WHERE key = ?"
    fault = faults_after(update, value, zlib.crc32(value), key)
    assert f"{key!r}: differs from what the inputs give, in {part}\n" in fault
