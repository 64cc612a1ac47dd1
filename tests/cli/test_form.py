import json

import pytest

from tests.cli.driver import wattpool, write

POSITIONS = "member,surplus_kwh\nd,-0.7\na,1.0\nb,-0.6\nc,-0.3\n"


def form(*options, positions=POSITIONS):
    return wattpool("form", write("hour.csv", positions), *options)


def as_json(*options, **file):
    result = form("--json", *options, **file)
    assert (result.status, result.err) == (0, "")
    return json.loads(result.out)


def test_an_island_takes_in_the_needs_that_fit_best():
    result = as_json("--island", "--import-price", 0.4, "--export-price", 0.2)
    assert (result["value"], result["upper_bound"], result["optimal"]) == (0.2, 0.2, True)
    assert result["coalitions"] == [["a", "c", "d"], ["b"]]


def test_in_words():
    assert form("--island", "--max-size", 2).out == (
        "a + d\nAlone: b, c\nThis saves 0.070000; that is proven to be the most.\n"
    )


def test_crossing_between_areas_loses_four_per_cent():
    positions = "member,surplus_kwh,area\na,1,north\nb,-0.96,south\nc,-0.961,south\n"
    result = as_json("--island", positions=positions)
    assert (result["coalitions"], result["value"]) == ([["a", "b"], ["c"]], 0.092)


def test_a_stable_structure_says_what_stability_costs():
    positions = "member,surplus_kwh\na,1.0\nb,0.9\nc,-1.0\nd,-0.5\ne,-3\n"
    result = as_json(
        "--method", "stable", "--max-size", 2, "--rule", "proportional", positions=positions
    )
    # a and c balance, which is the best ratio, and b then does better with d than with e.
    assert result["coalitions"] == [["a", "c"], ["b", "d"], ["e"]]
    assert (result["value"], result["upper_bound"], result["optimal"]) == (0.15, 0.19, False)
    assert result["price_of_anarchy_by_saving"] == round(0.19 / 0.15, 6)
    assert result["price_of_anarchy_by_cost"] == round(0.56 / 0.52, 6)


def test_one_member():
    assert as_json(positions="member,surplus_kwh\na,1\n")["coalitions"] == [["a"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "exakt"], "--method: 'exakt' is unknown; did you mean 'exact'?"),
        (["--rule", "fair"], "--rule: 'fair' is unknown"),
        (["--max-size", 0], "--max-size: must be"),
        (["--import-price", "nan"], "--import-price: "),
        (["--encoding", "gray"], "--encoding: must be"),
        (["--initial-probability", 1], "--initial-probability: must be"),
    ],
)
def test_a_wrong_option(options, message):
    assert form(*options).refusal.startswith(message)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (POSITIONS + "a,2\n", "hour.csv:6: member is 'a': is listed twice"),
        (POSITIONS + ",2\n", "hour.csv:6: member is empty"),
        (POSITIONS + "e,\n", "hour.csv:6: surplus_kwh is empty"),
        (POSITIONS + "e,1e30\n", "hour.csv:6: surplus_kwh is '1e30': beyond"),
        ("member,surplus_kwh\n", "hour.csv: there is no member"),
        ("member,need_kwh\na,1\n", "hour.csv:1: there is no column 'surplus_kwh'"),
        ("member,surplus_kwh,areas\na,1,x\n", "hour.csv:1: the column 'areas' is unknown"),
        (
            POSITIONS + "".join(f"m{n},1\n" for n in range(9997)),
            "hour.csv: it has more than 10,000",
        ),
        (POSITIONS + "".join(f"m{n},1\n" for n in range(17)), "--method: `dp` takes at most 20"),
    ],
    ids=range(9),
)
def test_a_wrong_file(positions, message):
    assert form("--method", "dp", positions=positions).refusal.startswith(message)
