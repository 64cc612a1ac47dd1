"""The same messages give the same bills, whenever a worker gets to them."""

import asyncio
import json

import pytest
from aiokafka import AIOKafkaProducer

from tests.cli.driver import CONFIG, in_empty_folder, write  # noqa: F401
from tests.kafka.operating import command, kwh_each, publish, terms, totals


def two_prices(community):
    first, second = (kwh_each(community, range(24 * day, 24 * day + 24)) for day in (0, 1))
    return terms(community, 0.3), first, terms(community, 0.5), second


def as_csv(hours):
    rows = (f"{row['meter']},{row['start']},1000,0\n" for row in kwh_each("", hours)["readings"])
    return "meter,start,import_wh,export_wh\n" + "".join(rows)


class Latin1(str):
    def encode(self, *_):
        return super().encode("latin-1")


async def send_with_odd_header(kafka, message, codec):
    from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

    settings = kafka.connection.for_aiokafka()
    async with AIOKafkaProducer(**settings) as producer:
        batch = producer.create_batch()
        batch._builder = _DefaultRecordBatchBuilderPy(2, codec, 0, -1, -1, -1, 10**6)
        value = json.dumps(message).encode() + b" " * 2000
        batch.append(key=None, value=value, timestamp=None, headers=[(Latin1("Zähler"), b"1")])
        place = kafka.topics.place("readings", kafka.topics.home(message["community"]))
        await (await producer.send_batch(batch, place.topic, partition=place.partition))


def test_terms_change_where_they_were_published_and_an_old_replay_reverts_nothing(installation):
    kafka = installation
    kafka.create_topics(2)
    publish(kafka, *two_prices("late"), terms("odd"))
    for hour, codec in enumerate((0, 1)):
        asyncio.run(send_with_odd_header(kafka, kwh_each("odd", [hour]), codec))
    worker = kafka.start_worker().wait_until_running(partitions=8)
    publish(kafka, *two_prices("live"))
    bills = kafka.wait_for_records("billing", 4 * 48 + 4)
    assert totals(bills) == {"late": 38.4, "live": 38.4, "odd": 1.2}
    assert kafka.command("tail", "readings").stdout.count('"odd"') == 2

    old = write("old.toml", CONFIG), write("march.csv", as_csv(range(24, 27)))
    assert command(kafka, "replay", *old).status == 0
    live = terms("elm-street", 0.2, "abc")
    live["config"]["timezone"] = "Europe/Vienna"
    publish(kafka, live)
    write("march.csv", as_csv(range(24, 28)))
    assert "later terms have replaced these" in command(kafka, "replay", *old).err
    publish(kafka, kwh_each("elm-street", [28], "abc"))
    bills = kafka.wait_for_records("billing", len(bills) + 2 * 4 + 3)
    assert "c" in {bill["member"] for bill in bills} and kafka.records("rejected") == []

    assert command(kafka, "replay", *old, "--revert").err == ""
    publish(kafka, kwh_each("elm-street", [29], "abc"))
    codes = [record["code"] for record in kafka.wait_for_records("rejected", 2)]
    assert codes == ["not_applied", "unknown_meter"]  # in the hours billed, and after them
    kafka.wait_until_idle()
    assert "follow from the stored inputs" in command(kafka, "verify", f"kafka:{kafka.prefix}").out
    assert worker.stop() == 0


@pytest.mark.parametrize("topic", ["readings", "intake.state"])
def test_a_topic_whose_policy_would_lose_records_is_refused(installation, topic):
    installation.create_topics(1)
    installation.set_topics([topic], cleanup_policy="compact,delete")
    assert f"{topic} has cleanup.policy=compact,delete" in command(installation, "topics").refusal
