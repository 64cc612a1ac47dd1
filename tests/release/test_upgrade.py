"""What format 1 stored is migrated by the first write, and can be restated."""

import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing

import pytest

from settlement.intake.restating.work import last_filed
from settlement.model import codec
from settlement.pipeline import STAGES, process
from streams.inputs.delivery import open_delivery
from streams.ledger import database, postgres, queries
from streams.ledger.communities import find_community
from streams.ledger.exports import EXPORTS
from streams.ledger.postings import faults_of_attachments
from streams.ledger.upgrade import recovered_inputs, without_superseded
from streams.ledger.writer import Writer
from tests.cli.driver import CONFIG, HEADER, export, in_empty_folder, rows, wattpool  # noqa: F401
from tests.ledger.restated import as_records, restated_ledger
from tests.release.stored import publish, run
from tests.release.test_stored import FIRST, ledger_of, restored, unpacked
from tests.services import local_postgres

WITH_NOBODY = '{ id = "b" },\n    { id = "nobody" },'


@pytest.fixture
def inputs(tmp_path):
    folder = shutil.copytree(FIRST, tmp_path / "inputs")
    text = (folder / "community.toml").read_text(encoding="utf-8")
    for name, edit in (
        ("dearer", ("fee = 0.01", "fee = 0.02")),
        ("more", ('{ id = "b" },', WITH_NOBODY)),
    ):
        (folder / f"{name}.toml").write_text(text.replace(*edit), encoding="utf-8")
    return folder


@pytest.fixture
def old(tmp_path):
    return ledger_of(FIRST, tmp_path / "old")


def amounts(bills):
    """Of the latest revisions, which come last."""
    latest = {(b["member"], b["window_start"]): b for b in bills if b["community"] == "stored"}
    return {key: int(b["amount_micros"]) for key, b in latest.items() if b["method"] != "reversed"}


def fresh(inputs, config, *names):
    files = [inputs / name for name in (config, *names)]
    assert wattpool("run", *files, "--prices", inputs / "prices.csv", "--out", "fresh").status == 0
    return amounts(export("billing", "fresh"))


def verifies(folder):
    result = wattpool("verify", folder)
    assert (result.status, result.err) == (0, "")


def format_of(folder):
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as ledger:
        return ledger.execute("PRAGMA user_version").fetchone()[0]


def test_reading_changes_nothing(old):
    (old / "ledger.sqlite").chmod(0o444)
    with database.reading(old) as ledger:
        assert queries.known_files(ledger) == queries.restatement_records(ledger) == []
        assert queries.latest_unbilled(ledger, "stored") is None
        # first.csv lacks b at 19:30 on 30 March.
        assert queries.estimated_spans(ledger, "stored") == [("b", 1774897200, 1774900800)]
    verifies(old)
    assert (old / "ledger.sqlite").read_bytes() == unpacked(FIRST, "ledger.sqlite")


def test_the_migration_is_part_of_the_first_transaction(old):
    with pytest.raises(KeyError), database.writing(old):
        raise KeyError
    assert format_of(old) == 1
    with database.writing(old):
        pass
    assert format_of(old) == database.FORMAT_VERSION
    verifies(old)


def test_a_users_view_under_a_name_that_the_migration_needs(inputs, old):
    with closing(sqlite3.connect(old / "ledger.sqlite")) as ledger:
        ledger.execute("CREATE VIEW Files AS SELECT 1")
    verifies(old)
    with pytest.raises(database.LedgerError, match="needs the name 'files'"), database.writing(old):
        pass


def test_altered_state_of_format_1_is_noticed(old):
    with database.writing(old) as ledger:
        store = database.StageStore(ledger, "settlement")
        books = codec.decode(store.get("books")).model_copy(update={"carried": {"a": (1, 0)}})
        store.put("books", b"\1" + codec.encode(books)[1:])
    assert "'books': differs from what the inputs give, in carried" in wattpool("verify", old).err


def test_a_late_file_restates_the_ledger(inputs, old):
    run(inputs, "second.csv", old)
    assert amounts(export("billing", old)) == fresh(
        inputs, "community.toml", "first.csv", "second.csv"
    )
    assert "restatement" in wattpool("verify", old).out


@pytest.mark.parametrize("config", ["dearer.toml", "more.toml"])
def test_other_terms_restate_the_ledger(inputs, old, config):
    """With `more.toml`, a reading is billed that format 1 rejected, and that is not given again."""
    lines = (inputs / "first.csv").read_text(encoding="utf-8").splitlines(keepends=True)
    (inputs / "one.csv").write_text("".join(lines[:2]), encoding="utf-8")
    before = amounts(export("billing", old))
    run(inputs, "one.csv", old, "--restate", config=config)
    assert before != amounts(export("billing", old)) == fresh(inputs, config, "first.csv")
    verifies(old)


def test_restating_with_nothing_changed_issues_no_bill(inputs, old):
    before = export("billing", old), export("statements", old)
    run(inputs, "first.csv", old, "--restate")
    assert (export("billing", old), export("statements", old)) == before
    verifies(old)


@pytest.mark.parametrize(
    ("config", "names", "restate"),
    [
        ("community.toml", ["first.csv", "second.csv"], False),
        ("dearer.toml", ["first.csv"], True),
        ("community.toml", ["first.csv"], True),
    ],
    ids=["late file", "other terms", "nothing changed"],
)
def test_state_topics_are_restated(inputs, config, names, restate):
    stored = json.loads(unpacked(FIRST, "kafka.json"))
    with restored(stored) as partition:
        publish(inputs, names[-1], partition, [config], restate=restate)
    issued = partition.records["billing"]
    assert amounts(stored["records_before"]["billing"] + issued) == fresh(inputs, config, *names)
    assert bool(issued) == ((config, names) != ("community.toml", ["first.csv"]))


def test_a_ledger_in_postgresql(old):
    with local_postgres() as server, database.reading(old) as source:
        address = server.address("postgres")
        with postgres.writing(address) as ledger:
            for table in ("communities", "members", "methods", "bills", "statements"):
                found = source.execute(f"SELECT * FROM {table}").fetchall()
                marks = ",".join("?" * len(found[0]))
                ledger.executemany(f"INSERT INTO {table} VALUES ({marks})", found)
            for table in ("members", "methods"):
                ledger.execute(f"ALTER TABLE {table} ALTER number RESTART WITH 100")
            ledger.execute("DROP TABLE files, restatements, unbilled, links, setpoints")
            ledger.execute("DROP TABLE invoices, drawn, payments, payment_runs, followed")
            ledger.execute("DROP TABLE schedules, stability")
            ledger.execute("DROP TABLE postings, attachments, bank_lines")
            ledger.execute("DROP INDEX estimated_bills")
            ledger.execute("UPDATE format SET version = 1")
        with postgres.reading(address) as ledger:
            assert (
                queries.known_files(ledger) == queries.restatement_records(ledger, "stored") == []
            )
            assert queries.latest_unbilled(ledger, "stored") is None
            assert not list(faults_of_attachments(ledger))
            assert [list(EXPORTS[what][1](ledger, None)) for what in ("invoices", "journal")] == [
                [],
                [],
            ]
            assert queries.estimated_spans(ledger, "stored") == [("b", 1774897200, 1774900800)]
            assert len(list(queries.coalition_seats(ledger))) == 3 * 31
        assert server.value("postgres", "TABLE wattpool.format") == 1

        with postgres.writing(address) as ledger:
            Writer(ledger, repeats=True).write_records(as_records(restated_ledger()))
        assert server.value("postgres", "TABLE wattpool.format") == database.FORMAT_VERSION
        with postgres.reading(address) as ledger, database.reading(old.parent / "out") as same:
            for _, records in EXPORTS.values():
                assert list(records(ledger, "elm-street")) == list(records(same, "elm-street"))
            assert (
                find_community(ledger, "elm-street").first_s == find_community(same, None).first_s
            )

        server.run("postgres", "UPDATE wattpool.format SET version = 4")
        for opened in (postgres.reading, postgres.writing):
            with pytest.raises(database.LedgerError, match="it has format 4"), opened(address):
                pass


def events_of(tmp_path, name, text, *, live):
    (tmp_path / "community.toml").write_text(CONFIG)
    (tmp_path / name).write_text(HEADER + text)
    with open_delivery(tmp_path / "community.toml", [tmp_path / name], [], []) as delivery:
        return list(delivery.live_events() if live else delivery.events("new"))


def settle(ledger, events, version=2):
    """Counts the outputs by topic."""
    stores, topics = {stage: database.StageStore(ledger, stage) for stage in STAGES}, Counter()
    for event in events:
        packed = bytes([version]) + codec.encode(event)[1:]
        ledger.execute("INSERT INTO inputs (event) VALUES (?)", (packed,))
        topics.update(output.topic for output in process(codec.decode(packed), stores))
    return topics


JUNE = rows([10, 11])


@pytest.fixture
def corrected(tmp_path):
    """Under format 1, fix.csv has corrected a's last hour of june.csv."""
    with database.scratch() as ledger:
        for name, text in (("june.csv", JUNE), ("fix.csv", "a,2026-03-02T11:00Z,4,0\n")):
            configure, readings, flush = events_of(tmp_path, name, text, live=True)
            off_grid = readings.model_copy(update={"start_s": readings.start_s + 1})
            settle(ledger, [configure, readings, off_grid, flush], version=1)
        yield ledger


def loads(blocks):
    return sorted((r["meter"], r["start"][11:13], r["load_wh"]) for b in blocks for r in b.items())


def test_only_each_cells_last_usable_value_is_recovered_and_only_once(corrected, tmp_path):
    recovered = list(recovered_inputs(corrected, "new"))
    assert loads(recovered) == [
        ("a", "10", 3000),
        ("a", "11", 4000),
        ("b", "10", 500),
        ("b", "11", 500),
    ]
    configure, *own = events_of(tmp_path, "july.csv", rows([12]), live=False)
    topics = settle(corrected, [configure, *recovered, *own])
    assert topics["billing"] and not (topics["restatements"] or topics["rejected"])
    assert last_filed(database.StageStore(corrected, "intake")).conflicts == []
    assert list(recovered_inputs(corrected, "newer")) == []


def test_an_old_file_that_is_given_again_loses_the_rows_that_were_corrected(corrected, tmp_path):
    def left(name, text):
        readings = events_of(tmp_path, name, text, live=False)[1]
        return loads([without_superseded(corrected, readings)])

    settle(corrected, events_of(tmp_path, "since.csv", "b,2026-03-02T10:00Z,1,2\n", live=False))
    assert left("june.csv", JUNE) == [("a", "10", 3000), ("b", "11", 500)]
    assert len(left("other.csv", JUNE)) == 4
    assert left("june.csv", "a,2026-03-02T11:00Z,5,0\n") == [("a", "11", 5000)]
