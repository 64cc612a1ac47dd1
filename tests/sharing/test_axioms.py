"""Each rule keeps what the manual claims for it, whatever the signs of the costs."""

from itertools import combinations, groupby

import numpy as np
import pytest
from scipy.optimize import linprog

from settlement.sharing import blocking_coalition, split_cost
from settlement.sharing.rules import RULES
from tests.sharing.oracles import SIGNS, mean_marginals, random_cost

PLAYERS, TREE = "abcde", [["a", "b", "c"], "d", "e"]
ON_COSTS = [name for name, rule in RULES.items() if not rule.needs_energy]
signs = pytest.mark.parametrize("signs", SIGNS)


def shares(rule, cost, players=PLAYERS):
    return split_cost(players, cost, rule, tree=TREE, samples=40).shares


@signs
@pytest.mark.parametrize("rule", ON_COSTS)
def test_efficiency_and_independence_of_the_currency(rule, signs):
    for seed in range(5):
        cost = random_cost(PLAYERS, seed, signs)
        split = shares(rule, cost)
        assert sum(split.values()) == pytest.approx(cost(PLAYERS), abs=1e-8)
        scaled = shares(rule, lambda group, cost=cost: 1024 * cost(group))
        assert scaled == pytest.approx({p: 1024 * share for p, share in split.items()}, abs=1e-6)


@signs
@pytest.mark.parametrize("rule", sorted(set(ON_COSTS) - {"adaptive-sampling"}))
def test_symmetry_and_independence_of_order(rule, signs):
    for seed in range(5):
        uneven = random_cost(PLAYERS, seed, signs)

        def cost(group, uneven=uneven):
            return uneven(group) + uneven({{"a": "b", "b": "a"}.get(p, p) for p in group})

        split = shares(rule, cost)
        assert split["a"] == pytest.approx(split["b"], abs=1e-8)
        assert shares(rule, cost, "dbeac") == pytest.approx(split, abs=1e-8)


@signs
@pytest.mark.parametrize("rule", ["shapley", "owen", "nucleolus", "nested-shapley"])
def test_who_adds_nothing_pays_nothing(rule, signs):
    for seed in range(5):
        others = random_cost("bcde", seed, signs)
        split = shares(rule, lambda group, others=others: others(group - {"a"}))
        assert split["a"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("rule", ["equal", "egalitarian", "nash", "shapley", "owen"])
def test_additivity(rule):
    one, other = random_cost(PLAYERS, 1), random_cost(PLAYERS, 2, "negative")
    parts = shares(rule, one), shares(rule, other)
    both = shares(rule, lambda group: one(group) + other(group))
    assert both == pytest.approx({p: parts[0][p] + parts[1][p] for p in PLAYERS})


def netting_cost(seed, players=PLAYERS):
    needs = dict(
        zip(players, np.random.default_rng(seed).integers(-9, 9, (len(players), 3)), strict=True)
    )
    return lambda group: sum(
        max(2 * net, net) for net in sum((needs[p] for p in group), np.zeros(3))
    )


@pytest.mark.parametrize(
    "rule", ["proportional", "egalitarian", "nash", "shapley", "owen", "nucleolus"]
)
def test_nobody_pays_more_than_alone_where_merging_never_costs(rule):
    for seed in range(10):
        cost = netting_cost(seed)
        assert all(share <= cost({p}) + 1e-8 for p, share in shares(rule, cost).items())


def test_the_owen_value_is_the_mean_over_orders_that_keep_unions_together():
    union = {"a": 0, "b": 0, "c": 1, "d": 2, "e": 2, "f": 2}
    cost = random_cost("abcdef", 3)
    right = mean_marginals("abcdef", cost, lambda o: len(list(groupby(o, union.get))) == 3)
    split = split_cost("abcdef", cost, "owen", tree=[["b", "a"], ["d", ["e", "f"]]])
    assert split.shares == pytest.approx(right)


@pytest.mark.parametrize(
    ("estate", "awards"), [(100, [100 / 3] * 3), (200, [50, 75, 75]), (300, [50, 100, 150])]
)
def test_the_nucleolus_divides_an_estate_as_the_talmud_does(estate, awards):
    """Aumann and Maschler (1985), with gains as negative costs."""
    claims = (100, 200, 300)
    split = split_cost(claims, lambda group: -max(0, estate - 600 + sum(group)), "nucleolus")
    assert [-split.shares[claim] for claim in claims] == pytest.approx(awards)


@pytest.mark.parametrize("seed", range(10))
def test_the_nucleolus_meets_kohlbergs_criterion(seed):
    """The coalitions that save at most any given amount can be weighted to cover all alike."""
    players = "abcdef"
    cost = netting_cost(seed, players)
    split = split_cost(players, cost, "nucleolus").shares
    assert blocking_coalition(split, cost) is None
    groups = [group for size in range(1, 6) for group in combinations(players, size)]
    savings = np.array([cost(group) - sum(split[p] for p in group) for group in groups]).round(6)
    memberships = np.array([[p in group for group in groups] for p in players], float)
    for level in np.unique(savings)[:6]:
        alike = np.column_stack([memberships[:, savings <= level], -np.ones(6)])
        assert linprog(
            np.zeros(len(alike.T)), A_eq=alike, b_eq=np.zeros(6), bounds=(1, None)
        ).success


def test_the_shapley_value_of_the_glove_game_is_not_in_the_core():
    def cost(group):
        return -float("left" in group and len(group) > 1)

    gloves = ["left", "right", "spare"]
    assert blocking_coalition(split_cost(gloves, cost).shares, cost) in (
        {"left", "right"},
        {"left", "spare"},
    )
    assert blocking_coalition({"left": -1, "right": 0, "spare": 0}, cost) is None
    with pytest.raises(ValueError, match="the shares come to -3"):
        blocking_coalition(dict.fromkeys(gloves, -1), cost)


def test_last_marginal_contributions_are_scaled_as_in_the_paper():
    costs = {"a": 6, "b": 5, "ab": 8}
    split = split_cost("ab", lambda group: costs["".join(sorted(group))], "last-marginal")
    assert split.shares == pytest.approx({"a": 8 * 3 / 5, "b": 8 * 2 / 5})


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("ab", len, "shapely"), {}, "did you mean 'shapley'"),
        (("ab", len, "static-key"), {}, "needs the members' energy"),
        (("aa", len), {}, "each only once"),
        (("", len), {}, "at least one player"),
        (("ab", lambda _: float("nan")), {}, "is nan"),
        (("ab", len), {"tree": ["a", ["a"]]}, "names 'a' twice"),
        (("ab", len), {"tree": ["c"]}, "names 'c', which is no member"),
        ((range(21), len, "nucleolus"), {}, "at most 20 members"),
    ],
)
def test_what_cannot_be_split(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        split_cost(*arguments, **options)
