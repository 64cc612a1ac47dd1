"""Lost state, added partitions and restored backups, and the ways back: `verify` and `rebuild`.

The tests share one deployment, and each leaves it worse than it found it.
"""

import json
import shutil
import sqlite3
import subprocess
import sys
import uuid
from contextlib import closing
from pathlib import Path

import pytest

from harness.installation import Installation
from harness.processes import Process, wait_for
from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.client.topics import Topics, topic_settings
from streams.kafka.tools.tail import read_topic
from tests.cli.driver import table, wattpool
from tests.kafka.faults import Publisher, assert_exactly_once
from tests.kafka.operating import (
    add_partitions,
    command,
    create_by_hand,
    delete,
    kwh_each,
    publish,
    refusal_of_a_worker,
    terms,
    totals,
)
from tests.kafka.traffic import rounds_of_messages, settled_in_one_process
from tests.services import local_postgres

HOUR = "2026-03-31T20:00"


@pytest.fixture(scope="module")
def kafka(bootstrap, tmp_path_factory):
    """After three communities' troubled day, with no worker running."""
    fresh = Installation(bootstrap, f"test-{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("old"))
    with closing(fresh):
        fresh.create_topics(2)
        worker = fresh.start_worker()
        with closing(Publisher(fresh)) as publisher:
            for messages in rounds_of_messages(0, 6):
                publisher.publish(messages)
        fresh.expected = settled_in_one_process(publisher.sent)
        for topic, records in fresh.expected.items():
            fresh.wait_for_records(topic, len(records))
        fresh.wait_until_idle()
        assert worker.stop() == 0
        fresh.ledger = fresh.folder / "ledger"
        assert command(fresh, "sink", fresh.ledger, "--once").status == 0
        yield fresh


@pytest.fixture(scope="module")
def postgres():
    with local_postgres() as server:
        yield server


def all_records(kafka):
    return {topic: kafka.records(topic) for topic in OUTPUT_TOPICS}


def beside(kafka, name, partitions):
    (folder := kafka.folder / name).mkdir()
    new = Installation(kafka.connection.bootstrap, f"{name}-{kafka.prefix}", folder)
    new.topics = Topics(new.prefix, partitions)
    return closing(new)


def balances_by_the_example(old, new):
    """Of a consumer that reads both prefixes, once it has seen the new one's last bill."""
    topics = [side.topics.name("billing") for side in (old, new)]
    script = [sys.executable, "examples/follow_bills.py", new.connection.bootstrap, *topics]
    new.commands.append(example := Process(script, new.folder / "example.log").start())
    bills = len(new.records("billing"))
    wait_for(lambda: example.log.count("\t") >= 3 * bills, "its balances", [example])
    rows = (line.split("\t") for line in example.log.splitlines() if "\t" in line)
    owed = {(community, member): int(micros) for community, member, _, micros in rows}
    return totals({"community": c, "adjustment_micros": micros} for (c, _), micros in owed.items())


def test_a_sinks_ledger_verifies_and_explains_the_whole_hour(kafka):
    bills = len(kafka.expected["billing"])
    assert command(kafka, "verify", kafka.ledger).out.startswith(f"{bills:,} billing records")
    assert command(kafka, "verify", kafka.ledger, "--community=oak").status == 0
    explained = wattpool("explain", kafka.ledger, "a", HOUR, "--community=elm").out
    assert "import price" in explained and "20:30" in explained


LAST = "(SELECT max(start_s) FROM bills)"
CHANGES = {
    "amount_micros is": f"UPDATE bills SET amount_micros = 1 WHERE start_s = {LAST}",
    "but is not in the ledger": f"DELETE FROM bills WHERE start_s = {LAST}",
    "is not in the ledger": f"DELETE FROM bills WHERE start_s = {LAST} - 36000",
    "does not follow": f"UPDATE bills SET revision = 9 WHERE start_s = {LAST} AND revision = 0",
    "hours is": "UPDATE statements SET record = json_set(record, '$.hours', 1)",
    "optimal is": "UPDATE formations SET optimal = 1 - optimal",
    "currency is": "UPDATE communities SET currency = 'USD'",
    "the rejection of": "UPDATE rejected SET code = 'too_late'",
    "not in the ledger": "DELETE FROM rejected WHERE number = 1",
}


@pytest.mark.parametrize("fault", CHANGES)
def test_verify_fails_on_a_changed_record(kafka, tmp_path, fault):
    shutil.copytree(kafka.ledger, changed := tmp_path / "ledger")
    with closing(sqlite3.connect(changed / "ledger.sqlite")) as database, database:
        assert database.execute(CHANGES[fault]).rowcount
    result = command(kafka, "verify", changed)
    assert result.status == 1 and fault in result.err, result


def test_a_sink_catches_up_when_its_backup_is_restored_under_it(kafka, postgres):
    address, count = postgres.address("postgres"), "SELECT count(*) FROM wattpool.bills"
    sink, before = kafka.start_command("sink", address), len(kafka.expected["billing"])

    def tool(name, *arguments):
        line = [postgres._programs / name, "-d", address, *arguments]
        for _ in range(5):  # PostgreSQL ends a deadlock by rolling back either side
            done = subprocess.run(line, capture_output=True, text=True, check=False)
            if "deadlock detected" not in done.stderr:
                break
        assert done.returncode == 0, done.stderr

    def has(bills):
        wait_for(lambda: postgres.value("postgres", count) == bills, f"{bills} bills", [sink])

    has(before)
    tool("pg_dump", "--schema=wattpool", "-Fc", "-f", backup := kafka.folder / "backup")
    worker = kafka.start_worker()
    publish(kafka, terms("fir"), kwh_each("fir", range(24)))
    has(before + 48)
    for day in (1, 2):  # with new records at once, and then with none
        tool("pg_restore", "--clean", "--single-transaction", backup)
        if day == 1:
            publish(kafka, kwh_each("fir", range(24, 48)))
        has(before + 96)
    kafka.wait_until_idle()
    assert (worker.stop(), sink.stop()) == (0, 0)
    assert command(kafka, "verify", address).out.endswith("every balance holds.\n")
    # Of two days: 96 bills, and the coalitions of 48 hours and the next.
    assert "yet to get 145 later records" in command(kafka, "verify", kafka.ledger).out
    assert "import price" in wattpool("explain", address, "a", HOUR, "--community=elm").out
    postgres.run("postgres", "UPDATE wattpool.bills SET alone_micros = 1 WHERE member_number = 1")
    assert command(kafka, "verify", address).status == 1


def test_a_worker_refuses_to_replace_lost_state(kafka):
    before = all_records(kafka)
    delete(kafka, "settlement.state")
    assert "settlement.state has been deleted" in refusal_of_a_worker(kafka)
    assert "`wattpool rebuild`" in command(kafka, "topics").refusal
    create_by_hand(kafka, "settlement.state", **topic_settings()["settlement.state"])
    assert "Starting afresh would issue everything again" in refusal_of_a_worker(kafka)
    assert all_records(kafka) == before


def test_a_worker_refuses_added_partitions(kafka):
    add_partitions(kafka, 3)
    assert "partitions have been added" in refusal_of_a_worker(kafka)


def test_a_rebuild_on_five_partitions_gives_the_same_records_and_keeps_the_ledger(kafka):
    before = all_records(kafka)
    with beside(kafka, "five", 5) as new:
        done = command(kafka, "rebuild", new.prefix, "--partitions=5", "--ledger", kafka.ledger)
        assert done.status == 0, done
        assert "has topics already" in command(kafka, "rebuild", new.prefix).refusal
        publish(new, kwh_each("fir", [48]))
        new.start_worker()
        new.wait_for_records("billing", len(before["billing"]) + 2)
        new.wait_until_idle()
        found = all_records(new)
        later = "2026-03-03T00:00:00Z"
        again = {t: [r for r in found[t] if r.get("window_start") != later] for t in found}
        again["coalitions"] = [r for r in found["coalitions"] if r in before["coalitions"]]
        assert_exactly_once(again, before)
        assert balances_by_the_example(kafka, new) == totals(found["billing"])
        assert command(new, "sink", kafka.ledger, "--once").status == 0
        exported = table(wattpool("export", kafka.ledger, "billing").out)
        assert sorted(b["id"] for b in exported) == sorted(b["id"] for b in found["billing"])
        assert command(new, "verify", kafka.ledger).status == 0
        assert "each prefix needs its own" in command(kafka, "sink", kafka.ledger, "--once").refusal
        kafka.successor = new.prefix


def test_a_community_is_erased_from_the_topics_and_the_ledger(kafka):
    def rebuild(community):
        arguments = "rebuild", new.prefix, f"--without={community}", "--ledger", kafka.ledger
        return command(kafka, *arguments, prefix=kafka.successor)

    with beside(kafka, "less", 5) as new:
        assert "has no community 'oka'" in rebuild("oka").refusal
        assert "has not finished" in command(new, "topics").refusal
        assert rebuild("oak").status == 0
        values = [
            v
            for t in topic_settings()
            for v in read_topic(new.connection, new.topics.name(t), follow=False)
        ]
    assert {json.loads(value)["community"] for value in values} == {"elm", "ash", "fir"}
    assert b"oak/" not in Path(kafka.ledger, "ledger.sqlite").read_bytes()
    assert {b["community"] for b in table(wattpool("export", kafka.ledger, "billing").out)} == {
        "elm",
        "ash",
        "fir",
    }
