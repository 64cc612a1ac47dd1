"""Cumulative registers: a series from a file, and the same readings as messages."""

import json
from collections import deque
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from settlement.intake.metering.registers import spans_between
from settlement.intake.metering.spreading import onto_grid
from settlement.model.codec import decode, encode
from settlement.model.inputs import Registers
from settlement.model.messages import RegisterMessage
from streams.kafka.worker.routing import route
from streams.wire.parsing import parse
from tests.kafka.in_memory import Partition, received
from tests.scenario import MONDAY, Pipeline, at, community, reading, settled
from tests.shared_data import shared

ZERO_S = int(MONDAY.timestamp())


def hourly(kwh, max_power_kw=1000):
    at_s = ZERO_S + 3600 * np.arange(len(kwh))
    return spans_between(at_s, np.array(kwh, float) * 1000, max_power_kw)


def message(meter, moment, wh=None, **fields):
    fields = fields or {"import_wh": wh}
    return RegisterMessage(community="test", type="registers", meter=meter, at=at(moment), **fields)


def live(messages, block=None, config=None, flush=True):
    pipeline, size = Pipeline(config or community("a")), block or len(messages)
    for first in range(0, len(messages), size):
        part = messages[first : first + size]
        pipeline.send(Registers.of("test", part, [("t", first + n) for n in range(len(part))]))
    return pipeline.flush() if flush else pipeline


def series(*wh):
    return [message("a", hour, value) for hour, value in enumerate(wh)]


def faulty_series(seed, count=120):
    """Irregular times, with a spike, a dropout and a swap. Also the use outside the swap."""
    random = np.random.default_rng(seed)
    at_s = ZERO_S + np.cumsum(np.append(0, random.choice([1, 7, 60, 290, 900, 1500], count - 1)))
    use = random.integers(1, 400, count)
    wh = 5_000_000 + np.cumsum(use)
    spike, dropout, swap = random.integers([3, 30, 80], [25, 50, 100])
    wh[swap:] -= wh[swap] - 200
    wh[spike] += random.choice([2000, 10**5, 10**9])
    wh[dropout : dropout + random.integers(1, 25)] = 0
    return at_s, wh, use[1:].sum() - use[swap]


def as_messages(meter, at_s, wh):
    return [message(meter, (s - ZERO_S) / 3600, int(v)) for s, v in zip(at_s, wh, strict=True)]


@pytest.mark.parametrize(
    ("kwh", "used_wh", "noted"),
    [
        ([553.0, 553.1, 0.2], [100], "fell"),
        ([553.0, 553.1, 0.2, 0.5], [100, 300], "swap"),
        ([553.0, 553.1, 0, 0, 0.2, 0.5], [100, 200, 300], "swap"),
        ([553.1, 0.2, 400, 0.5], [300], "swap"),
        ([99998.9, 99999.9, 0.3, 1.3], [1000, 1000], "rollover"),
        ([10, 11, *[9000] * 20, 9001], [1000, 1000], "swap"),
        ([15508.0, 0, 15508.5], [500], "fell"),
        ([15508.0, *[0] * 500, 15508.5], [500], "fell"),
        ([15508.0, 0, 0.1, *[0.1] * 20, 15508.5, 15509], [100, *[0] * 20, 500], "swap"),
        ([0, *[np.nan] * 20, 15508.0, 15508.5], [500], "no usable value"),
        ([100, 101, 600, 102, 103], [1000, 1000, 1000], "above the next"),
        ([100, 101, 10**7], [1000], "faster"),
        ([100, 100, 99.8, 99.9, 100.1], [0, 100], "fell"),
    ],
)
def test_a_fault_bills_nothing_extra_and_is_noted(kwh, used_wh, noted):
    energy_spans, _, notes = hourly(kwh)
    assert energy_spans.wh.tolist() == used_wh
    assert any(noted in note for note in notes)


@pytest.mark.parametrize("kwh", [[], [5]])
def test_fewer_than_two_readings_give_nothing(kwh):
    energy_spans, rows, notes = hourly(kwh)
    assert (len(onto_grid(energy_spans, community().clock).wh), len(rows), notes) == (0, 0, [])


def test_a_home_assistant_history_totals_its_last_reading_less_its_first():
    table = pd.read_csv(shared("data/formats/home_assistant/history.csv"))
    at_s = pd.to_datetime(table.last_changed).dt.as_unit("s").astype("int64").to_numpy()
    energy_spans, _, _ = spans_between(at_s, table.state.to_numpy() * 1000, 1000)
    assert energy_spans.wh.sum() == 3_862_022
    assert (energy_spans.start_s[1:] == energy_spans.end_s[:-1]).all()


@pytest.mark.parametrize("seed", range(30))
def test_the_true_use_is_found_in_any_order_and_with_repeats(seed):
    at_s, wh, used_wh = faulty_series(seed)
    rows = np.random.default_rng(seed).permutation(np.tile(np.arange(len(wh)), 2))
    energy_spans, closing, _ = spans_between(at_s[rows], wh[rows].astype(float), 1000)
    assert energy_spans.wh.sum() == used_wh
    assert (at_s[rows][closing] == energy_spans.end_s).all()


@pytest.mark.parametrize("seed", range(4))
def test_messages_give_the_bills_of_a_file(seed):
    at_s, wh, _ = faulty_series(seed)
    config = community("a", interval_minutes=15)
    grid = onto_grid(spans_between(at_s, wh.astype(float), 1000)[0], config.clock)
    readings = [
        reading("a", (s - ZERO_S) / 3600, import_wh=int(v), quality="estimated" if e else "actual")
        for s, v, covered_s, e in zip(*grid, strict=True)
        if covered_s == 900
    ]
    from_messages = live(as_messages("a", at_s, wh), config=config)
    assert from_messages.bills.equals(settled(config, readings).bills)


@pytest.mark.parametrize("seed", range(3))
def test_neither_blocks_nor_repeated_messages_change_a_record(seed):
    config = community("abc", interval_minutes=15)
    each = [as_messages(meter, *faulty_series(seed * 3 + n)[:2]) for n, meter in enumerate("abc")]
    messages = sorted((m for some in each for m in some), key=lambda m: m.at)
    whole = live(messages, config=config).records
    assert whole["billing"]
    assert live(messages, 1, config).records == whole
    back = np.random.default_rng(seed).integers(0, 9, len(messages))
    twice = [m for n, new in enumerate(messages) for m in (new, messages[max(n - back[n], 0)])]
    repeated = live(twice, 17, config).records
    assert repeated["billing"] == whole["billing"]
    assert len(repeated["rejected"]) == len(whole["rejected"])


def test_the_hour_of_a_swap_is_estimated():
    bills = live(series(552_700, 553_100, 200, 600)).bills
    assert bills.grid_import_wh.tolist() == [400, 400, 400]
    assert bills.quality.tolist() == ["actual", "estimated", "actual"]


def test_a_dropout_bills_only_the_difference():
    assert live(series(15_508_000, 0, 15_508_500)).bills.grid_import_wh.tolist() == [250, 250]


def test_both_channels_are_billed_together_once_the_next_message_confirms_them():
    messages = [message("a", n, load_wh=9000 + 500 * n, generation_wh=200 * n) for n in range(3)]
    assert live(messages, flush=False).issued.grid_import_wh.tolist() == [300]


@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (message("nobody", 2.5, 1250), "unknown_meter"),
        (message("a", 24 * 400, 1250), "far_future"),
        (message("a", "9999-12-31T23:59:59-12:00", 1250), "far_future"),
        (message("a", "0001-01-01T00:00:00+12:00", 1250), "implausible"),
        (message("a", 24 * 30, 1250), "implausible"),
        (message("a", 2.5, -1), "implausible"),
        (message("a", 2.5, 10**15), "implausible"),
    ],
)
def test_a_bad_message_is_rejected_and_leaves_no_trace(bad, code):
    good = series(1000, 1100, 1200, 1300, 1400)
    pipeline = live([*good[:3], bad, *good[3:]], 1)
    assert pipeline.rejections == [code]
    assert pipeline.bills.equals(live(good).bills)


def test_a_register_is_followed_again_once_its_clock_is_put_right():
    ahead = [message("a", 72 + n, 1210 + n) for n in range(3)]
    good = series(1000, 1100, 1200, 1300, 1400, 1500)
    pipeline = live([*good[:3], *ahead, *good[3:]])
    assert pipeline.rejections == ["implausible"]
    bills = [pipeline.bill("a", hour) for hour in (3, 4)]
    assert [(b["grid_import_wh"], b["quality"]) for b in bills] == [(100, "actual")] * 2


def test_consecutive_messages_share_a_block_and_keep_their_order_among_readings():
    registers = [json.loads(m.model_dump_json()) for m in series(1, 2, 3)]
    plain = {"community": "test"} | json.loads(reading("a", 0, 5).model_dump_json())
    values = [*registers[:2], plain, registers[2]]
    with closing(Partition()) as partition:
        transaction, blocks = partition.transaction("intake"), []
        waiting = deque(received("readings", *v) for v in enumerate(values))
        route(waiting, transaction, SimpleNamespace(take=lambda block, _: blocks.append(block)))
    assert [type(block).__name__ for block in blocks] == ["Registers", "Readings", "Registers"]
    assert [row.line for row in blocks[0].rows] == [0, 1]


def test_the_state_stays_small_at_a_message_a_second():
    pipeline = live([message("a", n / 3600, 10**6 + n) for n in range(3000)], 500, flush=False)
    kept = [v for k, v in pipeline.stores["intake"].values.items() if k.startswith("registers/")]
    assert 0 < sum(map(len, kept)) < 300


def test_a_message_is_read_from_the_wire_and_its_block_can_be_stored():
    text = b'{"community":"test","type":"registers","meter":"a","at":"2026-03-02T00:00:00Z"%s}'
    parsed = parse("readings", text % b',"import_wh":7', "t")
    assert parsed == [message("a", 0, 7)]
    block = Registers.of("test", parsed, [("t", 0)])
    assert decode(encode(block)).rows == block.rows
    for values in (b"", b',"import_wh":7,"load_wh":7'):
        assert parse("readings", text % values, "t")[0].rejections[0].code == "invalid"
