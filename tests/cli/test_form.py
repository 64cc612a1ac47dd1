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


def test_a_tie_lets_a_worse_structure_be_stable_too():
    """All four save 0.4 of 1.0, which is 0.1 each. So do a, c and d, who then leave b alone."""
    positions = "member,surplus_kwh\na,-7\nb,1\nc,1.5\nd,1.5\n"
    options = "--method", "stable", "--worst-case"
    worst = as_json(*options, positions=positions)["worst_case"]
    assert worst == {"worst_saving": 0.3, "by_saving": 1.333333, "by_cost": 1.166667}
    assert form(*options, positions=positions).out.endswith(
        "The worst stable structure saves 0.300000.\n"
        "Worst-case price of anarchy by saving: 1.3333\n"
        "Worst-case price of anarchy by cost: 1.1667\n"
    )


@pytest.mark.parametrize("options", [[], ["--max-size", 1]])
def test_where_nothing_can_be_saved_there_is_no_anarchy(options):
    needs = "member,surplus_kwh\na,-1\nb,-2\n"
    result = as_json("--method", "stable", "--worst-case", *options, positions=needs)
    assert result["worst_case"] == {"worst_saving": 0, "by_saving": 1, "by_cost": 1}


def test_the_trace_rises_to_the_saving_and_then_stands_for_the_patience():
    options = "--island", "--method", "pbil-mw", "--trace", "--patience", 7, "--population", 4
    result = as_json(*options, "--initial-probability", 0.5, "--top-k", 2)
    trace = result["trace"]
    assert trace == sorted(trace) and trace[-1] == result["value"] > 0
    assert trace.count(trace[-1]) == 7
    assert form("--island", "--method", "ga", "--trace", "--patience", 3).out.endswith(
        "Iteration 1: 0.100000\nThe search ended after 3 iterations.\n"
    )


def test_a_hierarchical_trace_adds_up_the_areas():
    positions = "member,surplus_kwh,area\na,1,north\nb,-1,north\nc,2,south\nd,-2,south\n"
    result = as_json("--method", "hierarchical", "--trace", "--patience", 1, positions=positions)
    assert result["trace"] == [0.1, 0.3, 0.3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--trace"], "--trace: needs a --method that searches"),
        (["--worst-case"], "--worst-case: needs --method stable"),
        (["--top-k", 0], "--top-k: "),
        (["--learning-rate", "nan"], "--learning-rate: "),
        (["--crossover", "both"], "--crossover: "),
    ],
)
def test_an_option_that_cannot_apply_is_named(options, message):
    assert form(*options).refusal.startswith(message)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        (150, "5,625 groups save something, and the limit"),
        (100, "2,500 groups save something, and too"),
    ],
)
def test_too_many_groups_for_the_worst_case(members, cause):
    positions = "member,surplus_kwh\n" + "".join(f"m{n},{n % 2 - 0.5}\n" for n in range(members))
    result = form("--method", "stable", "--max-size", 2, "--worst-case", positions=positions)
    assert result.refusal.startswith(f"--worst-case: {cause}")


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
