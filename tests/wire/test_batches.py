"""The short cut for batches gives what the models give, or else nothing."""

import random

import orjson
import pytest

from settlement.model import codec
from settlement.model.inputs import Readings
from settlement.model.messages import ReadingBatch, ReadingMessage
from streams.wire.batches import parse_batch, parse_singles
from streams.wire.parsing import parse

ORIGIN = ("wattpool.readings/0", 7)
KINDS = (
    {"import_wh": 250, "export_wh": 0},
    {"export_wh": 3},
    {"import_wh": -1, "quality": "estimated"},
    {"import_wh": 4, "quality": "actual"},
    {"import_wh": 7, "quality": "substituted", "updated_at": "2026-03-02T09:30:00+01:00"},
    {"load_wh": 900, "generation_wh": 20, "battery_level_wh": 5000},
)
ODD = (None, True, 1.0, 1.5, "1", "", " a", "u\u0308", [], {}, 10**15 + 1, -(10**15) - 1, 2**63)
ODD += ("estimated", "2026-03-01T10:00:00", "2026-03-01T10:00:00.5Z", "2026-03-01T11:00+01:00")
NAMES = ("meter", "start", "quality", "import_wh", "export_wh", "load_wh", "battery_level_wh", "x")
NAMES += ("updated_at",)


def batch(draw):
    rows = [
        {"meter": f"home-{draw.randrange(9)}", "start": f"2026-03-01T1{draw.randrange(9)}:00:00Z"}
        | {
            k: v + draw.randrange(99) if k.endswith("_wh") else v
            for k, v in draw.choice(KINDS).items()
        }
        for _ in range(80)
    ]
    return {"community": "elm", "more": draw.random() < 0.5, "readings": rows}


def by_the_models(value):
    [message] = parse("readings", value, "")
    assert isinstance(message, ReadingBatch)
    origins = [ORIGIN] * len(message.readings)
    return Readings.of(message.community, message.readings, origins, more=message.more)


@pytest.mark.parametrize("seed", range(5))
def test_a_faultless_batch_takes_the_short_cut(seed):
    value = orjson.dumps(batch(random.Random(seed)))
    assert codec.encode(parse_batch(value, ORIGIN)) == codec.encode(by_the_models(value))


def test_no_change_to_a_batch_gets_past_the_models():
    draw, taken = random.Random(0), 0
    for _ in range(3000):
        fields = batch(draw)
        rows, odd = fields["readings"], draw.choice(ODD)
        match draw.randrange(10):
            case 0:
                fields[draw.choice([*fields, "schema_version", "type"])] = odd
            case 1:
                rows[draw.randrange(80)] = odd
            case 2:
                draw.choice(rows).pop(draw.choice(NAMES), None)
            case _:
                draw.choice(rows)[draw.choice(NAMES)] = odd
        value = orjson.dumps(fields)
        if (block := parse_batch(value, ORIGIN)) is not None:
            taken += 1
            assert codec.encode(block) == codec.encode(by_the_models(value))
    assert 100 < taken < 1000


def test_no_change_to_a_single_message_gets_past_the_models():
    draw, taken = random.Random(0), 0
    for attempt in range(1500):
        rows = [row | {"community": draw.choice("ab")} for row in batch(draw)["readings"][:20]]
        if attempt:
            name = draw.choice([*NAMES, "community", "schema_version", "delivery"])
            draw.choice(rows)[name] = draw.choice([*ODD, 1])
        values = list(map(orjson.dumps, rows))
        blocks = parse_singles(values, ORIGIN[0], range(20))
        assert blocks or attempt
        taken += bool(blocks)
        for block in blocks:
            parsed = [parse("readings", value, "")[0] for value in values]
            assert all(isinstance(message, ReadingMessage) for message in parsed)
            own = [n for n, message in enumerate(parsed) if message.community == block.community]
            messages, origins = [parsed[n] for n in own], [(ORIGIN[0], n) for n in own]
            expected = Readings.of(block.community, messages, origins, separate=True)
            assert codec.encode(block) == codec.encode(expected)
    assert 50 < taken < 700
