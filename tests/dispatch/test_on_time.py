"""Coalitions and setpoints come on time, whatever billing waits for."""

from random import Random

import pandas as pd
import pytest

import wattpool
from tests.dispatch.devices import homes, metered
from tests.scenario import Pipeline, at, community, hours, reading, stamp

HOURS = 96
SPOT = {"import_price": {"series": "spot", "markup": 0.14}, "export_price": {"series": "spot"}}


def flats(others="ab", allocation="dynamic", **terms):
    sharing = {"allocation": allocation, "rule": "price"}
    owner = metered("owner", capacity_kwh=10, power_kw=5)
    return community(
        [*others, owner], sharing=sharing, dispatch={"controller": "lookahead"}, **terms
    )


def owner(hour, level_wh=5000):
    return reading("owner", hour, -100, battery_level_wh=level_wh)


def starts(run, topic="setpoints"):
    return [r["start" if topic == "setpoints" else "window_start"] for r in run.records[topic]]


def tick(run, moment):
    return run.publish("readings", type="tick", at=at(moment))


def in_time(run, rows_of, *, separate=False, ticks=False):
    """Play `HOURS`. `rows_of` gives an hour's live rows, and those that come next morning."""
    count, waiting = 0, []
    for hour in range(HOURS):
        count += stamp(hour) in starts(run)
        live, late = rows_of(hour)
        run.read(live, separate=separate)
        waiting += late
        if hour % 24 == 8:
            due = [row for row in waiting if row.start < at(hour - 8)]
            run.read(due, separate=separate)
            waiting = waiting[len(due) :]
        if ticks:
            tick(run, hour + 1)
    return count


def all_live(hour):
    return [*hours([hour], a=500, b=500), owner(hour)], []


def one_silent(hour):
    return [row for row in all_live(hour)[0] if hour < 24 or row.meter != "b"], []


def late_flats(hour):
    return [owner(hour)], hours([hour], a=500, b=500)


def late_shares(hour):
    shares = [reading(meter, hour, shared_in_wh=50) for meter in "ab"]
    return all_live(hour)[0], [*shares, reading("owner", hour, shared_out_wh=100)]


@pytest.mark.parametrize(
    ("rows_of", "terms"),
    [
        (all_live, {}),
        (one_silent, {}),
        (late_shares, {"allocation": "operator"}),
        (late_flats, {}),
        (late_flats, {"intake": {"grace_minutes": 2880}}),
        (late_flats, {"intake": {"grace_minutes": 0, "close_by_clock": True}}),
    ],
)
@pytest.mark.parametrize("separate", [False, True])
def test_every_setpoint_but_the_first_is_in_time(rows_of, terms, separate):
    """Single messages do not show that a meter is silent, so there a tick does."""
    run = Pipeline(flats(**terms))
    ticks = separate or "close_by_clock" in terms.get("intake", {})
    assert in_time(run, rows_of, separate=separate, ticks=ticks) == HOURS - 1
    assert {stamp(hour) for hour in range(1, HOURS)} <= set(starts(run, "coalitions"))
    assert run.bill("a", 60)["forecast_wh"] == 500
    assert run.rejections == []


def test_without_ticks_a_meter_that_dies_costs_one_setpoint():
    assert in_time(Pipeline(flats()), one_silent, separate=True) == HOURS - 2


def test_a_missing_price_holds_up_the_bills_and_not_the_setpoints():
    run = Pipeline(community([metered("owner")], tariff=SPOT, dispatch={"controller": "lookahead"}))
    run.price("spot", (0, 30, 0.1), (31, 72, 0.1))
    for hour in range(72):
        run.read([reading("owner", hour, 300, battery_level_wh=0)])
        assert starts(run)[-1] == stamp(hour + 1)
    assert len(run.bills) == 30
    run.price("spot", (30, 31, 0.5))
    assert len(run.bills) == 72 and run.bill("owner", 30)["amount_micros"] == 300 * 640
    assert starts(run) == sorted(starts(run))


def test_the_last_rows_of_a_batch_count_without_a_grace():
    def played(grace):
        run, level = Pipeline(flats("abcd", intake={"grace_minutes": grace})), 0
        for hour in range(48):
            need = -4000 if 10 <= hour % 24 < 14 else 300
            level = min(max(level - need // 2, 0), 10_000)
            rows = hours([hour], **dict.fromkeys("abcd", 200))
            run.read([*rows, reading("owner", hour, need // 2, battery_level_wh=level)])
            assert run.records["setpoints"][-1]["level_mwh"] == 1000 * level
        return run.bills[["forecast_wh", "amount_micros", "alone_micros", "battery_level_mwh"]]

    pd.testing.assert_frame_equal(played(0), played(60))


def test_a_batterys_late_readings_put_its_level_and_its_shadow_right():
    needs, levels = [-2000, -1000, 0, 500, 0, 0, 900, 0], [1000, 2900, 2900, 900, 900, 900, 0, 0]
    own = [
        reading("owner", hour, need, battery_level_wh=level)
        for hour, (need, level) in enumerate(zip(needs, levels, strict=True))
    ]
    punctual, late = Pipeline(flats()), Pipeline(flats())
    for hour, row in enumerate(own):
        punctual.read([*hours([hour], a=500, b=500), row])
        late.read([*hours([hour], a=500, b=500), *[row] * (hour not in (2, 3, 4))])
    late.read(own[2:5])
    same = ["amount_micros", "alone_micros", "battery_level_mwh", "quality"]
    pd.testing.assert_frame_equal(late.flush().bills[same], punctual.flush().bills[same])


def test_billing_goes_by_the_coalitions_that_were_announced():
    members = [metered("a"), *"bcd"]
    config = community(members, formation={"method": "stable", "max_size": 2})
    needs, run = homes(0, 3), Pipeline(config)
    rows = [reading(m, h, int(needs[m][h])) for h in range(72) for m in "abcd"]
    run.read(rows[:96])
    for row in rows[96::4]:
        run.read([row])
    announced = list(run.records["coalitions"])
    assert announced[-1]["window_start"] == stamp(72) and len(run.bills) == 96
    run.read([row for row in rows[96:] if row.meter != "a"])
    assert len(run.bills) == 288
    hours_announced = {record["window_start"] for record in announced[:-1]}
    assert len(hours_announced) == 71  # it took one hour to see that the others were silent
    standing = [r for r in run.records["coalitions"] if r["window_start"] in hours_announced]
    assert standing == announced[:-1]
    latest = {record["window_start"]: record for record in run.records["coalitions"]}
    for start, bills in run.bills.groupby("window_start"):
        billed = sorted(sorted(group) for _, group in bills.groupby("coalition").member)
        assert billed == sorted(latest[start]["coalitions"])


def test_ticks_do_not_overtake_a_replay_and_end_a_day_after_the_last_reading():
    run = Pipeline(flats()).read(all_live(0)[0]).read(all_live(1)[0])
    assert starts(tick(run, 500))[-1] == stamp(2)
    assert starts(run.read(all_live(2)[0]))[-1] == stamp(3)
    for hour in range(4, 40):
        tick(run, hour)
    assert starts(run) == [stamp(hour) for hour in range(27)] and len(run.bills) == 9


@pytest.mark.parametrize("wrong", [reading("a", 20, 500), owner(40)], ids=["flat", "battery"])
def test_one_meter_with_a_wrong_clock_does_not_move_control(wrong):
    run = Pipeline(flats()).read(all_live(0)[0]).read(all_live(1)[0])
    assert starts(run.read([wrong]))[-1] == stamp(2)
    for hour in range(2, 6):
        assert starts(run.read(all_live(hour)[0]))[-1] == stamp(hour + 1)


def troubled(seed):
    """Three days of rows, in which meters fall silent for hours and then catch up."""
    random, needs, rows = Random(seed), homes(seed, 3), []
    for meter in "abcd":
        silent_until = 0
        for hour in range(72):
            if hour > max(silent_until, 1) and random.random() < 0.06:
                silent_until = hour + random.choice([1, 3, 9, 30])
            level = {"battery_level_wh": random.randrange(6000)} if meter in "ac" else {}
            row = reading(meter, hour, int(needs[meter][hour]), **level)
            rows.append((max(hour, silent_until), hour, random.random(), row))
    return [row for *_, row in sorted(rows, key=lambda row: row[:3])]


def street(seed):
    sharing = [{}, {"allocation": "dynamic"}, {"allocation": "static", "rule": "price"}][seed % 3]
    dispatch = {"controller": "lookahead", "horizon_hours": 6}
    members = [metered("a"), {"id": "b"}, metered("c"), {"id": "d"}]
    return community([m | {"share": 0.25} for m in members], sharing=sharing, dispatch=dispatch)


@pytest.mark.parametrize("seed", range(6))
def test_where_late_messages_are_cut_into_blocks_changes_no_record(seed):
    rows = troubled(seed)
    first, *others = (
        Pipeline(street(seed)).read(rows, size, separate=True).flush() for size in (1, 29, 999)
    )
    for topic in ("billing", "statements", "coalitions", "setpoints"):
        assert all(run.records[topic] == first.records[topic] for run in others)
    assert starts(first) == sorted(starts(first))


@pytest.mark.parametrize("seed", range(6))
def test_late_messages_end_with_the_bills_of_punctual_ones(seed):
    rows = troubled(seed)
    late = Pipeline(street(seed)).read(rows, 29, separate=True).flush()
    punctual = Pipeline(street(seed)).read(sorted(rows, key=lambda row: row.start)).flush()
    same = ["amount_micros", "alone_micros", "battery_level_mwh", "quality"]
    pd.testing.assert_frame_equal(late.bills[same], punctual.bills[same])
    pd.testing.assert_series_equal(late.restate().bills.forecast_wh, punctual.bills.forecast_wh)


@pytest.mark.parametrize("load", [{}, {"load_kwh": float("nan")}])
def test_a_forecast_of_generation_alone_keeps_the_usual_load(load):
    times = pd.date_range(at(0), periods=HOURS, freq="h")
    sun = {"meter": "a", "start": times, "generation_kwh": 2.0 * (times.hour // 5 == 2)}
    forecasts = pd.DataFrame(sun | load | {"issued_at": at(-1)})
    terms = community("a").model_dump(mode="json", exclude_unset=True)
    books = wattpool.settle(terms, pd.DataFrame(sun | {"load_kwh": 1.0}), forecasts=forecasts)
    assert books.bills.forecast_wh.tail(24).tolist() == [1000] * 10 + [-1000] * 5 + [1000] * 9
