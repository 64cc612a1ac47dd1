import pytest

from tests.scenario import Pipeline, community, hours, reading, settled


def with_gap(span, gap, need_of, **terms):
    """`a` lacks the hours of `gap`, while `b` and `c` use 700 Wh in every hour."""
    readings = []
    for hour in span:
        readings += hours([hour], b=700, c=700) + hours(
            [] if hour in gap else [hour], a=need_of(hour)
        )
    return settled(community("abc", **terms), readings)


def estimates(run, gap):
    assert {run.bill("a", hour)["quality"] for hour in gap} == {"estimated"}
    return [run.bill("a", hour)["consumed_wh"] for hour in gap]


def test_a_short_gap_is_interpolated_when_its_end_is_known():
    run = with_gap(range(8), [3, 4], lambda hour: 100 * hour, intake={"grace_minutes": 240})
    assert estimates(run, [3, 4]) == [300, 400]


def test_a_short_gap_carries_the_last_value_while_its_end_is_unknown():
    run = with_gap(range(8), [3, 4], lambda hour: 100 * hour, intake={"grace_minutes": 0})
    assert estimates(run, [3, 4]) == [200, 200]


def test_a_long_gap_takes_the_mean_of_the_last_three_like_days():
    # From Monday to the next Monday, which is missing. Wednesday to Friday are days 2 to 4.
    gap = range(7 * 24, 8 * 24)
    run = with_gap(range(8 * 24), gap, lambda hour: 1000 * (hour // 24) + hour % 24)
    assert estimates(run, gap[2:]) == [3000 + hour for hour in range(2, 24)]


def test_a_weekend_is_estimated_from_weekend_days():
    gap = range(12 * 24, 13 * 24)
    run = with_gap(range(13 * 24), gap, lambda hour: 900 if hour // 24 in (5, 6) else 100)
    assert set(estimates(run, gap[2:])) == {900}


def test_a_meter_that_stays_silent_for_weeks_never_drops_to_zero():
    gap = range(7 * 24, 28 * 24)
    assert set(estimates(with_gap(range(28 * 24), gap, lambda _: 250), gap)) == {250}


def test_the_senders_estimate_is_flagged_and_never_replaces_a_measurement():
    run = Pipeline(community("a")).read([reading("a", 0, 100, quality="estimated")])
    assert run.bill("a", 0)["quality"] == "estimated"
    run.read([reading("a", 0, 150)]).read([reading("a", 0, 999, quality="estimated")]).flush()
    assert run.issued[["consumed_wh", "quality"]].values.tolist() == [
        [100, "estimated"],
        [150, "actual"],
    ]


def test_the_statement_counts_the_estimated_hours():
    statement = with_gap(range(8), [3, 4], lambda _: 100).statements["2026-03", "a"]
    assert (statement["hours"], statement["estimated_hours"]) == (8, 2)


def test_a_meter_that_has_never_reported_is_not_made_up():
    assert estimates(with_gap(range(3), range(3), lambda _: 1), range(3)) == [0] * 3


def test_a_meters_past_is_not_made_up_once_it_has_begun():
    run = with_gap(range(8), range(4), lambda _: 100, intake={"grace_minutes": 120})
    assert estimates(run, range(4)) == [0] * 4


@pytest.mark.parametrize(("silent_hours", "each_wh"), [(24, 300), (25, 0)])
def test_a_silence_of_all_meters_is_estimated_for_a_day_at_most(silent_hours, each_wh):
    span = [0, 1, *range(2 + silent_hours, 6 + silent_hours)]
    run = settled(community("ab"), hours(span, a=300, b=300))
    assert estimates(run, range(2, 2 + silent_hours)) == [each_wh] * silent_hours
    assert run.read(hours([5], a=77)).bill("a", 5)["consumed_wh"] == 77


def test_a_substitute_replaces_a_measurement_and_is_flagged():
    run = Pipeline(community("a")).read([reading("a", 0, 9000)])
    bill = run.read([reading("a", 0, 150, quality="substituted")]).bill("a", 0)
    assert (bill["consumed_wh"], bill["quality"]) == (150, "estimated")
