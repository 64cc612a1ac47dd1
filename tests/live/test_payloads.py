import json
from datetime import UTC, datetime

import pytest

from streams.live.config import InputRoute
from streams.live.payloads import from_mqtt
from tests.live.site import reading
from tests.live.telegrams import telegram

NOW = datetime(2026, 3, 1, 12, tzinfo=UTC)
JSON = InputRoute(topic="t", community="elm")
NUMBER = InputRoute(
    topic="t", community="elm", format="number", meter="m", channel="export", unit="kWh"
)
DSMR = InputRoute(topic="t", community="elm", format="dsmr")
READING = reading("m", 10, 250)


def outcomes(entry, payload):
    encoded = json.dumps(payload).encode() if isinstance(payload, dict) else payload
    return from_mqtt(entry, "t", encoded, NOW)


@pytest.mark.parametrize(
    ("text", "wh"), [(b"1.005", 1005), (b" 7\n", 7000), (b"1.2e3", 1_200_000), (b"0.0016", 2)]
)
def test_a_number_is_a_register_at_its_arrival(text, wh):
    (accepted,) = outcomes(NUMBER, text)
    head = {"community": "elm", "type": "registers", "meter": "m", "at": "2026-03-01T12:00:00Z"}
    assert json.loads(accepted.value) == head | {"export_wh": wh}


def test_a_telegram_without_a_clock_can_be_timed_by_arrival():
    entry = InputRoute(topic="t", community="elm", format="dsmr", clock="arrival", meter="attic")
    fields = json.loads(outcomes(entry, telegram(time=None))[0].value)
    assert (fields["meter"], fields["at"]) == ("attic", "2026-03-01T12:00:00Z")


def test_forecasts_go_to_their_own_topic():
    forecast = READING | {"issued_at": "2026-03-01T08:00:00Z"}
    for payload in (forecast, {"forecasts": [forecast]}):
        assert [accepted.topic for accepted in outcomes(JSON, payload)] == ["forecasts"]


def test_a_bad_row_costs_the_others_nothing():
    rejected, accepted = outcomes(JSON, {"readings": [{"meter": "m"}, READING]})
    assert rejected.reason.startswith("readings[1].start")
    assert json.loads(accepted.value) == {"community": "elm", "readings": [READING]}


@pytest.mark.parametrize(
    ("entry", "payload", "cause"),
    [
        (JSON, READING | {"community": "oak"}, "only 'elm'"),
        (JSON, {"type": "flush"}, "only readings, registers and forecasts"),
        (JSON, {"type": "flush", "restate": True}, "only readings"),
        (JSON, {"type": "restate"}, "only readings"),
        (JSON, {"type": "receipt", "files": []}, "only readings"),
        (JSON, {"readings": [READING], "delivery": "june"}, "would wait for a flush"),
        (JSON, {"type": "tick", "at": "2030-01-01T00:00:00Z"}, "only readings"),
        (JSON, {"type": "configure", "config": {}}, "only readings"),
        (JSON, {"type": "prices", "series": "s", "prices": []}, "only readings"),
        (JSON, b'{"a":' * 300 + b"1" + b"}" * 300, "nested too deeply"),
        (JSON, b" " * 1_000_001, "at most 1,000,000 bytes"),
        *((NUMBER, text, "such as") for text in (b"1,5", b"-1", b"nan", b"1_0", b"", b"3 kWh")),
        (NUMBER, b"1e99", "too large"),
        (DSMR, telegram(time=None), 'clock = "arrival"'),
        (None, READING, "no input has this topic"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_payload_is_a_rejection_with_its_source(entry, payload, cause):
    (rejected,) = outcomes(entry, payload)
    assert cause in rejected.reason
    assert rejected.source == "mqtt:t at 2026-03-01T12:00:00+00:00"
    assert rejected.community == (entry and "elm")
