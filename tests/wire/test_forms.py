"""The forms that Kafka Connect and schema registries write mean what the plain form means."""

import itertools
import json

import pytest
from hypothesis import HealthCheck, given, settings

import wattpool
from settlement.model.formats import FORMATS
from settlement.model.outputs import Rejected
from streams.wire.batches import parse_batch
from streams.wire.parsing import parse
from tests.kafka.test_worker import configure
from tests.wire.test_parsing import JSON, READING, ROW

MS = 1_772_359_200_000  # 2026-03-01T10:00:00Z
FRAME = b"\0\0\0\0\x07"
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


def dumps(value):
    return json.dumps(value).encode()


def envelope(payload, **fields):
    parts = [{"field": name} | schema for name, schema in fields.items()]
    return {"schema": {"type": "struct", "fields": parts}, "payload": payload}


def parsed(value, key=None, topic="readings", version=3):
    value = dumps(value) if isinstance(value, dict) else value
    return parse(topic, value, "t/0:7", key, FORMATS[version])


FORMS = {
    "envelope": envelope(READING),
    "line": {"schema": {"type": "string"}, "payload": json.dumps(READING)},
    "framed": FRAME + dumps(READING),
    "milliseconds": READING | {"start": MS},
    "microseconds": envelope(
        READING | {"start": 1000 * MS}, start={"name": "io.debezium.time.MicroTimestamp"}
    ),
    "decimal": envelope(READING | {"import_wh": "Yag="}, import_wh=DECIMAL),  # 0x61A8 is 25,000
    "nulls": READING | dict.fromkeys(("quality", "type", "fractions_mwh", "schema_version")),
    "extra": READING | {"rssi": -71, "extra_fields": "ignore"},
    "keyed": ROW,
}
KEYS = [b"elm", b'"elm"', FRAME + b'"elm"', dumps(envelope({"community": "elm"}))]
KEYS.append(dumps({"schema": {"type": "string"}, "payload": "elm"}))


@pytest.mark.parametrize("form", FORMS)
def test_a_form_is_the_plain_reading_now_and_stays_rejected_in_earlier_formats(form):
    for key, version in itertools.product(KEYS, (1, 2)):
        assert parsed(FORMS[form], key) == parsed(READING)
        [rejected] = parsed(FORMS[form], key, version=version)
        assert isinstance(rejected, Rejected)
        assert [rejected] == parsed(FORMS[form], None, version=version)


def test_an_earlier_format_knows_no_later_kind_of_message():
    remove = {"community": "elm", "type": "remove", "confirm": "elm"}
    assert not isinstance(parsed(remove, topic="control")[0], Rejected)
    assert "remove" not in parsed(remove, topic="control", version=2)[0].rejections[0].reason


def test_logical_types_in_the_rows_of_a_batch():
    rows = {"items": {"fields": [{"field": "price"} | DECIMAL]}}
    prices = [{"start": MS, "end": MS + 3_600_000, "price": p} for p in ("/w==", "Hg==", 0.5)]
    message = envelope({"type": "prices", "series": "spot", "prices": prices}, prices=rows)
    assert [p.price for p in parsed(message, b"elm", "control")[0].prices] == [-0.01, 0.3, 0.5]


UNUSABLE = {
    "tombstone": (None, "a tombstone deletes nothing"),
    "avro": (FRAME + b"\x06elm\xf4\x03", "Avro"),
    "seconds": (ROW | {"start": MS // 1000}, "start: "),
    "no decimal": (envelope(ROW | {"import_wh": "?"}, import_wh=DECIMAL), "import_wh: is no "),
    "part of a Wh": (envelope(ROW | {"import_wh": "Yak="}, import_wh=DECIMAL), "import_wh: "),
    "unasked extra": (ROW | {"rssi": -71}, "rssi: "),
    "too large": (b" " * 1_000_001, "the limit is"),
}


@pytest.mark.parametrize("name", UNUSABLE)
def test_a_rejection_names_the_community_of_its_key(name):
    value, reason = UNUSABLE[name]
    for key in KEYS:
        [record] = parsed(value, key)[0].rejections
        assert record.community == "elm" and reason in record.reason


def test_ignoring_extra_fields_does_not_ignore_the_community_of_a_row():
    rows = [READING | {"rssi": 1}, READING | {"community": "oak"}]
    rejected, batch = parsed({"readings": rows, "extra_fields": "ignore"}, b"elm")
    assert rejected.rejections[0].reason.startswith("readings[2].community")
    assert len(batch.readings) == 1


@pytest.mark.parametrize("key", [None, b"elm", b"a", b"elm/gateway", b"\xff", b"oak", b'"oak"'])
def test_the_community_in_the_value_counts_whatever_the_key(key):
    batch = {"community": "elm", "readings": [ROW] * 100}
    found = [*parsed(READING, key), *parsed(batch, key), parse_batch(dumps(batch), ("t/0", 0), key)]
    assert [(one.community, isinstance(one, Rejected)) for one in found] == [("elm", False)] * 3


def test_a_stream_takes_the_forms():
    for form in FORMS.values():
        stream = wattpool.Stream(configure("elm", "a")["config"])
        records = stream.send("readings", form) + stream.send("readings", {"type": "flush"})
        bills = [(r["consumed_wh"], r["currency"]) for topic, r in records if topic == "billing"]
        assert bills == [(250, "EUR")]


@settings(deadline=None, suppress_health_check=[HealthCheck.too_slow], derandomize=True)
@given(JSON, JSON)
def test_no_envelope_or_key_makes_the_parser_raise(one, other):
    schemas = one, {"fields": one}, {"fields": [{"field": "start"} | DECIMAL | {"parameters": one}]}
    for schema, payload in itertools.product(schemas, (other, {"start": other, "readings": other})):
        message = {"schema": schema, "payload": payload}
        assert parsed(message, dumps(message)) and parsed(message, b"elm")
