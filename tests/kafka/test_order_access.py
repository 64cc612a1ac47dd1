"""A community that takes orders only on `control`, and messages whose key names the community."""

import json
import time
from contextlib import closing

import pytest

from settlement.model.clock import utc_text
from streams.kafka.client.admin import partition_counts
from streams.kafka.client.inputs import OrderRecord
from streams.kafka.client.log import open_log
from streams.kafka.tools.history import InputHistory
from tests.cli.driver import CONFIG, in_empty_folder, write  # noqa: F401
from tests.kafka.in_memory import Partition
from tests.kafka.operating import command, kwh_each, terms, totals
from tests.kafka.test_order import as_csv

ELM = {"community": "elm"}
ORDERS = [
    {"type": "flush"},
    {"type": "flush", "restate": True},
    {"type": "flush", "delivery": "mine", "restate": True},
    {"type": "restate"},
    {"type": "invoice", "period": "2026-03", "date": "2026-04-02"},
    {"type": "tick", "at": "2199-01-01T00:00:00Z"},
    kwh_each("elm", range(3, 60)) | {"delivery": "mine"},
]


def locked(community, **more):
    message = terms(community)
    message["config"]["intake"] = {"orders_only_on_control": True}
    return message | more


@pytest.fixture
def partition():
    with closing(Partition()) as fresh:
        fresh.send("control", terms("elm"))
        fresh.send("readings", kwh_each("elm", range(3)))
        yield fresh


def refused(partition):
    return [r["source"] for r in partition.records["rejected"] if r["code"] == "not_allowed"]


@pytest.mark.parametrize("more", [{}, {"effective_from": "2030-01-01"}])
def test_orders_on_readings_are_refused_at_once_and_change_nothing(partition, more):
    partition.send("control", locked("elm", **more))
    before = {topic: list(records) for topic, records in partition.records.items()}
    sources = [partition.send("readings", ELM | order) for order in ORDERS]
    partition.send("readings", ELM | {"type": "tick", "at": utc_text(int(time.time()))})
    assert [r["source"] for r in partition.records["rejected"]] == refused(partition) == sources
    assert {t: r for t, r in partition.records.items() if t != "rejected"} == before

    partition.send("control", ELM | {"type": "flush"})
    assert partition.records["statements"] and refused(partition) == sources


def test_without_the_setting_none_is_refused(partition):
    partition.send("control", locked("elm"))
    partition.send("control", terms("elm"))
    for order in ORDERS:
        partition.send("readings", ELM | order)
    assert partition.records["statements"] and refused(partition) == []


def test_a_delivery_is_opened_on_control_alone_and_for_one_flush(partition):
    partition.send("control", locked("elm"))
    named, flush = ELM | {"delivery": "d"}, {"type": "flush"}
    row = kwh_each("elm", [9])["readings"][0] | {"issued_at": "2026-01-01T00:00:00Z"}
    partition.send("forecasts", named | {"forecasts": [row]})
    early = partition.send("readings", named | flush)
    partition.send("control", named | {"type": "prices", "series": "none", "prices": []})
    partition.send("readings", named | kwh_each("elm", range(3, 5)))
    partition.send("readings", named | flush)
    again = partition.send("readings", named | flush)
    assert refused(partition) == [early, again]
    assert totals(partition.records["billing"]) == {"elm": 3.0}


def test_replay_verify_and_rebuild_on_a_broker(installation):
    kafka, name = installation, "elm-street"
    kafka.create_topics(2)
    home, worker = kafka.topics.home(name), kafka.start_worker()
    config = write("locked.toml", f"{CONFIG}[intake]\norders_only_on_control = true\n")
    assert command(kafka, "replay", config, write("1.csv", as_csv(range(24, 27)))).status == 0
    later = locked(name)
    later["config"]["timezone"] = "Europe/Vienna"
    later["config"]["intake"]["max_ahead_days"] = 50
    kafka.send("control", home, later)
    second = command(kafka, "replay", config, write("2.csv", as_csv(range(27, 29))))
    assert "later terms have replaced these" in second.err
    kafka.wait_for_records("billing", 10)

    keyed = {"schema": None, "payload": {"readings": kwh_each(name, [29])["readings"]}}
    kafka.send("readings", 1 - home, b"\0\0\0\0\1" + json.dumps(keyed).encode(), key=name.encode())
    kafka.send("readings", 1 - home, {"type": "restate"}, None, key=name.encode())
    kafka.send("readings", home, {"meter": "a"}, key=b"oak")
    rejected = kafka.wait_for_records("rejected", 3)
    expected = {(name, "not_allowed"), (name, "not_json"), ("oak", "invalid")}
    assert {(r["community"], r["code"]) for r in rejected} == expected
    bills = kafka.wait_for_records("billing", 12)
    kafka.wait_until_idle()
    assert command(kafka, "verify", f"kafka:{kafka.prefix}").status == 0
    assert worker.stop() == 0

    new = f"{kafka.prefix}-new"
    assert command(kafka, "rebuild", new).status == 0
    with closing(type(kafka)(kafka.connection.bootstrap, new, kafka.folder)) as rebuilt:
        rebuilt.create_topics(2)
        rebuilt.start_worker()
        assert rebuilt.wait_for_records("billing", 12) == bills
        assert {r["id"] for r in rebuilt.wait_for_records("rejected", 3)} == {
            r["id"] for r in rejected
        }


def test_what_format_2_rejected_is_reread_as_rejected(installation):
    kafka = installation
    home = kafka.create_topics(2).home("elm")
    enveloped = {"schema": None, "payload": kwh_each("elm", [0])}
    for partition in (home, 1 - home):
        kafka.send("readings", partition, enveloped, enveloped, key=b"elm")
        upgrade = {f"readings/{partition}": 1}
        orders = (OrderRecord(partitions=2, before=b, rules=r) for b, r in (({}, 2), (upgrade, 3)))
        kafka.send("order", partition, *(order.encode() for order in orders))
    with open_log(kafka.connection) as log:
        history = InputHistory(log, kafka.prefix, partition_counts(kafka.connection, kafka.prefix))
        found = sorted((type(e).__name__, e.community) for e in history.events())
    assert found == [("Readings", "elm")] * 2 + [("Rejected", "")] * 2
