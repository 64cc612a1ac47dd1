"""The receding horizon, on days that can be worked out by hand, and against a linear programme."""

import numpy as np
import pandas as pd
import pytest

from settlement.planning.optimum import BatteryLimits, Homes, least_cost
from tests.scenario import Pipeline, community, hours, random_community, random_readings, reading

LOSSLESS = {"capacity_kwh": 4, "power_kw": 4, "charge_efficiency": 1, "discharge_efficiency": 1}
PEAK = [{"from": "18:00", "to": "19:00", "import_price": 0.5}]


def two_days(battery=LOSSLESS, fee=0.0, **dispatch):
    """a needs 1 kWh and b 2 kWh in every hour. The first day teaches the forecast."""
    config = community(
        [{"id": "a", "battery": battery | {"charge_efficiency": 0.8}}, "b"],
        tariff={"import_price": 0.2, "export_price": 0.1, "sharing_fee": fee, "bands": PEAK},
        dispatch={"controller": "lookahead"} | dispatch,
    )
    return Pipeline(config).read(hours(range(48), a=1000, b=2000)).flush()


def flows(run):
    bills = run.bills[run.bills.battery_wh != 0]
    return dict(zip(bills.window_start.str[8:13], bills.battery_wh, strict=True))


def test_it_buys_ahead_of_the_peak_and_serves_a_partner():
    run = two_days()
    assert flows(run) == {"03T17": 3750, "03T18": -3000}
    assert run.bill("b", 42)["shared_in_wh"] == 2000
    # Alone, a would have stored its own 1 kWh for 0.25, in place of 0.50.
    totals = run.bills.groupby("member")[["amount_micros", "alone_micros"]].sum()
    assert totals.alone_micros["a"] == 46 * 200_000 + 500_000 + 250_000
    assert totals.amount_micros.sum() == totals.alone_micros.sum() - 500_000
    assert (totals.amount_micros < totals.alone_micros).all()


def test_the_fee_the_wear_and_the_reserve_are_heeded():
    assert flows(two_days(fee=0.26)) == {"03T17": 1250, "03T18": -1000}
    assert flows(two_days(wear_price=0.24)) == flows(two_days())
    assert flows(two_days(wear_price=0.26)) == {}
    bills = two_days(LOSSLESS | {"reserve": 0.25}).bills
    drawn = bills[bills.battery_wh < 0]
    assert len(drawn) and (drawn.battery_level_mwh >= 1_000_000).all()


def test_without_a_forecast_it_says_that_it_fell_back():
    controllers = [setpoint["controller"] for setpoint in two_days().records["setpoints"]]
    # By 23:00 it has seen each of the 23 hours that follow.
    assert controllers == ["online-coalition"] * 23 + ["lookahead"] * 26


def on_a_series(prices, need, battery, known_at=0):
    price = {"series": "spot"}
    config = community(
        [{"id": "a", "battery": battery}, "b"],
        tariff={"import_price": price | {"markup": 0.05}, "export_price": price},
        dispatch={"controller": "lookahead", "horizon_hours": 48, "prices_known_at": known_at},
    )
    run = Pipeline(config).price("spot", *((h - 24, h - 23, p) for h, p in enumerate(prices)))
    for hour in range(need.shape[1]):
        run.forecast(hour, -1, a=int(need[0, hour]), b=int(need[1, hour]))
    rows = [reading(m, h, int(need[n, h])) for h in range(24) for n, m in enumerate("ab")]
    return run.read(rows).flush()


@pytest.mark.parametrize("seed", range(10))
def test_with_true_forecasts_it_is_the_optimum(seed):
    """After the first day nothing is needed or earned, so the horizon's end is harmless."""
    random = np.random.default_rng(seed)
    prices, need = np.zeros(120), np.zeros((2, 96), int)
    prices[24:48], need[:, :24] = (
        random.uniform(0.01, 0.3, 24).round(4),
        random.integers(-2000, 2000, (2, 24)),
    )
    battery = {
        "capacity_kwh": 5,
        "power_kw": 2,
        "charge_efficiency": 0.9,
        "discharge_efficiency": 0.95,
    }
    cost = on_a_series(prices, need, battery).bills.amount_micros.sum() / 1e6
    day, stored = prices[24:48], [BatteryLimits(5, 0, 2, 0.9, 0.95), None]
    same = np.zeros(2, int)
    homes = Homes(
        [*"ab"],
        need[:, :24] / 1000,
        0 * need[:, :24],
        np.array([[day + 0.05, day]]),
        same,
        same,
        stored,
        0,
        1,
    )
    assert cost == pytest.approx(least_cost(homes, np.arange(2)), abs=0.002)


def test_it_knows_no_price_before_it_is_published():
    """Today's only cheap hour is 05:00. It pays to buy then only for tomorrow's spike."""
    prices, need = np.full(120, 0.2), np.zeros((2, 96), int)
    prices[24 + 5], prices[48 + 3] = 0.16, 1.0
    early, late = (flows(on_a_series(prices, need, LOSSLESS, known_at)) for known_at in (5, 6))
    assert early["02T05"] == 4000 and "02T05" not in late


@pytest.mark.parametrize("seed", range(6))
def test_the_future_and_the_cut_of_blocks_change_nothing(seed):
    config = random_community(seed, dispatch={"controller": "lookahead"})
    readings = random_readings(config, seed, range(40))
    past = [row for row in readings if row.start < readings[-1].start.replace(hour=8, minute=0)]
    whole, cut = Pipeline(config).read(readings), Pipeline(config).read(past, block=7)
    assert cut.records["setpoints"][-1]["controller"] == "lookahead"
    for topic in ("setpoints", "coalitions"):
        assert cut.records[topic] == whole.records[topic][: len(cut.records[topic])]
    pd.testing.assert_frame_equal(cut.bills, whole.bills[: len(cut.bills)])


def test_a_forecast_issued_later_is_not_used_earlier():
    config = community(
        [{"id": "a", "battery": LOSSLESS | {"charge_efficiency": 0.8}}],
        tariff={"import_price": 0.2, "export_price": 0.1, "bands": PEAK},
        dispatch={"controller": "lookahead"},
    )
    for issued, charged in ((40.9, {"03T17": 2500}), (41.1, {})):
        run = Pipeline(config).forecast(42, issued, a=2000).read(hours(range(42), a=0))
        assert flows(run) == charged
