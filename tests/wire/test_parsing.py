import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from settlement.model.messages import FlushMessage, ReadingBatch, ReadingMessage
from settlement.model.outputs import Rejected
from streams.wire.parsing import parse

ROW = {"meter": "a", "start": "2026-03-01T10:00:00Z", "import_wh": 250, "export_wh": 0}
READING = {"community": "elm"} | ROW


def parsed(value, topic="readings"):
    return parse(topic, json.dumps(value).encode() if isinstance(value, dict) else value, "t/0:7")


def nested(depth):
    return json.loads('{"a":' * depth + "1" + "}" * depth)


def test_a_single_reading_a_batch_and_a_flush_are_told_apart():
    [single] = parsed(READING)
    [batch] = parsed({"community": "elm", "readings": [ROW, ROW], "more": True})
    [flush] = parsed({"community": "elm", "type": "flush"})
    assert isinstance(single, ReadingMessage) and single.import_wh == 250
    assert isinstance(batch, ReadingBatch) and len(batch.readings) == 2 and batch.more
    assert isinstance(flush, FlushMessage)


UNUSABLE = {
    "tombstone": (None, "not_json", None),
    "empty": (b"", "not_json", None),
    "text": (b"250 Wh", "not_json", None),
    "bad utf-8": (b'{"community": "\xff"}', "not_json", None),
    "half a surrogate": (b'{"community": "\\ud800"}', "not_json", None),
    "endless nesting": (b"[" * 100_000, "not_json", None),
    "a list": (b"[1]", "invalid", None),
    "no community": (ROW, "invalid", None),
    "community not text": (READING | {"community": 7}, "invalid", None),
    "unknown field": (READING | {"kwh": 1}, "invalid", "elm"),
    "long unknown field": (READING | {"k" * 900_000: 1}, "invalid", "elm"),
    "no time zone": (READING | {"start": "2026-03-01T10:00:00"}, "invalid", "elm"),
    "energy as text": (READING | {"import_wh": "250"}, "invalid", "elm"),
    "type not text": (READING | {"type": []}, "invalid", "elm"),
    "terms among readings": ({"community": "elm", "type": "configure"}, "invalid", "elm"),
    "newer": (READING | {"schema_version": 2}, "newer_schema", "elm"),
    "a megabyte": (READING | {"meter": "m" * 1_000_000}, "too_large", None),
    "too many rows": ({"community": "elm", "readings": [1] * 50_001}, "too_large", "elm"),
}


@pytest.mark.parametrize("name", UNUSABLE)
def test_an_unusable_message_becomes_one_small_rejection(name):
    value, code, community = UNUSABLE[name]
    [rejected] = parsed(value)
    [record] = rejected.records()
    assert (record["code"], record["community"], record["source"]) == (code, community, "t/0:7")
    assert len(json.dumps(record)) < 2000


def test_bad_rows_are_rejected_and_the_rest_of_their_batch_is_kept():
    rows = [ROW | {"start": "noon"}, ROW, nested(400), ROW | {"meter": "b"}]
    first, second, batch = parsed({"community": "elm", "readings": rows})
    assert first.rejections[0].reason.startswith("readings[1].start: ")
    assert second.rejections[0].reason.startswith("readings[3]")
    assert [reading.meter for reading in batch.readings] == ["a", "b"]


def test_a_deeply_nested_configuration_is_refused_before_anything_walks_it():
    config = {"changes": [{"tariff": nested(400)}]}
    [rejected] = parsed({"community": "elm", "type": "configure", "config": config}, "control")
    assert "levels deep" in rejected.rejections[0].reason


@pytest.mark.parametrize(
    ("day", "bound"),
    [
        ("1999-12-31", "greater than or equal to 2000-01-01"),
        ("2200-01-01", "less than or equal to 2199-12-31"),
    ],
)
def test_a_date_out_of_range_is_told_its_bound_as_a_date(day, bound):
    messages = {
        "date": {"type": "invoice", "period": "2026", "date": day},
        "postings[1].date": {"type": "post", "postings": [{"kind": "bank_line", "date": day}]},
    }
    for key, message in messages.items():
        [rejected] = parsed({"community": "elm"} | message, "control")
        assert rejected.rejections[0].reason == f"{key}: Input should be {bound}"


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
FIELDS = st.sampled_from([*READING, "readings", "forecasts", "type", "schema_version", "config"])


@settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
@given(st.sampled_from(["readings", "forecasts", "control"]), st.dictionaries(FIELDS, JSON))
def test_no_message_makes_the_parser_raise(topic, changes):
    for base in (READING, {"community": "elm"}, {"community": "elm", "type": "configure"}):
        for result in parsed(base | changes, topic):
            if isinstance(result, Rejected):
                json.dumps(list(result.records()))
