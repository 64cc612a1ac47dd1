"""Long work is done in turns, from the state alone."""

from contextlib import closing

import pytest

from settlement.model.inputs import Readings
from settlement.model.outputs import Rejected
from settlement.model.records import OUTPUT_TOPICS
from settlement.pipeline import STAGES
from streams.kafka.worker import parking
from streams.wire.events import messages_for
from tests.kafka.deliveries import Embedded, assert_same_records, out_of_order
from tests.kafka.in_memory import Partition
from tests.kafka.test_worker import billed, configure, expected, readings


@pytest.fixture
def partition(monkeypatch):
    monkeypatch.setattr(parking, "BILLS_PER_PART", 100)
    with closing(Partition()) as fresh:
        yield fresh


def consume(partition, events):
    for event in events:
        for topic, value in messages_for(event):
            partition.consume(topic, value)


def test_inputs_wait_in_order_behind_a_delivery_and_outlive_a_kill_at_every_turn(
    partition, tmp_path
):
    embedded = Embedded()
    for delivery in out_of_order(tmp_path):
        consume(partition, embedded.deliver(*delivery))
    partition.consume("readings", {"community": "elm", "readings": []})
    partition.consume("control", {"community": "elm", "type": "receipt", "files": ["f"]})
    assert not partition.records and partition.checkpoints["intake"].parked == 10
    while partition.turn():
        partition.restart()
    assert not partition.records["invoices"]
    for topic in OUTPUT_TOPICS.keys() - {"invoices", "postings", "schedules"}:
        assert_same_records(topic, partition.records[topic], embedded.records[topic])
    for copy in partition.copies.values():
        assert copy.get("elm", "parked") is copy.get("elm", "parked/0") is None


def test_another_community_is_billed_between_the_parts(partition, tmp_path):
    consume(partition, Embedded().deliver(*out_of_order(tmp_path)[0]))
    while not partition.records["billing"]:
        partition.turn()
    partition.consume("control", configure("oak"))
    for reading in readings("oak"):
        partition.consume("readings", reading)
    assert billed(partition.records["billing"], "oak") == expected()
    assert 0 < len(billed(partition.records["billing"], "elm")) <= 100
    partition.finish()
    assert len(billed(partition.records["billing"], "elm")) == 2 * 6 * 24


def test_a_flush_on_control_keeps_its_delivery_and_its_wish_to_restate(partition, tmp_path):
    embedded, (first, *_, last) = Embedded(), out_of_order(tmp_path)
    for delivery in (first, last):
        *events, flush = embedded.deliver(*delivery)
        consume(partition, events)
        [(_, value)] = messages_for(flush)
        partition.send("control", value)
    for topic in ("billing", "restatements"):
        assert_same_records(topic, partition.records[topic], embedded.records[topic])


def test_half_a_delivery_changes_nothing(partition, tmp_path):
    first, second, *_ = out_of_order(tmp_path)
    *broken_off, _ = Embedded().deliver(*second)
    assert any(isinstance(event, Readings) for event in broken_off)
    consume(partition, [event.model_copy(update={"delivery": "killed"}) for event in broken_off])
    embedded = Embedded()
    consume(partition, embedded.deliver(*first))
    partition.finish()
    assert_same_records("billing", partition.records["billing"], embedded.records["billing"])


def test_the_state_that_a_transaction_writes_fills_it_but_counts_once_for_a_key(partition):
    transaction = partition.transaction("intake")
    for _ in range(9):
        transaction.write("elm", "same", bytes(1_000_000))
    assert not transaction.full
    for number in range(7):
        transaction.write("elm", str(number), bytes(1_000_000))
    assert transaction.full


def test_a_record_that_no_broker_would_take_sets_only_its_community_aside(partition, monkeypatch):
    def verbose(event, store, formation=STAGES["formation"]):
        yield from formation(event, store)
        if event.community == "elm":
            yield Rejected.one("elm", "invalid", "long", "x" * 2_000_000)

    monkeypatch.setitem(STAGES, "formation", verbose)
    for community in ("elm", "oak"):
        partition.send("control", configure(community))
        for reading in readings(community):
            partition.send("readings", reading)
    assert "too large for the topic rejected" in partition.checkpoints["formation"].causes["elm"]
    assert [billed(partition.records["billing"], c) for c in ("elm", "oak")] == [[], expected()]
    monkeypatch.undo()
    partition.restart()
    partition.send("control", {"community": "elm", "type": "resume"})
    assert billed(partition.records["billing"], "elm") == expected()
