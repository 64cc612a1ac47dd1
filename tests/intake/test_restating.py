"""Deliveries in any order, and the past put right. Import costs 0.20 a kWh."""

from copy import deepcopy
from functools import partial
from random import Random

import pandas as pd
import pytest

from settlement.intake import quarantine as kept
from settlement.model.inputs import Continue
from tests.scenario import (
    BATTERY,
    Pipeline,
    at,
    community,
    hours,
    random_community,
    random_readings,
    reading,
    stamp,
)
from wattpool import Stream

APRIL, MAY = 30 * 24, 60 * 24
DEARER = {"import_price": 0.3, "export_price": 0.1}
SPOT = {"import_price": {"series": "spot"}, "export_price": 0}


def delivered(config, readings):
    return Pipeline(config).deliver(readings)


def assert_same_bills(run, fresh):
    history = ["id", "revision", "adjustment_micros"]
    pd.testing.assert_frame_equal(
        run.bills.drop(columns=history), fresh.bills.drop(columns=history)
    )
    assert run.owed == fresh.owed


def unbilled(run):
    spans = run.records["unbilled"][-1]["spans"]
    return [(s["member"], s["start"], s["end"], s["cause"]) for s in spans]


def test_half_a_delivery_changes_nothing():
    run = delivered(community("a"), hours(range(2), a=1000))
    before = deepcopy(run.records)
    rows = [row.model_dump(exclude_none=True) for row in hours(range(9), a=5)]
    assert run.publish("readings", readings=rows, delivery="cut").restate().records == before


def test_a_member_is_not_billed_before_its_first_reading_and_is_named():
    config = community("ab", sharing={"rule": "equal"}, billing={"monthly_fee": 744})
    run = delivered(config, hours(range(4), a=1000) + hours([3], b=1000))
    assert run.owed == {"a": 4 * 1_200_000, "b": 1_200_000}
    assert unbilled(run) == [("b", stamp(0), stamp(3), "not_begun")]
    assert unbilled(run.deliver(hours(range(3), b=1000))) == []
    assert run.owed == {"a": 4 * 1_200_000, "b": 4 * 1_200_000}
    assert set(run.issued.revision) == {0, 1} and run.bill("a", 0)["revision"] == 0


def test_someone_who_was_never_a_member_gets_reversals_and_the_money_back():
    span = range(APRIL - 2, APRIL + 1)
    run = delivered(community("ab"), hours(span, a=1000, b=2000))
    run.deliver(config=community("a"), restate=True)
    revised = run.issued.query("revision > 0")
    assert revised[["member", "method", "amount_micros", "adjustment_micros"]].values.tolist() == (
        [["b", "reversed", 0, -400_000]] * 3
    )
    march, april = (run.statements[month, "b"] for month in ("2026-03", "2026-04"))
    assert (march["amount_micros"], april["adjustment_micros"]) == (800_000, -800_000)
    assert run.owed == {"a": 600_000}
    first = run.records["restatements"][0]
    assert (first["before_micros"], first["after_micros"], first["adjusted"]) == (800_000, 0, True)
    assert first["revisions"] == [{"start": stamp(span[0]), "hours": 2, "revision": 1}]
    assert "members.b is gone" in first["reason"]
    run.deliver(config=community("ab"), restate=True)
    assert (run.bill("b", APRIL)["revision"], run.owed) == (2, {"a": 600_000, "b": 1_200_000})


def test_hours_that_no_longer_have_readings_are_withdrawn():
    run = delivered(community("ab"), hours(range(2), a=1000, b=1000) + hours([2, 3], b=1000))
    run.deliver(config=community("a"), restate=True)
    assert run.bills.window_start.tolist() == [stamp(0), stamp(1)]
    formed = {record["window_start"]: record["coalitions"] for record in run.records["coalitions"]}
    assert formed[stamp(3)] == []
    assert run.read(hours([2, 3], a=500)).flush().owed == {"a": 600_000}
    assert run.issued.id.is_unique


def test_a_month_filled_in_before_a_final_one_has_a_statement_of_its_own():
    run = delivered(community("a"), hours(range(MAY - 24, MAY + 1), a=1000))
    run.deliver(hours(range(24), a=1000) + hours([MAY - 24], a=2000))
    assert {
        key[0]: (s["energy_micros"], s["adjustment_micros"]) for key, s in run.statements.items()
    } == {
        "2026-03": (4_800_000, 0),
        "2026-04": (4_800_000, 0),
        "2026-05": (200_000, 200_000),
    }
    assert unbilled(run) == [(None, stamp(24), stamp(MAY - 24), "silence")]


def test_no_month_is_final_on_the_word_of_a_few():
    rows = hours(range(APRIL - 4, APRIL + 4), a=1000) + hours([APRIL - 4], b=1000, c=1000)
    run = delivered(community("abc"), rows)
    assert run.statements["2026-03", "a"]["status"] == "provisional"
    march = run.deliver(hours(range(APRIL - 3, APRIL), b=3000)).statements["2026-03", "b"]
    assert (march["status"], march["energy_micros"]) == ("final", 2_000_000)


@pytest.mark.parametrize(
    ("hour", "code"), [(-900, "before_start"), (500, None), (9000, "far_future")]
)
def test_one_meters_wrong_clock_bills_nobody(hour, code):
    run = delivered(community("abc"), hours(range(3), a=1000, b=1000, c=1000) + hours([hour], c=7))
    assert (len(run.issued), run.rejections) == (9, [code] if code else [])
    assert unbilled(run) == [(None, stamp(hour), stamp(hour + 1), "apart")]


def test_a_file_of_the_wrong_decade_does_not_put_the_books_past_correction():
    run = delivered(community("a"), hours(range(2), a=1000))
    run.deliver(hours(range(90_000, 90_048), a=1000)).deliver(hours([0], a=2000))
    assert (set(run.rejections), run.owed) == ({"far_future"}, {"a": 600_000})


def test_an_undated_edit_leaves_billed_hours_and_takes_the_gap_between_them():
    run = delivered(community("a"), hours([*range(24), *range(96, 120)], a=1000))
    run.deliver(hours(range(24, 96), a=1000), community("a", tariff=DEARER))
    assert run.owed == {"a": 48 * 200_000 + 72 * 300_000}
    [warning] = run.records["rejected"]
    assert "tariff.import_price is 0.3, not 0.2" in warning["reason"]
    assert run.restate().owed == {"a": 120 * 300_000}


@pytest.mark.parametrize("send", ["deliver", "configure"])
def test_a_dated_entry_holds_in_open_months_without_the_undated_edits_beside_it(send):
    run = delivered(community("a"), hours(range(APRIL - 2, APRIL + 2), a=1000))
    changes = [{"from": "2026-03-01", "tariff": {"import_price": 0.5}}]
    getattr(run, send)(config=community("a", changes=changes, billing={"vat_rate": 0.5}))
    assert run.bills.amount_micros.tolist() == [200_000] * 2 + [500_000] * 2
    assert run.owed == {"a": 1_400_000}


@pytest.mark.parametrize(("tariff", "owed"), [(DEARER, 1_000_000), (None, 800_000)])
def test_a_dated_entry_may_be_folded_into_the_base_or_taken_out(tariff, owed):
    changes = [{"from": stamp(2), "tariff": {"import_price": 0.3}}]
    run = delivered(community("a", changes=changes), hours(range(4), a=1000))
    run.deliver(config=community("a", **({"tariff": tariff} if tariff else {})))
    assert run.owed == {"a": owed}


def test_a_newcomers_readings_are_kept_and_billed_from_the_date_of_joining():
    run = Pipeline(community("a")).read(hours(range(4), a=1000, b=2000)).flush()
    run.read(hours([3], b=3000)).configure(community(["a", {"id": "b", "joined": stamp(2)}]))
    assert run.owed == {"a": 800_000, "b": 1_000_000}


def test_a_restatement_may_keep_the_terms_or_begin_with_a_month():
    run = Pipeline(community("a")).read(hours([APRIL - 1, APRIL], a=1000))
    run.configure(community("a", tariff=DEARER))
    assert run.restate(keep_terms=True).owed == {"a": 400_000}
    assert run.restate(first_month="2026-04", reason="A typo").owed == {"a": 500_000}
    assert run.records["restatements"][0]["reason"].startswith("A typo")


def test_a_price_that_came_too_late_counts_once_the_past_is_restated():
    run = Pipeline(community("a", tariff=SPOT)).price("spot", (0, 2, 9.0)).read(hours([0], a=1000))
    assert run.price("spot", (0, 2, 0.9)).flush().owed == {"a": 9_000_000}
    assert run.restate().owed == {"a": 900_000}


def test_terms_whose_prices_are_missing_reverse_no_bill():
    run = delivered(community("a"), hours(range(2), a=1000))
    run.deliver(config=community("a", tariff=SPOT), restate=True)
    assert (run.rejections, run.owed) == (["bad_configuration"], {"a": 400_000})


def test_a_delivery_goes_on_when_its_price_arrives_and_a_backfill_waits_alone():
    run = Pipeline(community("a", tariff=SPOT)).price("spot", (0, 1, 0.1))
    assert run.deliver(hours(range(2), a=1000)).owed == {"a": 100_000}
    assert run.price("spot", (1, 2, 0.2)).owed == {"a": 300_000}
    assert run.deliver(hours([-2, -1], a=1000)).owed == {"a": 300_000}
    assert unbilled(run) == [(None, stamp(-2), stamp(0), "missing_price")]
    assert run.price("spot", (-2, 0, 0.5)).restate().owed == {"a": 1_300_000}


def test_the_operators_later_version_counts_in_either_order():
    old = reading("a", 0, 9000, updated_at=at(30))
    new = reading("a", 0, 1000, updated_at=at(50), quality="substituted")
    for first, second in ((old, new), (new, old)):
        assert delivered(community("a"), [first]).deliver([second]).owed == {"a": 200_000}


def test_a_live_reading_for_an_unbilled_hour_waits_for_a_restatement():
    run = delivered(community("ab"), hours(range(2), a=1000) + hours([1], b=1000))
    assert run.read(hours([0], b=5000)).rejections == ["before_start"]
    assert run.restate().owed == {"a": 400_000, "b": 1_200_000}


def test_a_restatement_goes_back_as_far_as_corrections_with_the_batteries_as_they_were():
    config = community([{"id": "a", "battery": BATTERY}], intake={"correction_months": 1})
    rows = hours(range(APRIL - 24, APRIL), a=-1000) + hours(range(MAY - 24, MAY + 2), a=300)
    fix = hours([MAY - 24], a=900)
    run = delivered(config, rows).deliver(hours([APRIL - 1], a=5) + fix)
    assert run.rejections == ["too_late"]
    assert_same_bills(run, delivered(config, rows + fix))


def test_refused_readings_past_the_bound_are_said_not_to_be_kept(monkeypatch):
    monkeypatch.setattr(kept, "MAX_QUARANTINED_ROWS", 3)
    rows = [row.model_dump(exclude_none=True) for row in hours(range(5), b=1000)]
    *_, (_, last) = Stream(community("a")).send("readings", {"readings": rows})
    assert (last["code"], last["reason"][:18]) == ("too_large", "2 refused readings")


@pytest.mark.parametrize("seed", range(4))
def test_late_live_readings_and_a_restatement_give_the_bills_of_one_delivery(seed):
    config = random_community(seed)
    rows = random_readings(config, seed, range(APRIL - 20, APRIL + 10))
    late = [row for row in rows if row.meter == "home-0" and row.start < at(APRIL + 3)]
    run = Pipeline(config).read([row for row in rows if row not in late]).read(late).flush()
    setpoints = list(run.records["setpoints"])
    assert_same_bills(run.restate(), delivered(config, rows))
    assert {s["start"] for s in run.records["setpoints"][len(setpoints) :]} <= {stamp(APRIL + 10)}
    before = deepcopy(run.records)
    assert run.restate().records == before


@pytest.mark.parametrize("seed", range(4))
def test_a_delivery_gets_the_estimates_and_bills_that_its_readings_get_live(seed):
    config = random_community(seed, intake={"grace_minutes": 60 * (1 + seed % 2)})
    rows, random = random_readings(config, seed), Random(seed)
    rows = [row for n, row in enumerate(rows) if n < 20 or random.random() > 0.1]
    run = delivered(config, rows)
    assert "estimated" in set(run.bills.quality)
    assert_same_bills(run, Pipeline(config).read(rows).flush())


@pytest.mark.parametrize("seed", range(2))
def test_no_record_depends_on_the_size_of_the_parts(seed, monkeypatch):
    config = random_community(seed)
    rows = random_readings(config, seed, range(APRIL - 15, APRIL + 15))
    fewer = config.model_copy(update={"members": config.members[:-1]})

    def records():
        run = delivered(config, rows[len(rows) // 2 :]).deliver(rows[: len(rows) // 2])
        run.deliver(config=fewer, restate=True)
        return {topic: sorted(all, key=lambda r: r["id"]) for topic, all in run.records.items()}

    whole = records()
    monkeypatch.setattr("settlement.pipeline.Continue", partial(Continue, most_bills=20))
    assert records() == whole and whole["restatements"]


def test_an_alliance_is_restated_without_sending_past_schedules_again():
    plants = [
        {"id": "a", "plant": {"load_kw": [2]}},
        {"id": "b", "plant": {"load_kw": [0], "renewable_kw": [1]}},
    ]
    config = community(plants, vpp={"solver": "central"})
    rows, fix = hours(range(30), a=2000, b=-1000), hours([3], a=2500)
    run = delivered(config, rows)
    setpoints = list(run.records["setpoints"])
    assert_same_bills(run.deliver(fix), delivered(config, rows + fix))
    assert run.records["setpoints"] == setpoints
