"""An earlier release's own workers fill the topics, and this release carries on."""

import subprocess
import sys
from contextlib import closing

import pytest

from harness.installation import Installation
from harness.processes import ROOT
from streams.kafka.client.topics import Topics
from tests.kafka.operating import command, kwh_each, publish, terms, totals
from tests.kafka.reference import assert_same
from tests.kafka.test_worker import FIRST, configure

FIRST_RELEASE, SECOND_RELEASE = "c6235ae", "d575cf9"


def worker_of(release, kafka, folder):
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    folder.mkdir()
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    start = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import streams.cli.main as m; m.main()"
    )
    return kafka.start_worker(launcher=[sys.executable, "-c", start]).wait_until_running(16)


@pytest.mark.soak
def test_its_state_carries_on_with_no_step_and_its_bills_verify_and_rebuild(installation, tmp_path):
    kafka = installation
    worker = worker_of(FIRST_RELEASE, kafka, tmp_path / "old")
    kafka.topics = Topics(kafka.prefix, 4)
    publish(kafka, terms("elm"), terms("oak"), kwh_each("elm", range(24)), kwh_each("oak", [0]))
    kafka.wait_for_records("billing", 50)
    publish(kafka, terms("elm", 0.5), kwh_each("elm", range(24, 30)))
    kafka.send("control", 0, {"community": "oak", "type": "flush"})
    kafka.wait_for_records("statements", 2)
    kafka.wait_for_records("billing", 62)
    assert worker.stop() == 0
    assert_a_rebuild_gives(kafka, "before", kafka.records("billing"))

    publish(kafka, kwh_each("elm", range(30, 36)))
    worker = kafka.start_worker().wait_until_running(16)
    publish(kafka, kwh_each("elm", range(36, 48)), terms("elm", 0.1), kwh_each("elm", [48]))
    bills = kafka.wait_for_records("billing", 100)
    assert totals(bills) == {"elm": 38.6, "oak": 0.6}
    kafka.wait_until_idle()
    assert worker.stop() == 0
    verified = command(kafka, "verify", f"kafka:{kafka.prefix}")
    assert verified.out.startswith("100 billing records and 2 statements"), verified

    assert_a_rebuild_gives(kafka, "after", bills)


@pytest.mark.soak
def test_a_document_of_2062_from_format_2_verifies_rebuilds_and_is_cancelled(
    installation, tmp_path
):
    kafka, month = installation, f"{FIRST:%Y-%m}"
    worker = worker_of(SECOND_RELEASE, kafka, tmp_path / "old")
    kafka.topics = Topics(kafka.prefix, 4)

    def order(date, **what):
        publish(kafka, {"community": "elm", "type": "invoice", "date": date, **what})

    publish(
        kafka, configure("elm", "a", billing={"monthly_fee": 3}), kwh_each("elm", range(800), "a")
    )
    order("2062-07-02", period=month)
    kafka.wait_for_records("invoices", 1)
    assert worker.stop() == 0
    kafka.start_worker().wait_until_running(16)
    order("2062-07-02", cancel="2062-000001")
    order("2026-07-02", cancel="2062-000001")
    order("2026-07-02", period=month)
    documents = kafka.wait_for_records("invoices", 3)
    assert [d["number"] for d in documents] == ["2062-000001", "2026-000001", "2026-000002"]
    kafka.wait_until_idle()
    assert "sums of 3 documents are right" in command(kafka, "verify", f"kafka:{kafka.prefix}").out
    (folder := tmp_path / "new").mkdir()
    with closing(Installation(kafka.connection.bootstrap, f"new-{kafka.prefix}", folder)) as new:
        assert command(kafka, "rebuild", new.prefix, "--partitions=1").status == 0
        new.create_topics(1)
        new.start_worker()
        # Format 2 published its document without the fields that were added since.
        added = {"sequence": None, "estimated_hours": {}, "unbilled_hours": {}}
        added |= {"charges": [], "charged_micros": 0, "numbers_skipped": 0}
        added |= {"first_day": None, "last_day": None}
        assert new.wait_for_records("invoices", 3) == [documents[0] | added, *documents[1:]]


def assert_a_rebuild_gives(kafka, name, bills):
    (folder := kafka.folder / name).mkdir()
    with closing(Installation(kafka.connection.bootstrap, f"{name}-{kafka.prefix}", folder)) as new:
        assert command(kafka, "rebuild", new.prefix, "--partitions=1").status == 0
        new.create_topics(1)
        new.start_worker()
        with_currency = [{"currency": "EUR"} | bill for bill in bills]  # which was added since
        assert_same(new.wait_for_records("billing", len(bills)), with_currency)
        assert new.wait_for_records("statements", 2)[0]["amount_micros"] == 300_000
