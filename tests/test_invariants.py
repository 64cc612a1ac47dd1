"""What must hold for any community, checked on seeded random ones."""

from functools import cache
from random import Random

import numpy as np
import pandas as pd
import pytest

from settlement.model.handoffs import Dispatched
from settlement.pipeline import STAGES
from tests.scenario import at, random_community, random_readings, settled, stamp

seeds = pytest.mark.parametrize("seed", range(24))


@cache
def scenario(seed):
    config = random_community(seed)
    readings = random_readings(config, seed)
    return config, readings, settled(config, readings)


def by_member(run, column):
    return run.bills.pivot(index="window_start", columns="member", values=column)


def intervals_of(config, readings, monkeypatch):
    """What dispatch decided, which only its handoff shows by the interval."""
    seen, settlement = [], STAGES["settlement"]

    def listening(event, store):
        seen.extend([event] if isinstance(event, Dispatched) else [])
        return settlement(event, store)

    monkeypatch.setitem(STAGES, "settlement", listening)
    settled(config, readings)
    return seen


@seeds
def test_energy_balances_for_each_member_and_coalition(seed):
    _, readings, run = scenario(seed)
    bills = run.bills
    used = bills.consumed_wh + bills.battery_wh + bills.grid_export_wh + bills.shared_out_wh
    assert (used == bills.produced_wh + bills.grid_import_wh + bills.shared_in_wh).all()
    assert bills.consumed_wh.sum() == sum(r.load_wh for r in readings)
    assert bills.produced_wh.sum() == sum(r.generation_wh for r in readings)
    coalitions = bills.groupby(["window_start", "coalition"]).sum(numeric_only=True)
    lost = coalitions.shared_out_wh - coalitions.shared_in_wh
    if any(member.area for member in run.config.members):
        intervals = run.config.clock.intervals_per_hour
        assert lost.between(0, 0.04 * coalitions.shared_out_wh + intervals).all()
    else:
        assert not lost.any()


@seeds
def test_energy_balances_in_every_interval(seed):
    # A flush bills the part of an hour that has closed, so each revision adds one interval.
    config = random_community(seed, interval_minutes=15)
    readings = random_readings(config, seed, range(10, 14))
    run, size = settled(config, []), len(config.members)
    for first in range(0, len(readings), size):
        run.read(readings[first : first + size]).flush()
    energy = run.issued.set_index(["window_start", "member", "revision"]).filter(like="_wh")
    energy = energy.drop(columns="forecast_wh")
    interval = energy - energy.groupby(level=[0, 1]).shift(fill_value=0)
    assert len(interval) == len(readings)
    need = interval.consumed_wh - interval.produced_wh + interval.battery_wh
    assert (need.clip(lower=0) == interval.grid_import_wh + interval.shared_in_wh).all()
    assert (-need.clip(upper=0) == interval.grid_export_wh + interval.shared_out_wh).all()
    assert (interval.drop(columns="battery_wh") >= 0).all(axis=None)
    total = interval.groupby(level=[0, 2]).sum()
    assert (total.shared_in_wh <= total.shared_out_wh).all()


@seeds
def test_batteries_stay_within_level_and_power(seed, monkeypatch):
    config, readings, run = scenario(seed)
    flows = np.concatenate([e.battery_wh for e in intervals_of(config, readings, monkeypatch)])
    for place, member in enumerate(sorted(config.members, key=lambda member: member.id)):
        flow, battery = flows[..., place].ravel(), member.battery
        if battery is None:
            assert not flow.any()
            continue
        assert np.abs(flow).max() <= battery.power_kw * 1000 * config.interval_minutes / 60
        efficiency = np.where(flow > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency)
        level = np.cumsum(flow * efficiency)
        rounding = 0.0005 * len(flow)
        assert level.min() >= -rounding and level.max() <= battery.capacity_kwh * 1000 + rounding
        assert (level[flow < 0] >= battery.reserve * battery.capacity_kwh * 1000 - rounding).all()
        billed = run.bills.query("member == @member.id").battery_level_mwh.to_numpy()
        assert billed.min() >= 0 and billed.max() <= round(battery.capacity_kwh * 1e6)
        assert billed[-1] / 1000 == pytest.approx(level[-1], abs=rounding)


@seeds
def test_a_coalitions_amounts_add_up_to_its_cash_cost(seed):
    config, _, run = scenario(seed)
    bills = run.bills
    peak = pd.to_datetime(bills.window_start).dt.hour.between(16, 20) & bool(config.tariff.bands)
    other = bills.member.map({member.id: bool(member.tariff) for member in config.members})
    buys = np.where(other, 273_100, np.where(peak, 351_700, 211_300))
    sells = np.where(other, 59_700, round(config.tariff.export_price * 1e6))
    fee = round(config.tariff.sharing_fee * 1e6) * (config.dispatch.controller != "pooled")
    nanos = bills.grid_import_wh * buys - bills.grid_export_wh * sells + bills.shared_in_wh * fee
    sums = bills.assign(nanos=nanos).groupby(["window_start", "coalition"]).sum(numeric_only=True)
    assert (sums.amount_micros * 1000 - sums.nanos).abs().max() <= 500
    assert not sums.transfer_micros.any()
    parts = bills.grid_micros + bills.fee_micros + bills.transfer_micros
    assert (bills.amount_micros == parts).all()


@seeds
def test_identical_members_pay_the_same(seed):
    config = random_community(seed, formation={"transformer_loss": 0})
    amounts = by_member(settled(config, random_readings(config, seed)), "amount_micros")
    assert (amounts["twin-1"] - amounts["twin-2"]).abs().max() <= 1


@seeds
def test_under_a_constraint_they_do_until_it_first_parts_them(seed):
    run = scenario(seed)[2]
    amounts, coalitions = by_member(run, "amount_micros"), by_member(run, "coalition")
    together = (coalitions["twin-1"] == coalitions["twin-2"]).cummin()
    assert ((amounts["twin-1"] - amounts["twin-2"]).abs()[together] <= 1).all()


@seeds
def test_nobody_pays_more_than_alone_when_the_community_saved(seed):
    statements = pd.DataFrame(scenario(seed)[2].statements.values())
    assert statements.guarantee_micros.sum() == 0
    if statements.energy_micros.sum() <= statements.alone_micros.sum():
        assert (statements.amount_micros <= statements.alone_micros).all()
    else:
        assert (statements.amount_micros >= statements.alone_micros).all()


def test_the_random_communities_do_need_the_guarantee():
    statements = [s for seed in range(24) for s in scenario(seed)[2].statements.values()]
    assert any(s["guarantee_micros"] < 0 and s["saving_micros"] == 0 for s in statements)


@seeds
def test_block_size_changes_no_record(seed):
    config, readings, run = scenario(seed)
    for block in (len(config.members), Random(seed).randrange(2, 200)):
        assert settled(config, readings, block).records == run.records


@seeds
def test_the_order_of_members_and_of_an_intervals_rows_changes_no_record(seed):
    config, readings, run = scenario(seed)
    random = Random(seed)
    members = random.sample(config.members, len(config.members))
    shuffled = sorted(readings, key=lambda row: (row.start, random.random()))
    assert settled(config.model_copy(update={"members": members}), shuffled).records == run.records


@seeds
def test_an_hours_readings_change_neither_its_coalitions_nor_the_past(seed):
    config = random_community(seed, formation={"method": "stable", "max_size": 2})
    readings, hour = random_readings(config, seed), Random(seed).randrange(8, 17)
    others = random_readings(config, seed + 1000)
    changed = [
        new if at(hour) <= old.start < at(hour + 1) else old
        for old, new in zip(readings, others, strict=True)
    ]
    before, after = settled(config, readings).records, settled(config, changed).records

    def until(records, topic, key, end):
        return [record for record in records[topic] if record[key] <= stamp(end)]

    for topic, key, end in (
        ("coalitions", "window_start", hour),
        ("setpoints", "start", hour),
        ("billing", "window_start", hour - 1),
    ):
        assert until(before, topic, key, end) == until(after, topic, key, end)
    assert until(before, "billing", "window_start", hour) != until(
        after, "billing", "window_start", hour
    )
