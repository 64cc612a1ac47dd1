"""Files replayed into Kafka and settled by workers give the embedded run's very records."""

import json
from collections import Counter

import pytest

from harness.processes import wait_for
from streams.embedded.demo import write_demo
from streams.kafka.client.topics import STAGE_INPUTS
from tests.kafka.reference import Reference

HOMES, HOURS = 17, 8760


@pytest.fixture(scope="module")
def fontana(bootstrap, case, tmp_path_factory):
    source, folder = case("fontana"), tmp_path_factory.mktemp("stable")
    config = folder / "community.toml"
    terms = (source / "community.toml").read_text()
    config.write_text(f'{terms}\n[formation]\nmethod = "stable"\nmax_size = 3\n')
    reference = Reference.settle(config, source / "readings.csv", folder / "out")
    sizes = Counter((bill["window_start"], bill["coalition"]) for bill in reference.bills)
    assert len(reference.bills) == HOMES * HOURS
    assert max(sizes.values()) == 3
    assert sum(s["status"] == "final" for s in reference.statements) == HOMES * 12
    return reference


def replay(installation, reference, *options):
    result = installation.command("replay", reference.config, reference.readings, *options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.soak
def test_fontana_with_a_worker_for_each_stage_started_before_the_replay(installation, fontana):
    installation.create_topics(2)
    workers = {stage: installation.start_worker(stage) for stage in STAGE_INPUTS}
    for worker in workers.values():
        worker.wait_until_running(partitions=2)
    assert f"{HOMES * HOURS:,} readings" in replay(installation, fontana)
    fontana.assert_matched_by(installation)

    for stage, worker in workers.items():
        assert worker.metric("wattpool_partitions", stage=stage) == 2
        consumed = worker.metric("wattpool_messages_total")
        assert consumed == worker.metric("wattpool_messages_total", stage=stage) > 0


@pytest.mark.soak
def test_fontana_with_workers_started_after_the_replay_and_one_killed(installation, fontana):
    installation.create_topics(2)
    replay(installation, fontana)
    first = installation.start_worker().wait_until_assigned()
    wait_for(lambda: first.metric("wattpool_records_total", topic="billing"), "a bill", [first])
    first.kill()
    installation.start_worker()
    installation.start_worker()
    fontana.assert_matched_by(installation)


def test_lookahead_gives_the_embedded_runs_records(installation, case, tmp_path):
    config, readings = tmp_path / "community.toml", tmp_path / "readings.csv"
    terms = (case("fontana-tou") / "community.toml").read_text()
    config.write_text(f'{terms}\n[dispatch]\ncontroller = "lookahead"\n')
    rows = (case("fontana-tou") / "readings.csv").read_text().splitlines(keepends=True)
    readings.write_text("".join(rows[: 1 + HOMES * 24 * 10]))
    reference = Reference.settle(config, readings, tmp_path / "out")
    assert any(b["battery_wh"] > 0 < b["grid_import_wh"] for b in reference.bills)

    installation.create_topics(1)
    worker = installation.start_worker()
    replay(installation, reference, "--speed=400000")
    reference.assert_matched_by(installation)
    worker.wait_for_metric(23, "wattpool_unplanned_intervals_total")


def test_a_paced_replay_sends_interval_by_interval_and_changes_no_record(installation, tmp_path):
    config, month = write_demo(tmp_path / "demo")
    heading, *rows = month.read_text().splitlines()
    rows = [row for row in rows if ",2026-06-01T" in row]
    readings, forecasts = tmp_path / "day.csv", tmp_path / "forecasts.csv"
    readings.write_text("\n".join([heading, *rows]))
    foresight = [f"{row},2026-05-31T12:00:00Z" for row in rows]
    forecasts.write_text("\n".join([f"{heading},issued_at", *foresight]))
    reference = Reference.settle(config, readings, tmp_path / "out", [forecasts])
    assert reference.bills != Reference.settle(config, readings, tmp_path / "blind").bills

    installation.create_topics(1)
    installation.start_worker().wait_until_running(partitions=4)
    replay(installation, reference, "--speed=36000", f"--forecasts={forecasts}")
    hours = [bill["window_start"] for bill in reference.assert_matched_by(installation)]
    assert hours == sorted(hours) and len(set(hours)) == 24

    batches = installation.records("readings")
    [flush] = [m for m in installation.records("control") if m["type"] == "flush"]
    starts = sorted({row["start"] for batch in batches for row in batch["readings"]})
    assert [[row["start"] for row in batch["readings"]] for batch in batches] == [
        [start] * 12 for start in starts
    ]
    assert len(starts) == 96 and "delivery" not in flush
    shown = installation.command("tail", "billing").stdout.splitlines()
    assert list(map(json.loads, shown)) == installation.records("billing")
