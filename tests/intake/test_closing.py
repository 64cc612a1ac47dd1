"""When an interval closes, and so when its hour is billed."""

from tests.scenario import Pipeline, at, community, hours, reading, settled, stamp


def billed_hours(run):
    return sorted({bill["window_start"] for bill in run.records["billing"]})


def tick(run, moment):
    return run.publish("control", type="tick", at=at(moment))


def test_an_hour_is_billed_when_the_last_meter_reports():
    run = Pipeline(community("abc")).read(hours([0], a=1, b=1))
    assert billed_hours(run) == []
    assert billed_hours(run.read(hours([0], c=1))) == [stamp(0)]


def test_a_silent_meter_is_waited_for_until_most_are_past_the_grace():
    run = Pipeline(community("abc", intake={"grace_minutes": 120}))
    run.read(hours([0], a=1, b=1, c=1) + hours([1, 2], a=1, b=1) + hours([3], a=1))
    assert billed_hours(run) == [stamp(0)]
    assert billed_hours(run.read(hours([3], b=1))) == [stamp(0), stamp(1)]
    assert [run.bill(member, 1)["quality"] for member in "ac"] == ["actual", "estimated"]


def test_one_meter_with_a_wrong_clock_closes_nothing_even_at_a_flush():
    run = settled(community("abc"), hours([0], a=1, b=1, c=1) + hours(range(500, 510), c=1))
    assert billed_hours(run) == [stamp(0)]


def test_one_meter_with_a_wrong_clock_does_not_set_the_start():
    run = settled(community("abc"), hours([-900], c=1) + hours(range(3), a=1, b=1, c=1))
    assert billed_hours(run) == [stamp(hour) for hour in range(3)]
    assert run.rejections == ["before_start"]


def test_a_flush_bills_part_of_an_hour_and_the_rest_is_a_revision():
    run = settled(community("a", interval_minutes=30), [reading("a", 0, 100)])
    run.read([reading("a", 0.5, 300)])
    assert run.issued.amount_micros.tolist() == [20_000, 80_000]
    assert run.issued.adjustment_micros.tolist() == [20_000, 60_000]


def test_the_wall_clock_closes_only_for_a_community_that_asks():
    readings = hours([0], a=100, b=100)
    assert billed_hours(tick(Pipeline(community()).read(readings), 4)) == [stamp(0)]
    run = tick(Pipeline(community(intake={"close_by_clock": True})).read(readings), 4)
    assert billed_hours(run) == [stamp(hour) for hour in range(3)]
    assert run.bill("a", 2)["quality"] == "estimated"


def day_by_meter(day, **need_wh):
    span = range(24 * day, 24 * day + 24)
    return [hours(span, **{meter: need + 10 * day}) for meter, need in need_wh.items()]


def test_an_operator_that_delivers_a_day_late_one_meter_at_a_time():
    run = Pipeline(community("abc", intake={"grace_minutes": 48 * 60}))
    for day in range(3):
        for delivery in day_by_meter(day, a=-500, b=200, c=400):
            run.read(delivery)
    assert len(run.issued) == 3 * 72
    assert set(run.issued.quality) == {"actual"}


def test_with_too_short_a_grace_such_deliveries_end_in_the_same_bills():
    deliveries = [d for day in range(3) for d in day_by_meter(day, a=-500, b=200, c=400)]
    run = Pipeline(community("abc"))
    for delivery in deliveries:
        run.read(delivery)
    in_order = sorted((row for delivery in deliveries for row in delivery), key=lambda r: r.start)
    clean = settled(community("abc"), in_order)
    assert run.bills.amount_micros.tolist() == clean.bills.amount_micros.tolist()
    assert set(run.bills.quality) == {"actual"}
