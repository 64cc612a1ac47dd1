"""A changed reading settles its hour again. Nothing issued is changed."""

from tests.scenario import BATTERY, Pipeline, at, community, hours, reading, settled

APRIL = round((at("2026-04-01T00:00Z") - at(0)).total_seconds() / 3600)


def test_the_same_reading_twice_is_billed_once():
    readings = hours(range(3), a=-300, b=500)
    twice = Pipeline(community()).read(readings).read(readings).flush()
    assert twice.records == settled(community(), readings).records


def test_a_correction_revises_the_whole_coalition_and_keeps_the_old_records():
    run = settled(community(), hours(range(2), a=-1000, b=400))
    before = list(run.records["billing"])
    run.read([reading("b", 0, 600)])
    assert run.records["billing"][:4] == before
    revised = run.issued[4:]
    assert revised[
        ["member", "revision", "amount_micros", "adjustment_micros"]
    ].values.tolist() == [
        ["a", 1, -130_000, -10_000],
        ["b", 1, 90_000, 30_000],
    ]


def test_other_coalitions_and_batteries_stay_as_they_happened():
    members = [{"id": "a", "battery": BATTERY}, "b", "c", "d"]
    config = community(members, formation={"method": "stable", "max_size": 2})
    run = settled(config, hours(range(4), a=-3000, b=900, c=-200, d=100))
    before, formed = run.bills, list(run.records["coalitions"])
    run.read([reading("a", 1, 50)]).flush()
    assert run.records["coalitions"] == formed
    kept = ["coalition", "battery_wh", "battery_level_mwh"]
    assert run.bills[kept].equals(before[kept])
    assert run.issued.query("revision > 0").member.tolist() == ["a", "b"]
    # What went into the battery now has to come from the grid.
    assert run.bill("a", 1)["grid_import_wh"] == 2050


def a_day_of_estimates(**terms):
    """`c` is silent on 31 March. It used 500 Wh an hour before, and in truth 1,500 that day."""
    run = Pipeline(community("abc", **terms)).read(
        hours(range(APRIL - 72, APRIL - 24), a=0, b=0, c=500)
    )
    run.read(hours(range(APRIL - 24, APRIL), a=0, b=0))
    return run.read(hours(range(APRIL, APRIL + 3), a=0, b=0, c=500)).flush()


def test_actual_values_after_the_statement_are_an_adjustment_on_the_next():
    run = a_day_of_estimates(billing={"vat_rate": 0.2})
    march = run.statements["2026-03", "c"]
    assert (march["status"], march["energy_micros"], march["estimated_hours"]) == (
        "final",
        7_200_000,
        24,
    )
    run.read(hours(range(APRIL - 24, APRIL), c=1500)).flush()
    bill, april = run.bill("c", APRIL - 1), run.statements["2026-04", "c"]
    assert (bill["revision"], bill["quality"], bill["adjustment_micros"]) == (1, "actual", 200_000)
    assert run.statements["2026-03", "c"] == march
    assert (april["status"], april["adjustment_micros"]) == ("provisional", 4_800_000)
    assert (april["vat_micros"], april["amount_micros"]) == (1_020_000, 6_120_000)
    assert "2026-03" in april["note"]


def test_a_month_that_is_still_provisional_takes_its_own_corrections():
    run = a_day_of_estimates(billing={"final_after_days": 2})
    assert run.statements["2026-03", "c"]["status"] == "provisional"
    run.read(hours(range(APRIL - 24, APRIL), c=1500))
    run.read(hours(range(APRIL + 3, APRIL + 48), a=0, b=0, c=500)).flush()
    march = run.statements["2026-03", "c"]
    assert (march["status"], march["energy_micros"]) == ("final", 12_000_000)
    assert run.statements["2026-04", "c"]["adjustment_micros"] == 0


def test_an_adjustment_is_charged_once_and_reaches_a_member_who_has_left():
    config = community(["a", {"id": "b", "left": "2026-04-01"}])
    run = Pipeline(config).read(
        hours([APRIL - 1], a=0, b=1000) + hours(range(APRIL, APRIL + 5), a=0)
    )
    run.read([reading("b", APRIL - 1, 3000)]).flush()
    run.read(hours(range(APRIL + 5, APRIL + 31 * 24), a=0)).flush()
    amounts = {key: s["amount_micros"] for key, s in run.statements.items() if key[1] == "b"}
    assert amounts == {("2026-03", "b"): 200_000, ("2026-04", "b"): 400_000}


def test_a_correction_past_the_horizon_is_rejected_and_old_state_is_forgotten():
    config = community("a", intake={"correction_months": 1})
    run = settled(config, hours(range(APRIL + 31 * 24), a=100))
    run.read([reading("a", APRIL - 1, 900), reading("a", APRIL, 900)])
    assert run.rejections == ["too_late"]
    assert [run.bill("a", hour)["revision"] for hour in (APRIL - 1, APRIL)] == [0, 1]
    kept = [key for key in run.stores["settlement"].values if key.startswith("window/")]
    assert len(kept) == 31 * 24


def test_the_default_horizon_is_thirteen_months():
    run = settled(community("a"), hours(range(APRIL + 394 * 24), a=100))
    assert max(run.statements)[0] == "2027-04"
    assert run.read([reading("a", 0, 900)]).bill("a", 0)["revision"] == 1
    run.read(hours(range(APRIL + 394 * 24, APRIL + 396 * 24), a=100)).read([reading("a", 1, 900)])
    assert run.rejections == ["too_late"]
