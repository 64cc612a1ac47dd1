"""Communities change, and history keeps the terms that it had."""

from tests.scenario import BATTERY, Pipeline, community, hours, reading, settled, stamp

THE_15TH = 13 * 24
DEARER = {"import_price": 0.3, "export_price": 0.1}


def in_order(*parts):
    return sorted((row for part in parts for row in part), key=lambda row: row.start)


def test_a_meter_passes_to_a_new_holder_on_the_15th():
    members = [
        {"id": "old", "left": "2026-03-15", "meters": ["m"]},
        {"id": "new", "joined": "2026-03-15", "meters": ["m"]},
    ]
    run = settled(community(members), hours(range(-24, 720), m=1000))
    run.read([reading("m", THE_15TH - 1, 2000)]).flush()
    assert run.statements["2026-03", "old"]["energy_micros"] == 14 * 24 * 200_000
    assert run.statements["2026-03", "new"]["energy_micros"] == 17 * 24 * 200_000
    assert run.statements["2026-04", "old"]["adjustment_micros"] == 200_000


def test_a_member_hands_over_one_of_several_meters():
    members = [
        {"id": "a", "meters": ["house", {"id": "barn", "until": stamp(2)}]},
        {"id": "b", "meters": ["b", {"id": "barn", "from": stamp(2)}]},
    ]
    run = settled(community(members), hours(range(4), house=100, barn=20, b=3))
    assert run.bills.consumed_wh.tolist() == [120, 3, 120, 3, 100, 23, 100, 23]


def test_members_are_billed_only_between_joining_and_leaving():
    members = ["a", {"id": "b", "joined": stamp(2), "left": stamp(4)}]
    run = settled(community(members), hours(range(6), a=-100, b=100))
    assert run.bills.query("member == 'b'").window_start.tolist() == [stamp(2), stamp(3)]
    assert run.bills.query("member == 'a'").shared_out_wh.tolist() == [0, 0, 100, 100, 0, 0]
    assert run.rejections == ["unknown_meter"] * 4


def test_the_tariff_changes_on_the_15th_and_earlier_hours_keep_theirs_when_corrected():
    config = community("a", changes=[{"from": "2026-03-15", "tariff": {"import_price": 0.3}}])
    span = range(THE_15TH - 2, THE_15TH + 2)
    run = settled(config, hours(span, a=1000))
    assert run.bills.amount_micros.tolist() == [200_000, 200_000, 300_000, 300_000]
    run.read(hours(span, a=2000))
    assert run.bills.amount_micros.tolist() == [400_000, 400_000, 600_000, 600_000]


def test_a_new_configuration_applies_from_its_date_and_never_to_the_past():
    run = Pipeline(community("a")).read(hours(range(2), a=1000))
    run.configure(community("a", tariff=DEARER), effective_from=-100).read(hours([2], a=1000))
    run.configure(community("ab", sharing={"rule": "equal"}), effective_from=4)
    run.read(hours([3], a=1000) + hours([4], a=1000, b=3000) + hours([0], a=500))
    assert run.bills[["member", "rule", "amount_micros"]].values.tolist() == [
        ["a", "egalitarian", 100_000],
        ["a", "egalitarian", 200_000],
        ["a", "egalitarian", 300_000],
        ["a", "egalitarian", 300_000],
        ["a", "equal", 400_000],
        ["b", "equal", 400_000],
    ]


def test_a_configuration_that_arrives_within_an_hour_waits_for_the_next():
    run = Pipeline(community("a", interval_minutes=30)).read(hours([0], a=500))
    run.configure(community("a", interval_minutes=30, tariff=DEARER))
    run.read(hours([0.5, 1, 1.5], a=500))
    assert run.bills.amount_micros.tolist() == [200_000, 300_000]


def test_a_battery_comes_and_goes_and_keeps_its_level_through_other_changes():
    changes = [
        {"from": stamp(1), "members": [{"id": "b", "battery": BATTERY}]},
        {"from": stamp(3), "members": [{"id": "b", "battery": False}]},
    ]
    config = community([{"id": "a", "joined": stamp(2)}, "b"], changes=changes)
    run = settled(config, in_order(hours(range(4), b=-1000), hours([2, 3], a=0)))
    assert run.bills.query("member == 'b'").battery_level_mwh.tolist() == [0, 950_000, 1_900_000, 0]


def test_a_configuration_that_cannot_be_used_is_rejected_and_the_old_one_stands():
    run = Pipeline(community("a")).read(hours([0], a=1000))
    run.configure(community("a", currency="USD")).configure(community("a", sharing={"rule": "x"}))
    assert run.rejections == ["bad_configuration"] * 2
    assert run.read(hours([1], a=1000)).bills.amount_micros.tolist() == [200_000] * 2
