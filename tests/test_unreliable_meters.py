"""A seeded simulation of duplicates, reordering, gaps and late corrections."""

from collections import Counter
from random import Random

import pandas as pd
import pytest

from tests.scenario import Pipeline, random_community, random_readings, settled

ACROSS_THE_MONTHS_END = range(30 * 24 - 30, 30 * 24 + 20)
seeds = pytest.mark.parametrize("seed", range(16))


def mangled(readings, seed):
    """Every true reading arrives in the end, and after any wrong one for its interval."""
    random, count = Random(seed), len(readings)
    outages = {(r.meter, r.start.day) for r in readings if random.random() < 2 / count}
    arrivals = []
    for place, row in enumerate(readings):
        delay = random.choice([0] * 6 + [random.uniform(0, 20), random.uniform(0, count)])
        if (row.meter, row.start.day) in outages:
            delay = random.uniform(count / 2, count)
        arrivals.append((place + delay + 0.5, row))
        if random.random() < 0.1:
            arrivals.append((place + delay + random.uniform(1, count), row))
        if delay and random.random() < 0.4:
            wrong = random.choice([{"load_wh": 4321}, {"load_wh": 10**9}, {"quality": "estimated"}])
            arrivals.append((place, row.model_copy(update=wrong)))
    return [row for _, row in sorted(arrivals, key=lambda arrival: arrival[0])]


def troubled_run(config, readings, seed):
    run, rows, random = Pipeline(config), mangled(readings, seed), Random(seed)
    while rows:
        size = random.choice([1, 5, 60, 300])
        run.read(rows[:size], separate=random.random() < 0.1)
        rows = rows[size:]
        if random.random() < 0.1:
            run.flush()
    run.flush()
    assert set(run.rejections) == {"implausible"}
    assert run.issued.revision.max() > 0 and "estimated" in set(run.issued.quality)
    return run


def billed(run):
    totals = Counter()
    for (_, member), statement in run.statements.items():
        totals[member] += statement["amount_micros"]
    return totals


@seeds
def test_one_coalition_without_batteries_ends_with_the_clean_runs_bills(seed):
    config = random_community(seed, formation={}, billing={"vat_rate": 0.2, "monthly_fee": 3})
    # With areas, the forecast decides who shares with whom.
    members = [m.model_copy(update={"battery": None, "area": None}) for m in config.members]
    config = config.model_copy(update={"members": members})
    readings = random_readings(config, seed, ACROSS_THE_MONTHS_END)
    run, clean = troubled_run(config, readings, seed), settled(config, readings)
    assert set(run.bills.coalition) == {1}
    same = ["member", "window_start", "quality", "amount_micros", "alone_micros", "shared_in_wh"]
    pd.testing.assert_frame_equal(run.bills[same], clean.bills[same])
    assert billed(run) == billed(clean)


@seeds
def test_any_other_community_still_balances_to_the_micro(seed):
    config = random_community(seed)
    readings = random_readings(config, seed, ACROSS_THE_MONTHS_END)
    run = troubled_run(config, readings, seed)
    issued, bills = run.issued, run.bills
    assert issued.id.is_unique and set(bills.quality) == {"actual"}
    assert bills.consumed_wh.sum() == sum(row.load_wh for row in readings)
    assert not issued.groupby(["window_start", "coalition", "revision"]).transfer_micros.sum().any()
    by_hour = issued.groupby(["window_start", "member"]).adjustment_micros.sum()
    assert by_hour.tolist() == bills.amount_micros.tolist()
    used = issued.consumed_wh + issued.battery_wh + issued.grid_export_wh + issued.shared_out_wh
    assert (used == issued.produced_wh + issued.grid_import_wh + issued.shared_in_wh).all()
    months = bills.groupby(bills.window_start.str[:7]).amount_micros.sum()
    assert sum(billed(run).values()) == ((months + 5000) // 10_000).sum() * 10_000


@pytest.mark.parametrize("seed", range(6))
def test_where_a_troubled_stream_is_cut_into_blocks_changes_no_record(seed):
    config = random_community(seed, interval_minutes=60)
    rows = mangled(random_readings(config, seed, ACROSS_THE_MONTHS_END), seed)
    for options in ({"separate": True}, {"more": True}):
        runs = [Pipeline(config).read(rows, size, **options).flush() for size in (1, 37, len(rows))]
        for topic in ("billing", "statements", "coalitions", "setpoints"):
            assert runs[0].records[topic] == runs[1].records[topic] == runs[2].records[topic]
