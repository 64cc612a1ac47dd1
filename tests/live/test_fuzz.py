"""Seeded mutations of good input give a result or a clear error, and nothing else."""

import json
import os
import random
import re
from collections import Counter
from datetime import UTC, datetime

from settlement.model.messages import FlushMessage, Message, TickMessage
from streams.errors import InputError
from streams.inputs.formats.dsmr import parse_telegram, telegrams
from streams.live.config import InputRoute
from streams.live.payloads import Accepted, from_mqtt
from streams.live.settings import read_settings
from streams.wire.parsing import parse
from tests.live.site import BRIDGE, SECRETS, reading
from tests.live.telegrams import framed, lines_of, telegram

SEEDS = range(*map(int, os.environ.get("WATTPOOL_FUZZ_SEEDS", "0:3").split(":")))
VALUES = [
    *(
        b"null",
        b"true",
        b"[]",
        b"{}",
        b"[[1]]",
        b'""',
        b"-1",
        b"1e400",
        b"nan",
        b"0.5",
        b"9" * 5000,
    ),
    *(b'"flush"', b'"oak"', b'"\\u0000"', b'"\\ud800"', b'"#"', b'"+/#/"', b'"{member}"', b'"."'),
    *(b'"0001-01-01T00:00:00+23:00"', b'"9999-12-31T23:59:59-23:00"', b"[" * 2000, b"1979-05-27"),
]
PIECES = [*VALUES, *(bytes([byte]) for byte in b'\0\xff\r\n/!()*.,="[]{}#'), "٣".encode()]
CLEAR_TELEGRAM_FAULT = re.compile(r"telegram|checksum|equipment id|\d-\d:\d")


def mutations(data, count=500):
    for seed in SEEDS:
        rng = random.Random(seed)
        for _ in range(count):
            mutant = data
            for _ in range(rng.randint(1, 3)):
                mutant = mutated(mutant, rng)
            yield mutant


def mutated(data, rng):
    words = list(re.finditer(rb'"[^"\n]*"|\d+', data))
    if words and rng.random() < 0.5:
        start, end = rng.choice(words).span()
        return data[:start] + rng.choice([*VALUES, rng.choice(words)[0]]) + data[end:]
    start = rng.randint(0, len(data))
    piece = rng.choice([b"", b"%d" % rng.randrange(100), rng.randbytes(1), rng.choice(PIECES)])
    return data[:start] + piece + data[start + rng.choice([0, 1, 1, 10]) :]


def test_telegrams():
    # With a checksum that fits, the damage reaches the lines behind it.
    bodies = mutations("\r\n".join(lines_of()).encode())
    captures = [*mutations(telegram() * 2), *(framed(body.decode("latin-1")) for body in bodies)]
    seen = Counter()
    for capture in captures:
        for _, data in telegrams(capture):
            try:
                assert parse_telegram(data).import_wh >= 0
                seen["read"] += 1
            except ValueError as error:
                assert CLEAR_TELEGRAM_FAULT.search(str(error)), data
                seen["refused"] += 1
    assert min(seen["read"], seen["refused"]) > 100


def test_payloads():
    one = reading("m", 10, 250) | {"community": "elm"}
    register = {"type": "registers", "meter": "m", "at": one["start"], "import_wh": 5}
    batch = {"readings": [reading("m", 10, 1), reading("n", 11, 2)]}
    examples = [one, one | {"issued_at": one["start"]}, register, batch]
    cases = [({}, json.dumps(example).encode()) for example in examples]
    cases.append(({"format": "number", "meter": "m", "channel": "load", "unit": "MWh"}, b"12.5"))
    cases.append(({"format": "dsmr"}, telegram()[:-6]))
    seen = Counter()
    for keys, example in cases:
        entry = InputRoute(topic="t", community="elm", **keys)
        for payload in mutations(example):
            outcomes = from_mqtt(entry, "t", payload, datetime(2026, 3, 1, tzinfo=UTC))
            assert {outcome.community for outcome in outcomes} == {"elm"}, payload
            for outcome in outcomes:
                seen[type(outcome)] += 1
                if isinstance(outcome, Accepted):
                    (message,) = parse(outcome.topic, outcome.value, "test")
                    assert isinstance(message, Message), payload
                    assert not isinstance(message, FlushMessage | TickMessage), payload
                    assert message.community == "elm", payload
                else:
                    assert json.loads(outcome.model_dump_json())["reason"], payload
    assert len(seen) == 2
    assert min(seen.values()) > 100


def test_the_configuration(tmp_path, monkeypatch):
    for name, value in SECRETS.items():
        monkeypatch.setenv(name, value)
    path = tmp_path / "bridge.toml"
    good = BRIDGE.format(port=1883, top="kafka_timeout_seconds = 5", mqtt="", http="")
    seen = Counter()
    for text in mutations(good.encode(), 300):
        path.write_bytes(text)
        try:
            read_settings(path)
            seen["read"] += 1
        except InputError as error:
            assert re.match(rf"{re.escape(str(path))}(:\d+)?: \S", str(error)), text
            assert len(str(error)) < 500, text
            seen["refused"] += 1
    assert min(seen["read"], seen["refused"]) > 10
