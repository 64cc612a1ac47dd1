"""The first release's own workers fill the topics, and this release carries on."""

import subprocess
import sys
from contextlib import closing

import pytest

from harness.installation import Installation
from harness.processes import ROOT
from streams.kafka.client.topics import Topics
from tests.kafka.operating import command, kwh_each, publish, terms, totals
from tests.kafka.reference import assert_same

FIRST_RELEASE = "c6235ae"


@pytest.mark.soak
def test_its_state_carries_on_with_no_step_and_its_bills_verify_and_rebuild(installation, tmp_path):
    kafka, old = installation, tmp_path / "old"
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    old.mkdir()
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=old, check=True)
    start = (
        f"import sys; sys.path.insert(0, {str(old)!r}); from streams.cli.main import main; main()"
    )
    worker = kafka.start_worker(launcher=[sys.executable, "-c", start]).wait_until_running(16)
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


def assert_a_rebuild_gives(kafka, name, bills):
    (folder := kafka.folder / name).mkdir()
    with closing(Installation(kafka.connection.bootstrap, f"{name}-{kafka.prefix}", folder)) as new:
        assert command(kafka, "rebuild", new.prefix, "--partitions=1").status == 0
        new.create_topics(1)
        new.start_worker()
        assert_same(new.wait_for_records("billing", len(bills)), bills)
        assert new.wait_for_records("statements", 2)[0]["amount_micros"] == 300_000
