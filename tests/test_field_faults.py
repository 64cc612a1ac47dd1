"""Inputs that broke other billing and metering products.

Those on clocks, rounding, prices, corrections and real batteries stand with their topics.
"""

from itertools import permutations

import pytest

from tests.scenario import BATTERY, Pipeline, community, hours, reading, settled


@pytest.mark.parametrize("rule", ["proportional", "egalitarian", "shapley"])
def test_identical_producers_are_paid_alike_in_any_order(rule):
    rows = hours([0], a=-3000, b=2000, c=-3000)
    for members in permutations("abc"):
        for order in permutations(rows):
            bills = settled(community(members, sharing={"rule": rule}), list(order)).bills
            assert bills.shared_out_wh.tolist() == [1000, 0, 1000]
            assert abs(bills.amount_micros[0] - bills.amount_micros[2]) <= 1


def test_an_absurd_quarter_hour_is_rejected_estimated_and_later_corrected():
    rows = [reading(meter, interval / 4, 100) for interval in range(12) for meter in "abc"]
    rows[3] = reading("a", 0.25, 23_944_000)
    run = settled(community("abc", interval_minutes=15), rows)
    [record] = run.records["rejected"]
    assert record["code"] == "implausible" and "23,944" in record["reason"]
    assert (run.bill("a", 0)["quality"], run.bill("a", 0)["consumed_wh"]) == ("estimated", 400)
    bill = run.read([reading("a", 0.25, 239)]).bill("a", 0)
    assert (bill["quality"], bill["consumed_wh"], bill["revision"]) == ("actual", 539, 1)


def test_import_and_export_rows_with_the_same_stamp_are_both_kept():
    rows = [
        reading("a", hour, **channel)
        for hour in range(3)
        for channel in ({"import_wh": 300}, {"export_wh": 500})
    ]
    bills = settled(community("a"), rows).bills
    assert (
        bills[["consumed_wh", "produced_wh", "amount_micros"]].values.tolist()
        == [[300, 500, 10_000]] * 3
    )


def test_a_channel_that_goes_missing_is_estimated_and_flagged():
    rows = [reading("a", 0, import_wh=10, export_wh=700), reading("a", 1, import_wh=20)]
    bill = settled(community("a"), rows).bill("a", 1)
    assert (bill["consumed_wh"], bill["produced_wh"], bill["quality"]) == (20, 700, "estimated")


def test_a_declared_channel_that_never_arrives_is_estimated_and_flagged():
    members = [{"id": "a", "meters": [{"id": "a", "channels": ["import", "export"]}]}, "b"]
    rows = [reading("a", 0, import_wh=10), reading("b", 0, -800)]
    bill = settled(community(members), rows).bill("a", 0)
    assert (bill["produced_wh"], bill["quality"]) == (800, "estimated")


def test_at_a_negative_price_exporting_past_a_full_battery_costs_money():
    member = {"id": "a", "battery": BATTERY | {"capacity_kwh": 0.95}}
    config = community([member], tariff={"import_price": 0.2, "export_price": -0.05})
    bills = settled(config, hours([0], a=-1000) + hours([1], a=-4000)).bills
    assert bills[["battery_wh", "amount_micros"]].values.tolist() == [[1000, 0], [0, 200_000]]


@pytest.mark.parametrize("controller", ["online-coalition", "pooled"])
def test_when_export_earns_more_than_import_costs_nothing_is_cycled_or_shared(controller):
    config = community(
        [{"id": "a", "battery": BATTERY}, {"id": "b", "battery": BATTERY}],
        tariff={"import_price": 0.2, "export_price": 0.3},
        dispatch={"controller": controller},
    )
    bills = Pipeline(config).read(hours([0], a=-3000, b=500) + hours([1], a=900, b=-900)).bills
    assert not bills.battery_wh.any() and not bills.shared_in_wh.any()
    assert bills.amount_micros.tolist() == [-900_000, 100_000, 180_000, -270_000]
