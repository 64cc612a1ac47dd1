"""What a worker makes of the messages that other people's producers send."""

import asyncio
import json
from contextlib import closing
from datetime import UTC, datetime, timedelta

from aiokafka import AIOKafkaProducer
from kafka import KafkaProducer

from harness.processes import PATIENCE_S, wait_for
from streams.kafka.client.topics import STAGE_INPUTS

HOURS = 4
FIRST = datetime(2026, 3, 1, tzinfo=UTC)


def configure(community, members="ab", **sections):
    config = {
        "id": community,
        "timezone": "UTC",
        "currency": "EUR",
        "interval_minutes": 60,
        "tariff": {"import_price": 0.3, "export_price": 0.1},
        "members": [{"id": member} for member in members],
    }
    return {"community": community, "type": "configure", "config": config | sections}


def row(meter, hour):
    start = (FIRST + timedelta(hours=hour)).isoformat()
    return {"meter": meter, "start": start, "import_wh": 1000 + hour, "export_wh": 0}


def readings(community, hours=range(HOURS)):
    return [{"community": community} | row(meter, hour) for hour in hours for meter in "ab"]


def billed(records, community):
    return [
        (r["member"], r["grid_import_wh"], r["amount_micros"], r["quality"])
        for r in sorted(records, key=lambda r: (r["window_start"], r["member"]))
        if r["community"] == community
    ]


def expected(hours=HOURS):
    return [(m, 1000 + h, (1000 + h) * 300, "actual") for h in range(hours) for m in "ab"]


async def send_compressed(installation, partition, values):
    for codec, value in zip(("gzip", "snappy", "lz4", "zstd") * 2, values, strict=True):
        settings = installation.connection.for_aiokafka()
        async with AIOKafkaProducer(**settings, compression_type=codec) as producer:
            # A batch that compression does not shrink is sent uncompressed.
            padded = json.dumps(value).encode() + b" " * 2000
            await producer.send_and_wait(
                installation.topics.name("readings"), padded, None, partition
            )


async def send_and_abort(installation, partition, value):
    settings = installation.connection.for_aiokafka()
    async with AIOKafkaProducer(**settings, transactional_id=installation.prefix) as producer:
        await producer.begin_transaction()
        name = installation.topics.name("readings")
        await producer.send_and_wait(name, json.dumps(value).encode(), partition=partition)
        await producer.abort_transaction()


def test_junk_and_strays_cost_no_community_its_bills(installation):
    topics = installation.create_topics(2)
    send = installation.send
    home, away = topics.home("elm"), 1 - topics.home("elm")

    [control_junk] = send("control", home, b"{")
    send("control", away, configure("elm"))
    junk = send("readings", away, b"\xff", None, {"community": "elm"}, key=b"elm")
    [stranger] = send("readings", away, {"community": "elm"} | row("nobody", 0))
    asyncio.run(send_and_abort(installation, away, readings("elm")[0] | {"import_wh": 9}))
    send("readings", away, *readings("elm"), key=b"some meter")
    [huge] = send("readings", home, b" " * 1_000_001)
    [half_bad] = send("readings", home, {"community": "elm", "readings": [{"meter": "a"}]})

    send("control", 0, configure("oak"))
    asyncio.run(send_compressed(installation, topics.home("oak"), readings("oak")))
    send("control", 1, {"community": "oak", "type": "flush"})

    worker = installation.start_worker()
    bills = installation.wait_for_records("billing", 4 * HOURS)
    assert billed(bills, "elm") == billed(bills, "oak") == expected()
    statements = installation.wait_for_records("statements", 2)
    assert [s["hours"] for s in statements if s["community"] == "oak"] == [HOURS, HOURS]

    codes = ["not_json"] * 3 + ["invalid", "unknown_meter", "too_large", "invalid"]
    sources = [control_junk, *junk, stranger, huge, half_bad]
    rejected = installation.wait_for_records("rejected", len(codes))
    assert sorted((r["source"], r["code"]) for r in rejected) == sorted(
        zip(sources, codes, strict=True)
    )

    shown = installation.command("tail", "readings")
    assert shown.returncode == 0, shown.stderr
    assert '"meter": "nobody"' in shown.stdout and '"type":"tick"' not in shown.stdout
    worker.wait_for_metric(4 * HOURS, "wattpool_records_total", topic="billing")
    worker.wait_for_metric(3, "wattpool_rejected_total", code="not_json")
    assert worker.metric("wattpool_partitions", stage="intake") == 2
    # Between its configuration and its forwarded readings, it may rightly be named as waiting.
    wait_for(lambda: "elm" not in worker.metrics_text(), "metrics that name nobody", [worker])
    assert worker.stop() == 0
    assert "Traceback" not in worker.log


def test_the_clock_closes_the_hours_of_silent_meters(installation):
    installation.create_topics(1)
    hour = (datetime.now(UTC) - FIRST) // timedelta(hours=1) - 3
    terms = {"close_by_clock": True, "grace_minutes": 0}
    installation.send("control", 0, configure("ash", intake=terms))
    last_heard = [sent | {"import_wh": 500} for sent in readings("ash", [hour])]
    installation.send("readings", 0, *last_heard)
    installation.start_worker()
    bills = billed(installation.wait_for_records("billing", 6), "ash")
    qualities = ("actual", "estimated", "estimated")
    assert bills[:6] == [(m, 500, 150_000, quality) for quality in qualities for m in "ab"]


def test_a_reading_sent_again_after_a_failed_commit_or_a_restart_is_billed_once(installation):
    installation.create_topics(1)
    installation.send("control", 0, configure("elm"))
    installation.send("readings", 0, *readings("elm", [0]))
    first = installation.start_worker(session_timeout=3)
    installation.wait_for_records("billing", 2)

    async def fence(shard):
        settings = installation.connection.for_aiokafka()
        async with AIOKafkaProducer(**settings, transactional_id=f"{installation.prefix}.{shard}"):
            pass

    for stage in ("intake", "settlement"):
        asyncio.run(fence(f"{stage}-0"))
    installation.send("readings", 0, *readings("elm", [1]))
    wait_for(lambda: first.metric("wattpool_reopened_total", stage="intake"), "a failure", [first])
    installation.send("readings", 0, *readings("elm", [1]))
    installation.wait_for_records("billing", 4)
    assert first.metric("wattpool_reopened_total", stage="settlement") >= 1

    first.kill()
    installation.state_dir = installation.folder / "empty"
    installation.send("readings", 0, *readings("elm"))  # the first two hours are repeats
    installation.start_worker()
    assert billed(installation.wait_for_records("billing", 2 * HOURS), "elm") == expected()


def test_single_readings_are_billed_as_they_come_and_a_correction_is_a_revision(installation):
    installation.create_topics(2)
    worker = installation.start_worker().wait_until_running(partitions=8)
    reading = (
        '{"community": "elm-street", "meter": "%s", "start": "2026-03-01T10:00:00Z", '
        '"import_wh": %d, "export_wh": %d}'
    )

    def publish(topic, text):
        """With no key, partition, header or schema version."""
        with closing(KafkaProducer(bootstrap_servers=installation.connection.servers)) as producer:
            producer.send(installation.topics.name(topic), text.encode()).get(PATIENCE_S)

    def amounts(count):
        bills = installation.wait_for_records("billing", count)
        return [(b["member"], b["revision"], b["amount_micros"]) for b in bills]

    publish("control", json.dumps(configure("elm-street", ["home-01", "home-02"])))
    publish("readings", reading % ("home-01", 250, 0))
    publish("readings", reading % ("home-02", 0, 100))
    # Alone they would owe 75,000 and −10,000. Sharing 100 Wh saves 20,000, half for each.
    assert amounts(2) == [("home-01", 0, 65_000), ("home-02", 0, -20_000)]
    aborted = json.loads(reading % ("home-01", 999, 0))
    for partition in range(2):
        asyncio.run(send_and_abort(installation, partition, aborted))
    publish("readings", reading % ("home-01", 50, 0))
    assert amounts(4)[2:] == [("home-01", 1, 10_000), ("home-02", 1, -15_000)]

    worker.wait_for_metric(4, "wattpool_records_total", stage="settlement", topic="billing")
    for stage in STAGE_INPUTS:
        assert worker.metric("wattpool_messages_total", stage=stage) >= 3
        assert worker.metric("wattpool_commit_seconds_count", stage=stage) >= 2
        assert worker.metric("wattpool_compute_seconds_count", stage=stage) >= 2
    assert worker.metric("wattpool_rejected_total") == 0
