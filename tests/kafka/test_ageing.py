"""Retention, compaction and backups on a real broker."""

import asyncio
import shutil
import struct
import uuid
from contextlib import closing

import pytest
from aiokafka import AIOKafkaProducer

from harness.installation import Installation, local_broker
from harness.processes import wait_for
from streams.kafka.client import batches
from streams.kafka.client.connection import close_producer
from streams.kafka.client.log import open_log
from streams.kafka.client.reader import open_reader
from streams.kafka.client.topics import STAGE_INPUTS, state_topic
from tests.kafka.operating import (
    COMPACTED_AT_ONCE,
    command,
    create_by_hand,
    delete,
    expire,
    kwh_each,
    publish,
    refusal_of_a_worker,
    terms,
    totals,
)

STATES = [state_topic(stage) for stage in STAGE_INPUTS]
HANDOFFS = ("intake.log", "formation.log", "dispatch.log")


@pytest.fixture
def kafka(own_broker, tmp_path):
    prefix = f"test-{uuid.uuid4().hex[:8]}"
    with closing(Installation(own_broker.bootstrap, prefix, tmp_path)) as fresh:
        fresh.create_topics(1)
        yield fresh


def billed_by_a_worker(kafka, bills, *messages, **options):
    publish(kafka, *messages)
    worker = kafka.start_worker(**options)
    found = kafka.wait_for_records("billing", bills)
    kafka.wait_until_idle()
    assert worker.stop() == 0
    return found


async def fence_in_mid_transaction(kafka):
    """Kafka keeps the marker of that abort for its epoch's sake, and compaction empties it."""
    settings = kafka.connection.for_aiokafka() | {"transactional_id": f"{kafka.prefix}.old"}
    await (producer := AIOKafkaProducer(**settings)).start()
    await producer.begin_transaction()
    await producer.send_and_wait(kafka.topics.name("intake.state"), b"", b"aborted", 0)
    async with AIOKafkaProducer(**settings):
        await close_producer(producer)


def test_an_old_copy_brings_back_nothing_that_compaction_has_forgotten(kafka, monkeypatch):
    """The old copy has a delivery that waits for its flush, under keys that are then deleted."""
    kafka.set_topics(STATES, **COMPACTED_AT_ONCE)
    flush = {"community": "elm", "type": "flush", "delivery": "d"}
    waiting = kwh_each("elm", range(4)) | {"delivery": "d"}
    billed_by_a_worker(kafka, 2, terms("elm"), waiting, terms("oak"), kwh_each("oak", [0]))
    expire(kafka, *HANDOFFS)
    asyncio.run(fence_in_mid_transaction(kafka))
    other = kafka.start_worker(state_dir=kafka.folder / "other")
    publish(kafka, flush)
    kafka.wait_for_records("billing", 10)

    place, hours, empty = kafka.topics.place("intake.state", 0), iter(range(1, 10**4)), []

    class Watched(struct.Struct):
        def unpack_from(self, *arguments):
            head = super().unpack_from(*arguments)
            empty.append(head[2] & batches._CONTROL and not head[-1])
            return head

    def forgotten():
        publish(kafka, kwh_each("oak", [next(hours)]))  # the last segment is never compacted
        with open_log(kafka.connection) as log:
            return not any(b"pending/" in m.key for m in log.all_of(place)) and any(empty)

    monkeypatch.setattr(batches, "_HEAD", Watched(batches._HEAD.format))
    wait_for(forgotten, "compaction, and a marker that it has emptied", [other])
    kafka.wait_until_idle()
    assert other.stop() == 0
    count = len(kafka.records("billing"))
    bills = billed_by_a_worker(kafka, count + 2, flush, kwh_each("elm", [4]))
    assert totals(bills)["elm"] == 3.0 and len({bill["id"] for bill in bills}) == len(bills)
    assert kafka.records("rejected") == []


@pytest.mark.soak
def test_what_the_manual_says_of_retention(kafka):
    ledger = kafka.folder / "ledger"
    billed_by_a_worker(kafka, 4, terms("elm"), kwh_each("elm", range(2)))
    assert command(kafka, "sink", ledger, "--once").status == 0

    expire(kafka, *HANDOFFS, "billing", "coalitions", "setpoints", "order")
    billed_by_a_worker(kafka, 2, kwh_each("elm", [2]))
    assert command(kafka, "sink", ledger, "--once").status == 0
    assert command(kafka, "verify", ledger).out.startswith("6 billing records")
    assert "has lost records" in command(kafka, "sink", kafka.folder / "new", "--once").refusal

    expire(kafka, "readings", "forecasts", "control")
    assert totals(billed_by_a_worker(kafka, 4, kwh_each("elm", [3]))) == {"elm": 1.2}
    for arguments in (("verify", ledger), ("rebuild", f"new-{kafka.prefix}")):
        assert "has expired" in command(kafka, *arguments).refusal

    publish(kafka, kwh_each("elm", [4]))
    expire(kafka, "readings")
    assert "readings/0 does not continue" in refusal_of_a_worker(kafka)


@pytest.mark.soak
def test_a_handoff_that_expired_unread_stops_its_stage(kafka):
    billed_by_a_worker(kafka, 2, terms("elm"), kwh_each("elm", [0]))
    worker = kafka.start_worker("intake", "formation", "dispatch")
    publish(kafka, kwh_each("elm", [1]))
    kafka.wait_for_records("coalitions", 3)
    worker.wait_for_metric(0, "wattpool_lag_messages", stage="dispatch")
    assert worker.stop() == 0
    expire(kafka, "dispatch.log")
    publish(kafka, kwh_each("elm", [2]))
    assert "dispatch.log/0 does not continue" in refusal_of_a_worker(kafka)


@pytest.mark.soak
def test_a_deleted_topic_is_noticed_by_the_worker_and_the_sink(kafka):
    ledger = kafka.folder / "ledger"
    publish(kafka, terms("elm"), kwh_each("elm", [0]))
    worker = kafka.start_worker()
    kafka.wait_for_records("billing", 2)
    assert command(kafka, "sink", ledger, "--once").status == 0
    delete(kafka, "billing")
    assert worker.wait() == 2 and "billing has been deleted" in worker.log

    billed_by_a_worker(kafka.create_topics(1) and kafka, 8, kwh_each("elm", range(1, 5)))
    assert (
        "billing/0 is not what the ledger read" in command(kafka, "sink", ledger, "--once").refusal
    )

    delete(kafka, "forecasts")
    create_by_hand(kafka, "forecasts")
    assert "forecasts has been deleted and made again" in refusal_of_a_worker(kafka)


@pytest.mark.soak
def test_a_cluster_restored_from_its_backup_bills_as_if_the_rest_had_never_been(tmp_path):
    data, backup, ledger = (tmp_path / name for name in ("data", "backup", "ledger"))
    with (
        local_broker(tmp_path) as broker,
        closing(Installation(broker.bootstrap, "restored", tmp_path)) as kafka,
    ):
        kafka.create_topics(1)
        billed_by_a_worker(kafka, 2, terms("elm"), kwh_each("elm", [0]))
        broker.stop()
        shutil.copytree(data, backup)
        broker.start()
        billed_by_a_worker(kafka, 4, terms("elm", 0.9), kwh_each("elm", [1]))
        assert command(kafka, "sink", ledger, "--once").status == 0
        broker.stop()
        shutil.rmtree(data)
        backup.rename(data)
        broker.start()
        # Another worker takes the topics past where the first one's copy stands.
        hours = [kwh_each("elm", [hour]) for hour in range(1, 9)]
        billed_by_a_worker(kafka, 18, *hours, state_dir=tmp_path / "other")
        assert totals(billed_by_a_worker(kafka, 20, kwh_each("elm", [9]))) == {"elm": 6.0}
        assert "restored" in command(kafka, "sink", ledger, "--once").refusal


def test_an_offset_past_the_end_is_not_reached(kafka):
    async def reached():
        async with open_reader(kafka.connection) as reader:
            return [await reader.reaches(kafka.topics.place("readings", 0), at) for at in (1, 2)]

    publish(kafka, kwh_each("elm", [0]))
    assert asyncio.run(reached()) == [True, False]
