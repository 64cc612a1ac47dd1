"""A real battery: its reported level steers the setpoint, and the bill follows the meter."""

from tests.scenario import Pipeline, community, reading, stamp


def real_battery(**battery):
    battery |= {"capacity_kwh": 10, "power_kw": 5, "discharge_efficiency": 1, "mode": "metered"}
    return Pipeline(community([{"id": "a", "battery": battery}])).forecast(1, issued=0, a=3000)


def last_setpoint(run):
    setpoint = run.records["setpoints"][-1]
    return setpoint["start"], setpoint["level_mwh"], setpoint["charge_wh"]


def test_the_reported_level_steers_the_setpoint():
    run = real_battery().read([reading("a", 0, 0, battery_level_wh=1200)])
    assert last_setpoint(run) == (stamp(1), 1_200_000, -1200)


def test_the_bill_follows_the_meter_when_the_battery_ignores_its_setpoint():
    run = real_battery().read([reading("a", 0, 0, battery_level_wh=8000)])
    assert last_setpoint(run) == (stamp(1), 8_000_000, -3000)
    bill = run.read([reading("a", 1, 3000, battery_level_wh=8000)]).bill("a", 1)
    # Left to itself, the battery would have covered the whole hour.
    assert (bill["amount_micros"], bill["alone_micros"]) == (600_000, 0)
    assert (bill["battery_wh"], bill["battery_level_mwh"]) == (0, 8_000_000)


def test_a_battery_below_its_reserve_still_gets_a_plan_and_is_not_discharged():
    run = real_battery(reserve=0.15).read([reading("a", 0, 0, battery_level_wh=1400)])
    assert last_setpoint(run) == (stamp(1), 1_400_000, 0)
    run.forecast(2, issued=1, a=-2000).read([reading("a", 1, 3000, battery_level_wh=1400)])
    assert last_setpoint(run) == (stamp(2), 1_400_000, 2000)


def test_a_battery_that_reports_no_level_is_taken_to_have_followed_its_plan():
    run = real_battery().read([reading("a", 0, 0, battery_level_wh=8000), reading("a", 1, 0)])
    assert last_setpoint(run)[:2] == (stamp(2), 5_000_000)
