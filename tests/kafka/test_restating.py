"""Deliveries out of order on a real broker, with a kill and a neighbour in mid-restatement."""

import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest
from kafka import KafkaAdminClient

from harness.processes import wait_for
from settlement.model.records import OUTPUT_TOPICS
from streams.errors import InputError
from streams.kafka.client.admin import existing_topics
from streams.kafka.tools.sink import run_sink
from streams.ledger.database import reading, writing
from streams.ledger.queries import billing_records, latest_unbilled, restatement_records
from tests.billing.test_operator import OPERATOR, report
from tests.cli.driver import wattpool
from tests.kafka.deliveries import Embedded, assert_same_records, out_of_order
from tests.kafka.reference import assert_same
from tests.kafka.test_worker import billed, configure, expected, readings, row
from tests.kafka.trapped_worker import set_trap, sprung_file

NEW_TOPICS = ("restatements", "unbilled")
UNUSED = ("invoices", "postings", "schedules")


def test_deliveries_out_of_order_give_the_embedded_records(installation, tmp_path):
    kafka, embedded, trap = installation, Embedded(), tmp_path / "trap"
    topics, ledger = kafka.create_topics(1), tmp_path / "ledger"
    flags = ["--bootstrap", kafka.connection.bootstrap, "--prefix", kafka.prefix]
    *deliveries, last = out_of_order(tmp_path)

    def replay(config, files, restate):
        embedded.deliver(config, files, restate)
        result = wattpool("replay", config, *files, *["--restate"] * restate, *flags)
        assert result.status == 0, result.err
        return result.out

    def start_worker():
        # Small parts make a few days a long restatement.
        launcher = [sys.executable, "-m", "tests.kafka.trapped_worker", str(trap), "in-small-parts"]
        return kafka.start_worker(launcher=launcher, session_timeout=2)

    # As the last release left them: a ledger and a cluster without the new topics.
    run_sink(kafka.connection, topics, str(ledger), follow=False)
    names = [topics.name(topic) for topic in NEW_TOPICS]
    with writing(ledger) as database:
        database.execute("DELETE FROM positions WHERE topic IN (?, ?)", names)
        database.execute("DELETE FROM followed")
    with closing(KafkaAdminClient(**kafka.connection.for_kafka_python())) as admin:
        admin.delete_topics(names)
        wait_for(lambda: not set(names) & set(admin.list_topics()), "the topics to go")
    assert existing_topics(kafka.connection, kafka.prefix) == topics  # as the bridge asks
    with pytest.raises(InputError, match="upgrade them first"):
        existing_topics(kafka.connection, kafka.prefix, upgraded=True)
    first = start_worker().wait_until_assigned()

    for delivery in deliveries:
        assert "Left out" not in replay(*delivery)
    kafka.wait_until_idle()
    set_trap(trap, "intake", "all sent", signal.SIGKILL, parked=True)
    assert "0 readings" in (said := replay(*last)) and "Left out 2 files published before" in said
    wait_for(lambda: sprung_file(trap, first.pid).exists() and not first.alive, "the kill")
    set_trap(trap, "settlement", "committed", signal.SIGSTOP, parked=True)
    second = start_worker()  # no message tells it to go on

    # It stands still with some bills revised, while a neighbour's readings arrive.
    wait_for(sprung_file(trap, second.pid).exists, "a part of the restatement", [second])
    kafka.send("control", 0, configure("oak"))
    kafka.send("readings", 0, *readings("oak"))
    second.signal(signal.SIGCONT)
    kafka.wait_until_idle()
    bills = kafka.records("billing")
    assert billed(bills, "oak") == expected() and bills[-1]["community"] == "elm"

    # A late live reading leaves the battery as it ran, until someone asks.
    late = {"community": "elm"} | row("a", 24 * 93)
    kafka.send("readings", 0, late)
    embedded.read(late)
    kafka.send("control", 0, {"community": "elm", "type": "restate", "reason": "asked by a"})
    embedded.restate(reason="asked by a")
    restated = kafka.wait_for_records("restatements", len(embedded.records["restatements"]))
    assert restated[-1]["reason"] == "asked by a" and restated[-1]["number"] == 4
    kafka.wait_until_idle()

    found = {topic: kafka.records(topic) for topic in OUTPUT_TOPICS if topic not in UNUSED}
    for topic, records in found.items():
        ours = [record for record in records if record["community"] == "elm"]
        assert_same_records(topic, ours, embedded.records[topic])
    run_sink(kafka.connection, topics, str(ledger), follow=False)
    with reading(ledger) as database:
        assert_same(list(billing_records(database)), found["billing"])
        kept = [r.model_dump(mode="json") for r in restatement_records(database, "elm")]
        assert_same(kept, found["restatements"])
        assert latest_unbilled(database, "elm").model_dump(mode="json") == found["unbilled"][-1]
        assert database.execute("SELECT count(*) FROM positions").fetchone() == (
            len(OUTPUT_TOPICS) + 2,
        )
    assert "Traceback" not in second.log


def test_an_operators_figures_give_the_embedded_records(installation, tmp_path):
    kafka, embedded = installation, Embedded()
    kafka.create_topics(1)
    flags = ["--bootstrap", kafka.connection.bootstrap, "--prefix", kafka.prefix]
    config = tmp_path / "c.toml"
    config.write_text(OPERATOR + '[[members]]\nid = "flat"\n[[members]]\nid = "pv"\n')
    kafka.start_worker()
    for name, received in (("first.csv", 1.0004), ("corrected.csv", 1.9)):
        path = Path(report(tmp_path / name, "2026-06-30", 48, received))
        embedded.deliver(config, [path], False)
        assert wattpool("replay", config, path, *flags).status == 0
    kafka.wait_for_records("statements", len(embedded.records["statements"]))
    for topic in ("billing", "statements", "restatements"):
        assert_same_records(topic, kafka.records(topic), embedded.records[topic])
    assert kafka.records("statements")[-1]["due_micros"] == 13_440_000
