import pytest

from tests.scenario import at, community, hours, reading, settled


def march(run, name):
    return [s[f"{name}_micros"] for (period, _), s in run.statements.items() if period == "2026-03"]


def test_one_euro_split_three_ways():
    config = community("abc", sharing={"rule": "equal", "guarantee": False})
    run = settled(config, hours([0], a=1000, b=1500, c=2500))
    assert march(run, "amount") == [340_000, 330_000, 330_000]


def test_vat_is_on_the_total_not_on_each_line():
    run = settled(community("a", billing={"vat_rate": 0.2}), hours(range(3), a=150))
    assert run.bills.amount_micros.tolist() == [30_000] * 3
    assert (march(run, "vat"), march(run, "amount")) == ([20_000], [110_000])


def test_a_member_may_have_a_vat_rate_of_its_own():
    config = community(["a", {"id": "b", "vat_rate": 0}], billing={"vat_rate": 0.2})
    assert march(settled(config, hours([0], a=5000, b=5000)), "vat") == [200_000, 0]


def test_fixed_fees_are_pro_rata_to_the_time_of_membership():
    config = community(
        ["a", {"id": "b", "joined": "2026-03-22"}],
        tariff={"import_price": 0.2, "export_price": 0.1, "monthly_fee": 4.2},
        billing={"monthly_fee": 2},
    )
    run = settled(config, hours(range(-24, 480), a=0) + hours(range(480, 720), a=0, b=0))
    assert march(run, "fees") == march(run, "amount") == [6_200_000, 2_000_000]


@pytest.mark.parametrize(("currency", "micros"), [("JPY", 0), ("EUR", 250_000), ("KWD", 247_000)])
def test_statements_are_in_the_currencys_smallest_unit(currency, micros):
    assert march(settled(community("a", currency=currency), hours([0], a=1234)), "amount") == [
        micros
    ]


@pytest.mark.parametrize(
    ("first", "intervals", "hours"),
    [("2026-03-29T00:00+01:00", 92, 23), ("2026-10-25T00:00+02:00", 100, 25)],
)
def test_a_day_on_which_the_clocks_change(first, intervals, hours):
    band = {"from": "02:00", "to": "03:00", "import_price": 1}
    tariff = {"import_price": 0.2, "export_price": 0.1, "bands": [band]}
    config = community("a", timezone="Europe/Vienna", interval_minutes=15, tariff=tariff)
    start = (at(first) - at(0)).total_seconds() / 3600
    run = settled(
        config, [reading("a", start + interval / 4, 250) for interval in range(intervals)]
    )
    days = {at(start).astimezone(config.clock.zone).date() for start in run.bills.window_start}
    assert days == {at(first).date()} and len(run.issued) == hours
    assert run.bills.consumed_wh.sum() == 250 * intervals
    assert (run.bills.amount_micros == 1_000_000).sum() == hours - 23


def test_months_follow_the_communitys_clock():
    readings = [reading("a", f"2026-03-31T{hour}:00Z", 1000) for hour in (20, 21, 22)]
    run = settled(community("a", timezone="Europe/Vienna"), readings)
    assert [(s["period"], s["hours"], s["status"]) for s in run.statements.values()] == [
        ("2026-03", 2, "final"),
        ("2026-04", 1, "provisional"),
    ]
