"""A community that raises or is slow holds up nobody, loses nothing, and shows."""

import sys
from contextlib import closing

from harness.installation import Installation
from harness.processes import wait_for
from tests.kafka.operating import command, kwh_each, publish, terms, totals
from tests.kafka.reference import assert_same
from tests.kafka.test_worker import configure

# `wattpool`, with a bug in dispatch that strikes one community for as long as a file exists.
WITH_A_BUG = """
import os, sys
from settlement.pipeline import STAGES
from streams.cli.main import main
flag, dispatch = sys.argv.pop(1), STAGES["dispatch"]
def buggy(event, store):
    yield from dispatch(event, store)
    if event.community == "bad" and os.path.exists(flag):
        raise ZeroDivisionError("a bug")
STAGES["dispatch"] = buggy
main()
"""
MANY = [f"m{number}" for number in range(60)]
SEARCH = {"population": 10_000, "iterations": 10_000, "patience": 10_000}


def test_a_community_that_raises_is_set_aside_and_resumed_with_nothing_lost(installation, tmp_path):
    kafka, bug = installation, tmp_path / "bug"
    kafka.create_topics(1)
    publish(kafka, terms("bad"), terms("good"), kwh_each("bad", range(2)))
    launcher = [sys.executable, "-c", WITH_A_BUG, bug]
    worker = kafka.start_worker(launcher=launcher)
    kafka.wait_for_records("billing", 4)
    assert "is not set aside" in command(kafka, "resume", "bad").refusal
    bug.touch()
    publish(kafka, *(kwh_each(c, [hour]) for hour in range(2, 6) for c in ("bad", "good")))
    assert totals(kafka.wait_for_records("billing", 12)) == {"bad": 1.2, "good": 2.4}
    worker.wait_for_metric(1, "wattpool_set_aside_communities", stage="dispatch")
    assert "ZeroDivisionError" in worker.log and worker.stop() == 0
    assert (
        command(kafka, "resume").out
        == "bad\tdispatch\tan event raised ZeroDivisionError('a bug')\n"
    )

    worker = kafka.start_worker(launcher=launcher)
    assert command(kafka, "resume", "bad").status == 0  # too early
    wait_for(lambda: "set 'bad' aside" in worker.log, "the second failure", [worker])
    bug.unlink()
    publish(kafka, kwh_each("bad", [6]))
    kafka.wait_until_idle()
    assert len(kafka.records("billing")) == 12
    assert command(kafka, "resume", "bad").status == 0
    assert totals(kafka.wait_for_records("billing", 22)) == {"bad": 4.2, "good": 2.4}
    kafka.wait_until_idle()
    assert command(kafka, "resume").out == "No community is set aside.\n"
    assert command(kafka, "verify", f"kafka:{kafka.prefix}").status == 0


def test_a_slow_search_is_named_and_freed_while_its_neighbour_is_billed(installation, tmp_path):
    kafka, tmp_path = installation, tmp_path / "new"
    tmp_path.mkdir()
    kafka.create_topics(1)
    formation = {"method": "ga", "max_size": 3, "search": SEARCH}
    slow = configure("slow", MANY, formation=formation)
    day = kwh_each("slow", range(26), MANY)
    for row in day["readings"][::2]:
        row.update(import_wh=0, export_wh=1000)
    publish(kafka, slow, day, terms("good"))
    worker = kafka.start_worker(options=["--event-timeout=8"]).wait_until_running(partitions=4)

    def neighbours_bills(hour):
        publish(kafka, kwh_each("good", [hour]))
        wait_for(
            lambda: totals(kafka.records("billing")).get("good", 0) > 0.6 * hour + 0.1, "bills"
        )

    wait_for(lambda: "'slow' is slow" in worker.log, "its name", [worker])
    wait_for(lambda: command(kafka, "resume").out.startswith("slow\tformation\t"), "the list")
    neighbours_bills(0)
    assert worker.status_of("/readyz") == 200
    worker.wait_for_metric(1, "wattpool_set_aside_communities", stage="formation")
    assert "took more than 8 s" in command(kafka, "resume").out
    assert command(kafka, "resume", "slow").status == 0
    wait_for(lambda: "slow\tformation\tslow since" in command(kafka, "resume").out, "it again")
    neighbours_bills(1)

    search = {"population": 10, "iterations": 2}
    publish(kafka, configure("slow", MANY, formation=formation | {"search": search}))
    bills = kafka.wait_for_records("billing", 26 * len(MANY) + 4)
    kafka.wait_until_idle()
    assert command(kafka, "resume").out == "No community is set aside.\n"
    assert command(kafka, "verify", f"kafka:{kafka.prefix}").status == 0
    assert worker.stop() == 0 and "without waiting" not in worker.log

    with closing(Installation(kafka.connection.bootstrap, f"{kafka.prefix}-2", tmp_path)) as new:
        assert command(kafka, "rebuild", new.prefix).status == 0
        new.create_topics(1)
        new.start_worker()
        assert_same(new.wait_for_records("billing", len(bills)), bills)
