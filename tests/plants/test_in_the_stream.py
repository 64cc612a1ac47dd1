"""An alliance's bills, worked out by hand."""

import pandas as pd
import pytest

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError
from tests.scenario import Pipeline, at, community, hours, reading

VPP = {"solver": "central", "allocation": "nash", "distance_fee": 0.01}
VPP["distances"] = [{"between": ["town", "works"], "distance": 1}]
TURBINE = {"max_kw": 60, "linear_cost": 0.15}


def pair(town=None, works=None, vpp=VPP, **terms):
    """60 kW at 0.15 and 0.01 of fees save 2.40 an hour against 0.20; halved at a price of 0.175."""
    members = [
        {"id": "town", "plant": {"load_kw": [100]} if town is None else town},
        {"id": "works", "plant": {"load_kw": [0], "turbines": [TURBINE]} | (works or {})},
    ]
    return community(members, vpp=vpp, **terms)


def parts(bill):
    return [bill[f"{name}_micros"] / 1e6 for name in ("grid", "fee", "transfer", "amount", "alone")]


def test_trades_are_paid_as_scheduled_and_deviations_at_the_grids_prices():
    run = Pipeline(pair()).read(hours(range(2), town=100_000, works=-60_000))
    run.read(hours([2], town=50_000, works=-45_000)).flush()
    assert parts(run.bill("town", 0)) == pytest.approx([8, 0.3, 10.5, 18.8, 20])
    # Alone it would have stood still, and so have saved 9.00 of gas.
    assert parts(run.bill("works", 0)) == pytest.approx([0, 0.3, -10.5, -10.2, -9])
    assert parts(run.bill("town", 2)) == pytest.approx([-1, 0.3, 10.5, 9.8, 10])
    assert parts(run.bill("works", 2)) == pytest.approx([3, 0.3, -10.5, -7.2, -6])
    assert (run.bill("town", 0)["rule"], run.records["coalitions"][0]["method"]) == (
        "nash",
        "central",
    )
    assert run.records["coalitions"][0]["expected_saving_micros"] == 2_400_000

    run.read([reading("town", 0, 110_000)]).flush()
    revised = run.bill("town", 0)
    assert (revised["revision"], revised["adjustment_micros"]) == (1, 2_000_000)
    assert not run.issued.groupby(["window_start", "revision"]).transfer_micros.sum().any()


def test_tomorrow_is_published_at_the_gate_from_its_forecasts():
    run = Pipeline(pair()).forecast(30, 21, town=40_000).forecast(31, 22, town=1)
    assert run.rejections == ["too_late"]
    run.read(hours(range(21), town=100_000, works=-60_000))
    assert len(run.records["setpoints"]) == 2 * 24
    run.read(hours([21], town=100_000, works=-60_000))
    works = [s["plant"] for s in run.records["setpoints"] if s["member"] == "works"]
    assert [plan["turbines_wh"] for plan in works] == [[60_000]] * 30 + [[40_000]] + [[60_000]] * 17
    assert (works[30]["traded_wh"], works[0]["price_micros"]) == (
        {"town": -40_000},
        {"town": 175_000},
    )


def test_no_record_depends_on_where_blocks_are_cut_even_as_the_clocks_change():
    config = pair(timezone="Europe/Vienna", interval_minutes=30)
    first = (at("2026-03-28T19:00Z") - at(0)).total_seconds() / 3600
    rows = hours([first + n / 2 for n in range(61)], town=49_000, works=-30_500)
    whole, cut = (Pipeline(config).read(rows, block).flush() for block in (None, 3))
    assert whole.records == cut.records and whole.rejections == []
    assert len(whole.records["setpoints"]) == 2 * 2 * (24 + 23 + 24)
    assert whole.bills.shared_in_wh.sum() == 61 * 30_000


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        (pair(town={}), "'town' has no forecast for 2026-03-02T00:00:00Z"),
        (pair(town={"load_kw": [100], "import_limit_kw": 90}), "import_limit_kw of 90"),
        (pair(vpp=VPP | {"solver": "admm", "max_iterations": 2}), "reached no agreement"),
    ],
    ids=["forecast", "limit", "agreement"],
)
def test_a_day_without_a_schedule_says_why_and_is_billed_at_the_grids_prices(config, reason):
    run = Pipeline(config).read(hours(range(2), town=80_000, works=-10_000)).flush()
    [rejected] = run.records["rejected"]
    assert rejected["code"] == "no_schedule" and reason in rejected["reason"]
    assert run.bills.amount_micros.tolist() == [16_000_000, -1_000_000] * 2
    assert {record["method"] for record in run.records["coalitions"]} == {"alone"}


def test_a_change_of_terms_within_a_day_schedules_it_again():
    dearer = {"id": "works", "plant": {"turbines": [TURBINE | {"linear_cost": 0.5}]}}
    config = pair(changes=[{"from": "2026-03-02T05:00", "members": [dearer]}])
    run = Pipeline(config).read(hours(range(7), town=100_000, works=0)).flush()
    assert run.bills.shared_in_wh[::2].tolist() == [60_000] * 5 + [0] * 2
    setpoints = pd.DataFrame(run.records["setpoints"])
    assert setpoints.id.is_unique and setpoints.revision.tolist() == [0] * 48 + [1] * 48


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (pair(vpp=None), r"members\[1\].plant: needs a \[vpp\] table"),
        (pair(vpp={"distance_fee": 1}), "neither `distances` nor `lines` join 'town' and 'works'"),
        (pair(vpp={"distances": [{"between": ["town", "x"], "distance": 1}]}), "two different"),
        (pair(vpp={"lines": [{"between": ["a", "b"], "resistance": 0}]}), "an impedance of"),
        (pair(town={"load_kw": [1] * 7}), "its 7 values do not divide a day"),
        (
            pair(
                works={
                    "sessions": [
                        {"arrives": "08:30", "leaves": "11:00", "energy_kwh": 21, "power_kw": 10}
                    ]
                }
            ),
            r"sessions\[1\].energy_kwh: .* at most 20 kWh",
        ),
        (community([{"id": "a", "area": "north"}], vpp={}), "area: is not for plants"),
        (community("abcdefghijk", vpp={}, interval_minutes=15), "at most 10 plants"),
    ],
    ids=range(8),
)
def test_faults_of_the_configuration(config, message):
    with pytest.raises(ConfigError, match=message):
        checked_schedule(config)
