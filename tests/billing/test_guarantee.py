from tests.scenario import community, hours, settled


def statements(readings, **sharing):
    run = settled(community("abc", sharing={"rule": "equal", **sharing}), readings)
    return [run.statements["2026-03", member] for member in "abc"]


def cents(lines, name):
    return [line[f"{name}_micros"] // 10_000 for line in lines]


def test_those_who_saved_top_up_the_others_in_proportion():
    lines = statements(hours([0], a=-3000, b=4000, c=5000))
    assert cents(lines, "alone") == [-30, 80, 100]
    assert cents(lines, "energy") == [40, 40, 40]
    assert cents(lines, "guarantee") == [-70, 28, 42]
    assert cents(lines, "amount") == [-30, 68, 82]


def test_it_can_be_turned_off():
    lines = statements(hours([0], a=-3000, b=4000, c=5000), guarantee=False)
    assert cents(lines, "amount") == [40, 40, 40]


def test_when_the_community_lost_nobody_gains_and_the_statement_says_so():
    # What could have been sold goes into a battery, and the month ends before it is used.
    members = ["a", {"id": "b", "battery": {"capacity_kwh": 9, "power_kw": 9}}]
    lines = list(settled(community(members), hours([0], a=-8000, b=0)).statements.values())
    assert cents(lines, "saving") == [0, -80]
    assert all("paid more" in line["note"] for line in lines)
