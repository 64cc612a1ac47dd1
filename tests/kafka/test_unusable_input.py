"""An exception in a stage, or a record that the broker refuses, would stop a partition for good."""

import json
import os
from collections import deque
from contextlib import closing
from random import Random

import pytest

from settlement.model.base import MAX_ID_LENGTH, MAX_MEMBERS
from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.worker.routing import route
from tests.kafka.in_memory import Partition, received
from tests.scenario import BATTERY, stamp

SEEDS = range(*map(int, os.environ.get("WATTPOOL_FUZZ_SEEDS", "0:16").split(":")))
START = 30 * 24 - 3  # three hours before a month's end
NUMBERS = [0, 1, -1, 2, 5, 27, 60, 120, 10**5, -(10**5), 10**6, 10**9, 10**15, -(10**15), 2**63]
NUMBERS += [0.1, 0.25, 0.999999, 1e-7, 5e-324, 1e308]
DATES = ["0001-01-01T00:00:00+14:00", "9999-12-31T23:00:00-12:00", "1970-01-01T00:00:00Z"]
DATES += ["2000-01-01T00:00:00Z", "2199-12-31T23:00:00Z", "2026-03-29T02:00:00", "2026-04-01"]
DATES += [stamp(START + hours) for hours in (-9000, -30, -1, 0, 0.5, 1, 2, 3, 4, 5, 7, 30, 800)]
WORDS = ["", "a", "b", "c", "m", "spot", "other", "ü" * 64, "a/b", "\0", "metered", "estimated"]
WORDS += ["Asia/Kathmandu", "Europe", "../UTC", "JPY", "exact", "nash", "pooled", "24:00", "03:00"]
WORDS += ["online-standalone", "proportional", "shapley", "flush", "tick"]
ANYTHING = [None, True, False, [], {}, [[]], [{}], {"series": "spot"}, *NUMBERS, *DATES, *WORDS]


@pytest.fixture
def partition():
    with closing(Partition()) as fresh:
        yield fresh


def configure(**changes):
    config = {
        "id": "elm",
        "timezone": "UTC",
        "currency": "EUR",
        "interval_minutes": 60,
        "tariff": {"import_price": 0.3, "export_price": 0.1},
        "members": [{"id": "a"}, {"id": "b"}],
    }
    return {"community": "elm", "type": "configure", "config": config | changes}


def reading(meter, hour, **fields):
    row = {"meter": meter, "start": stamp(START + hour), "import_wh": 900, "export_wh": 0}
    return {"community": "elm"} | row | fields


UNUSABLE = [
    ("not_json", "readings", b"250 Wh"),
    ("invalid", "forecasts", reading("a", 1)),
    ("too_large", "readings", b" " * 1_000_001),
    ("unknown_community", "readings", reading("a", 1, community="oak")),
    ("unknown_meter", "readings", reading("z", 1)),
    ("off_grid", "readings", reading("a", 1.25)),
    ("implausible", "readings", reading("a", 1, import_wh=10**9)),
    ("implausible", "readings", reading("a", 1, import_wh=-1)),
    ("far_future", "readings", reading("a", 9000)),
    ("far_future", "readings", reading("a", 1, start="9999-12-31T23:00:00Z")),
    ("before_start", "readings", reading("a", -1)),
    ("bad_configuration", "control", configure(currency="USD")),
    ("bad_configuration", "control", configure(sharing={"rule": "x" * 2_000_000})),
]


@pytest.mark.parametrize(("code", "topic", "value"), UNUSABLE, ids=[case[0] for case in UNUSABLE])
def test_it_is_rejected_with_its_source_and_the_next_hour_is_billed(partition, code, topic, value):
    partition.send("control", configure())
    for meter in "ab":
        partition.send("readings", reading(meter, 0))
    source = partition.send(topic, value)
    for meter in "ab":
        partition.send("readings", reading(meter, 1))
    assert [(r["code"], r["source"]) for r in partition.records["rejected"]] == [(code, source)]
    assert [bill["amount_micros"] for bill in partition.records["billing"]] == [270_000] * 4


def test_the_largest_community_with_the_longest_ids_fits_every_topic(partition):
    ids = [f"{number:04}".rjust(MAX_ID_LENGTH, "𠮷") for number in range(MAX_MEMBERS)]
    members = [{"id": name, "meters": [str(number)]} for number, name in enumerate(ids)]
    value = json.dumps(configure(members=members), ensure_ascii=False).encode()
    partition.send("control", value)
    partition.send("readings", reading("0", 0))
    partition.send("readings", {"community": "elm", "type": "flush"})
    assert sorted(partition.records["coalitions"][0]["coalitions"][0]) == sorted(ids)
    assert len(partition.records["billing"]) == MAX_MEMBERS


def test_a_flood_of_bad_rows_is_spread_over_transactions(partition):
    flood = {"community": "elm", "readings": [0] * 15_000}
    waiting = deque(received("readings", offset, flood) for offset in range(10))
    transaction = partition.transaction("intake")
    route(waiting, transaction, partition.parkings["intake"])
    assert waiting and transaction.checkpoint.offset("readings", 0) == waiting[0].offset


def test_a_copy_that_slept_through_deletions_bills_the_same(partition):
    """Its digest would have it rebuilt; but plain readings do not depend even on that."""
    copy = partition.copies["intake"]
    copy.apply = lambda records, apply=copy.apply: apply([r for r in records if r[1] is not None])
    partition.send("control", configure())
    for hour in range(3):
        for meter in "ab":
            partition.send("readings", reading(meter, hour))
        partition.send("readings", {"community": "elm", "type": "flush"})
    assert [bill["adjustment_micros"] for bill in partition.records["billing"]] == [270_000] * 6


def test_a_waiting_correction_is_billed_before_new_terms_expire_its_month(partition):
    partition.send("control", configure())
    for hour in range(4):
        for meter in "ab":
            partition.send("readings", reading(meter, hour))
    row = {"meter": "a", "start": stamp(START), "import_wh": 100}
    partition.send("readings", {"community": "elm", "readings": [row], "more": True})
    partition.send("control", configure(intake={"correction_months": 0}))
    partition.send("readings", {"community": "elm", "type": "flush"})
    revised = [b for b in partition.records["billing"] if b["revision"] and b["member"] == "a"]
    assert [bill["amount_micros"] for bill in revised] == [30_000]


def elaborate_configuration():
    battery = BATTERY | {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "reserve": 0.1}
    meter = {"id": "c", "from": stamp(0), "until": stamp(START + 90), "channels": ["import"]}
    return configure(
        tariff={
            "import_price": {"series": "spot", "factor": 1.2, "markup": 0.1},
            "export_price": 0.1,
            "sharing_fee": 0.01,
            "monthly_fee": 4,
            "bands": [{"from": "22:00", "to": "01:00", "months": [3], "export_price": 0.02}],
        },
        tariffs={"other": {"import_price": 0.3, "export_price": 0.1}},
        intake={"grace_minutes": 60, "correction_months": 1, "max_power_kw": 50}
        | {"max_ahead_days": 40, "close_by_clock": True},
        formation={"method": "stable", "max_size": 2, "transformer_loss": 0.02},
        dispatch={"controller": "online-coalition", "theta": 1},
        sharing={"rule": "egalitarian", "guarantee": True, "stored_energy_price": 0.2},
        billing={"monthly_fee": 2, "vat_rate": 0.2, "final_after_days": 0},
        members=[
            {"id": "a", "battery": battery, "area": "a", "joined": stamp(0), "max_power_kw": 30},
            {"id": "b", "battery": battery | {"mode": "metered"}, "area": "a", "tariff": "other"},
            {"id": "m", "meters": [meter], "area": "b", "left": stamp(START + 99), "vat_rate": 0},
        ],
        changes=[{"from": stamp(START + 4), "members": [{"id": "a", "battery": {"power_kw": 1}}]}],
    ) | {"effective_from": stamp(START + 2)}


def sound_messages(random):
    head = {"community": "elm"}
    yield "control", elaborate_configuration()
    for hour in range(7):
        start, end = stamp(START + hour), stamp(START + hour + 1)
        points = [{"start": start, "end": stamp(START + 760), "price": 0.2}]
        yield "control", head | {"type": "prices", "series": "spot", "prices": points}
        yield "forecasts", reading("a", hour + 1, issued_at=start)
        yield "readings", reading("a", hour, import_wh=0, export_wh=random.randrange(5000))
        rows = [reading("b", hour, battery_level_wh=900), reading("c", hour, quality="actual")]
        rows.append(reading("a", random.randint(0, hour)))
        rows = [{key: row[key] for key in row if key != "community"} for row in rows]
        yield "readings", head | {"readings": rows, "more": random.random() < 0.3}
        yield random.choice(
            [
                ("control", elaborate_configuration()),
                ("control", head | {"type": "tick", "at": end}),
                ("readings", head | {"type": "flush"}),
            ]
        )
    yield "readings", head | {"type": "flush"}


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def mutate(message, random):
    """Mostly to a value of the same kind, which gets past the parser."""
    holder, key = random.choice(list(places(message)))
    old = holder[key]
    if random.random() < 0.1 or isinstance(old, dict | list):
        del holder[key]
    elif random.random() < 0.1:
        holder[key] = json.loads(json.dumps(random.choice(ANYTHING)))
    elif isinstance(old, str):
        holder[key] = random.choice(DATES if old.startswith("20") else WORDS)
    else:
        holder[key] = not old if isinstance(old, bool) else random.choice(NUMBERS)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_mutated_message_stops_a_stage(partition, seed):
    random = Random(seed)
    for topic, sound in sound_messages(random):
        # A usable mutation is kept, so that several extremes meet in one configuration.
        message, is_config = sound, "config" in sound
        for _ in range(12 if is_config else random.choice([0, 0, 1, 2])):
            mutant = json.loads(json.dumps(message))
            mutate(mutant, random)
            rejections = len(partition.records["rejected"])
            partition.send(topic, mutant)
            message = mutant if len(partition.records["rejected"]) == rejections else message
        if not is_config:
            partition.send(topic, sound)
    assert partition.records["rejected"]
    for topic, model in OUTPUT_TOPICS.items():
        for record in partition.records[topic]:
            model.model_validate(record)
    ids = [bill["id"] for bill in partition.records["billing"]]
    assert len(ids) == len(set(ids))
