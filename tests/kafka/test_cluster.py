"""Three brokers. `WATTPOOL_SOAK_SEEDS=5,6 pytest -s -m soak FILE` tries other seeds.

`WATTPOOL_SOAK_FAULTS=4` ends each seed after that many faults, and then does not insist that
topics have expired, or that a month was restated and invoiced.
"""

import os
import signal
import threading
import time
import uuid
from contextlib import closing

import pytest
from kafka.admin import OffsetSpec

from harness.installation import Installation, local_cluster
from harness.processes import wait_for
from settlement.model.messages import ReadingBatch
from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.client.admin import create_topics
from streams.ledger.places import open_to_read
from streams.ledger.postings import postings_after
from streams.ledger.queries import billing_records
from tests.kafka.conftest import CAN_RUN_BROKER, unavailable
from tests.kafka.faults import Publisher, assert_exactly_once
from tests.kafka.operating import all_in_sync, command, kwh_each, offsets, publish, terms
from tests.kafka.reference import assert_same
from tests.kafka.soak import Soak
from tests.kafka.traffic import settled_in_one_process
from tests.services import local_postgres

pytestmark = pytest.mark.soak
SEEDS = os.environ.get("WATTPOOL_SOAK_SEEDS", "1,2,3,4").split(",")
FAULTS = int(os.environ.get("WATTPOOL_SOAK_FAULTS", 0)) or None
HUNG_S, WATCHED_S = 50, 20  # hung for longer than the group waits for a heartbeat


@pytest.fixture
def cluster(tmp_path):
    if not CAN_RUN_BROKER:
        unavailable("a cluster needs Java 17 and Maven")
    with local_cluster(tmp_path) as started:
        yield started


@pytest.fixture
def kafka(cluster, tmp_path):
    with closing(Installation(cluster.bootstrap, f"test-{uuid.uuid4().hex[:8]}", tmp_path)) as new:
        yield new


def copies(result):
    assert result.status == 0, result
    return {line.split("\t")[2] for line in result.out.splitlines()}


def test_replicas_are_set_checked_and_reported(kafka):
    safe = {"3 replicas, 2 in sync to write"}
    kafka.start_worker().wait_until_assigned()
    assert copies(command(kafka, "topics")) == safe
    create_topics(kafka.connection, "thin", 1, replication=1)
    assert copies(command(kafka, "topics", prefix="thin")) == {"1 replica, 1 in sync to write"}
    assert "the cluster has 3" in command(kafka, "topics", "--replication=4", prefix="thin").refusal
    assert copies(command(kafka, "topics", "--replication=3", prefix="thin")) == safe


def test_billing_and_tail_outlast_each_broker_hanging_and_a_worker_still_stops(kafka, cluster):
    """With the default session timeout. The stalls are printed, since tests here time nothing."""
    kafka.create_topics(3)
    worker = kafka.start_worker(session_timeout=30).wait_until_running(partitions=12)
    names = {kafka.topics.home(name): name for name in "abcdefghijklmnop"}.values()
    publish(kafka, *map(terms, names))
    tail = kafka.start_command("tail", "billing", "--follow")
    with closing(Publisher(kafka)) as publisher:
        for hour in range(4):
            since, broker = time.monotonic(), cluster.brokers[hour - 1]
            if hour:
                broker.signal(signal.SIGSTOP)
            publisher.publish([ReadingBatch(**kwh_each(name, [hour])) for name in names])
            bills = 6 * (hour + 1)
            wait_for(
                lambda n=bills: tail.log.count('"amount_micros"') == n, "bills", [worker, tail]
            )
            print(f"{'a hung broker' if hour else 'no fault'}: {time.monotonic() - since:.1f} s")
            broker.signal(signal.SIGCONT)
            wait_for(lambda: all_in_sync(kafka), "the replicas")
    for broker in cluster.brokers:
        broker.signal(signal.SIGSTOP)
    assert worker.stop() == 0


def test_workers_keep_their_partitions_while_the_coordinator_hangs_and_is_restarted(kafka, cluster):
    """With the default session timeout, and readings all the while. It prints the longest stall."""
    kafka.create_topics(2)
    workers = [kafka.start_worker(session_timeout=30, state_dir=kafka.folder / n) for n in "12"]
    for worker in workers:
        worker.wait_until_running(partitions=4)
    names = {kafka.topics.home(name): name for name in "abcdefghijklmnop"}.values()
    publish(kafka, *map(terms, names))
    tail, stalls = kafka.start_command("tail", "billing", "--follow"), []

    def bill_an_hour():
        since, bills = time.monotonic(), 4 * (len(stalls) + 1)
        publisher.publish([ReadingBatch(**kwh_each(name, [len(stalls)])) for name in names])
        wait_for(lambda: tail.log.count('"amount_micros"') == bills, "bills", [*workers, tail])
        stalls.append(time.monotonic() - since)

    def bill_for(seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            bill_an_hour()
            time.sleep(1)

    def restart():
        broker.kill()
        broker.launch()

    with closing(Publisher(kafka)) as publisher:
        bill_an_hour()
        with kafka.admin() as admin:
            [offsets_topic] = admin.describe_topics(["__consumer_offsets"])
        broker = cluster.brokers[offsets_topic["partitions"][0]["leader_id"] - 1]
        assignments = [worker.log.count("assigned ") for worker in workers]
        broker.signal(signal.SIGSTOP)
        (restarting := threading.Timer(HUNG_S, restart)).start()
        try:
            bill_for(HUNG_S + WATCHED_S)
        finally:
            restarting.join()
    print(f"the coordinator hung and restarted: {max(stalls[1:]):.1f} s")
    assert len(kafka.records("billing")) == 4 * len(stalls)
    assert [worker.log.count("assigned ") for worker in workers] == assignments
    wait_for(lambda: all_in_sync(kafka), "the replicas", cluster.brokers)


@pytest.mark.parametrize("seed", [int(seed) for seed in SEEDS])
def test_fifty_faults_leave_the_records_of_one_process(kafka, cluster, seed):
    with local_postgres() as postgres:
        ledger = postgres.address("postgres")
        with closing(Soak(kafka, cluster, ledger, seed)) as soak:
            soak.run(FAULTS)
        expected = settled_in_one_process(soak.sent)
        soak.wait_for_the_end(expected)
        kafka.wait_until_idle()
        found = {topic: kafka.records(topic) for topic in OUTPUT_TOPICS}
        print(f"seed {seed}: the longest stall was", *max(soak.stalls))
        print({topic: len(records) for topic, records in found.items()})
        assert expected["postings"]
        if not FAULTS:
            assert expected["restatements"] and expected["invoices"]
            assert any(offsets(kafka, "dispatch.log", OffsetSpec.EARLIEST)), "nothing has expired"
        assert_exactly_once(found, expected)

        assert command(kafka, "sink", ledger, "--once").status == 0
        with open_to_read(ledger) as database:
            assert_same(list(billing_records(database)), expected["billing"])
            names = {posting["community"] for posting in expected["postings"]}
            posted = [posting for name in names for posting in postings_after(database, name, 0)]
            assert_same([each.model_dump(mode="json") for each in posted], expected["postings"])
        verified = command(kafka, "verify", ledger)
        assert verified.status == 0 and "yet to get" not in verified.out, verified
