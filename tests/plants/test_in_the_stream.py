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
    # Of 60 kWh, the town takes 50 and the works give 45. The town buys 5 for 1.00, which the works
    # make good; the 10 that neither had are undone at the middle price of 0.15.
    assert parts(run.bill("town", 2)) == pytest.approx([1, 0.3, 10.5 - 1 - 1.5, 9.3, 10])
    assert parts(run.bill("works", 2)) == pytest.approx([0, 0.3, -8, -7.7, -0.15 * 45])
    assert run.bill("town", 2)["shared_in_wh"] == run.bill("works", 2)["shared_out_wh"] == 45_000
    assert (run.bill("town", 0)["rule"], run.records["coalitions"][0]["method"]) == (
        "nash",
        "central",
    )
    assert run.records["coalitions"][0]["expected_saving_micros"] == 2_400_000

    run.read([reading("town", 0, 110_000)]).flush()
    revised = run.bill("town", 0)
    assert (revised["revision"], revised["adjustment_micros"]) == (1, 2_000_000)
    assert not run.issued.groupby(["window_start", "revision"]).transfer_micros.sum().any()


def test_a_plant_that_delivers_nothing_makes_good_what_its_buyer_lost():
    run = Pipeline(pair()).read(hours([0], town=100_000, works=0)).flush()
    town, works = run.bill("town", 0), run.bill("works", 0)
    assert town["shared_in_wh"] == works["shared_out_wh"] == 0
    # The town pays 18.80 as if the trade had been kept: 60 kWh at 0.20 and not at 0.175 cost 1.50.
    assert (parts(town), parts(works)) == (
        pytest.approx([20, 0.3, -1.5, 18.8, 20]),
        pytest.approx([0, 0.3, 1.5, 1.8, 0]),
    )
    statement = next(s for s in run.records["statements"] if s["member"] == "works")
    lines = {line["kind"]: line["micros"] for line in statement["lines"]}
    assert lines["deviation"] == 1_500_000 and statement["saving_micros"] < 0


def test_each_plant_has_its_own_tariff():
    members = [
        {"id": "town", "tariff": "dear", "plant": {"load_kw": [100]}},
        {"id": "works", "plant": {"load_kw": [0], "turbines": [TURBINE | {"linear_cost": 0.25}]}},
    ]
    tariffs = {"dear": {"import_price": 0.4, "export_price": 0.1}}
    run = Pipeline(community(members, vpp=VPP, tariffs=tariffs))
    run.read(hours([0], town=100_000, works=-60_000)).flush()
    # 60 kWh at 0.25 and 0.01 of fees save 8.40 against 0.40, and each gets half.
    assert parts(run.bill("town", 0))[3:] == pytest.approx([40 - 4.2, 40], abs=1e-3)
    assert parts(run.bill("works", 0))[3:] == pytest.approx([-15 - 4.2, -15], abs=1e-3)


def test_a_turbine_that_ran_at_midnight_is_not_started_again():
    """On its first day, which is a circle, it never starts. Nor does it on the second."""
    starting = {"turbines": [TURBINE | {"min_kw": 30, "start_cost": 100}]}
    run = Pipeline(pair(works=starting)).read(hours(range(23), town=100_000, works=-60_000))
    first, second = (s["plants"][1] for s in run.records["schedules"])
    assert first["closing"][0]["running"] == [True] and first["closing"][1]["running"] == [False]
    # From standing still, a day's saving of 57.60 would not pay for the start.
    assert second["figures"]["shared_out_wh"] == [60_000] * 24


def test_storage_begins_a_day_as_it_ended_the_last():
    storage = {"capacity_kwh": 40, "power_kw": 20}
    town = {"load_kw": [100], "storage": storage}
    bands = [{"from": "00:00", "to": "06:00", "import_price": 0.12}]
    tariff = {"import_price": 0.2, "export_price": 0.1, "bands": bands}
    run = Pipeline(pair(town, tariff=tariff)).read(hours(range(71), town=100_000, works=-60_000))
    days = [s["plants"][0] for s in run.records["schedules"]]
    ended = [day["closing"][0]["level_kwh"] for day in days]
    # Half full on the first day. Then empty, since the night is cheaper than what it would keep.
    assert ended == pytest.approx([20, 0, 0, 0], abs=1e-2)
    assert [day["setpoints"][0][1] / 1e6 for day in days[1:]] == pytest.approx(ended[:-1], abs=1e-2)


def test_the_coalitions_record_bounds_what_any_schedule_could_save():
    run = Pipeline(pair(vpp=VPP | {"solver": "admm"})).read(hours([0], town=100_000, works=-60_000))
    record = run.records["coalitions"][0]
    assert record["expected_saving_micros"] <= 2_400_000 <= record["upper_bound_micros"] < 2_420_000


def test_without_kafka_an_external_plant_is_left_to_the_grid():
    config = pair(town={"external": True}, vpp=VPP | {"solver": "admm"})
    run = Pipeline(config).read(hours([0], town=80_000, works=0)).flush()
    assert "'town' is external" in run.records["rejected"][0]["reason"]
    assert run.bill("town", 0)["amount_micros"] == 16_000_000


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
    run = Pipeline(config).read(hours(range(7), town=100_000, works=-60_000)).flush()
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
        (pair(town={"external": True}), "needs `vpp.solver = 'admm'`"),
        (pair(town={"external": True, "load_kw": [1]}, vpp={}), "load_kw: belongs in the external"),
        (community([{"id": "a", "area": "north"}], vpp={}), "area: is not for plants"),
        (community("abcdefghijk", vpp={}, interval_minutes=15), "at most 10 plants"),
    ],
    ids=range(10),
)
def test_faults_of_the_configuration(config, message):
    with pytest.raises(ConfigError, match=message):
        checked_schedule(config)
