import json

import pytest

from settlement.sharing.rules import RULES
from tests.cli.driver import wattpool, write

POSITIONS = "member,surplus_kwh\nc,-4\na,3\nb,-1\n"
GAME = {"cost": {"A": 6, "B": 5, "C": 4, "A,B": 8, "C, A": 10, "B,C": 9, "A,B,C": 12}}


def share(content, *options):
    text = json.dumps(content) if isinstance(content, dict) else content
    return wattpool("share", write("split", text), *options)


def as_json(content, *options):
    result = share(content, "--json", *options)
    assert (result.status, result.err) == (0, "")
    return json.loads(result.out)


def test_positions():
    assert share(POSITIONS, "--rule", "nucleolus").out == (
        "member           alone           share          saving\n"
        "a            -0.300000       -0.500000        0.200000\n"
        "b             0.200000        0.200000        0.000000\n"
        "c             0.800000        0.700000        0.100000\n"
        "By the rule nucleolus (linear programmes).\n"
        "It is in the core: no group would pay less on its own.\n"
    )


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_splits_positions_at_the_given_prices(rule):
    split = as_json(POSITIONS, "--rule", rule, "--import-price", 0.3, "--export-price", -0.1)
    assert split["alone"] == {"a": 0.3, "b": 0.3, "c": 1.2}
    assert sum(split["shares"].values()) == pytest.approx(1.0 if rule == "static-key" else 0.6)


def test_a_split_outside_the_core_names_who_would_leave():
    split = as_json(POSITIONS, "--rule", "egalitarian")
    assert (split["in_core"], split["blocking"]) == (False, ["a", "c"])


def test_agreed_shares_from_a_column():
    positions = "member,surplus_kwh,share\na,2,0\nb,-2,0.25\nc,-2,0.75\n"
    split = as_json(positions, "--rule", "static-key", "--internal-price", 0.1)
    assert split["shares"] == {"a": -0.2, "b": 0.35, "c": 0.25}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_game(encoding):
    split = as_json(json.dumps(GAME).encode(encoding), "--rule", "shapley")
    assert split["shares"] == pytest.approx({"A": 4.5, "B": 3.5, "C": 4}) and split["in_core"]


def test_a_game_need_list_only_what_its_rule_asks_for():
    game = {"cost": {"A": 6, "B": 5, "C": 4, "A,B": 8, "A,B,C": 11}, "tree": [["A", "B"], "C"]}
    split = as_json(game, "--rule", "nested-shapley")
    assert split["shares"] == pytest.approx({"A": 4.21875, "B": 3.28125, "C": 3.5})
    assert split["in_core"] is None
    assert "the rule needs 'B,C'" in share(game, "--rule", "shapley").refusal


@pytest.mark.parametrize(
    ("game", "cause"),
    [
        ('{"cost": {"A": 1,}}', "split:1: not valid JSON"),
        ('{"cost": {"A": 1, "A": 2}}', "'A' is listed twice"),
        ('{"cost": {"A": NaN}}', "'A' needs a number"),
        ("[1]", "a game is a JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ({"costs": {}}, "'costs' is no known key"),
        ({"cost": {}}, "at least one player"),
        ({"cost": {"A": "7"}}, "'A' needs a number"),
        ({"cost": {"A": True}}, "'A' needs a number"),
        ({"cost": {"A,B": 1, "B,A": 1}}, "'B,A' is listed twice"),
        ({"cost": {"A,": 1}}, "must name each of its players once"),
        (GAME | {"tree": "A"}, "tree: write nested lists"),
        (GAME | {"tree": [{"A": 1}]}, "which is no member"),
    ],
    ids=range(13),
)
def test_a_wrong_game(game, cause):
    assert cause in share(game).refusal


def test_a_rule_that_needs_energy_refuses_a_game():
    assert "needs the members' energy" in share(GAME, "--rule", "mid-market").refusal


def test_a_code_page_is_read_with_a_note():
    result = share(POSITIONS.replace("a,", "Müller,").encode("cp1252"))
    assert "Müller" in result.out
    assert "cp1252" in result.err
