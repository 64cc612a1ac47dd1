from itertools import combinations

import numpy as np
import pytest

from settlement.formation.stable import stable
from tests.formation.oracles import best_saving, groups_in, netting_cost, problem_of


def shares(rule, group, needs):
    own = np.array([netting_cost(needs[[member]]) for member in group])
    total = netting_cost(needs[list(group)])
    if rule == "equal":
        return np.full(len(group), total / len(group))
    weights = np.abs(own) if rule == "proportional" else np.ones(len(group))
    return own - (own.sum() - total) * weights / weights.sum()


@pytest.mark.parametrize("rule", ["equal", "proportional", "egalitarian"])
@pytest.mark.parametrize("max_size", [2, 3, 4])
def test_no_group_would_rather_be_on_its_own(rule, max_size):
    for seed in range(15):
        needs = np.random.default_rng(seed).integers(-900, 1000, (8, 4))
        pays = {}
        for group in groups_in(stable(problem_of(needs, max_size, rule)).coalition[0]):
            assert len(group) <= max_size
            pays.update(zip(group, shares(rule, group, needs), strict=True))
        for size in range(1, max_size + 1):
            for group in combinations(range(len(needs)), size):
                now = np.array([pays[member] for member in group])
                assert not (shares(rule, group, needs) < now - 1).all(), (seed, group)


def test_stable_pairs_save_at_least_half_of_the_optimum():
    for seed in range(40):
        needs = np.random.default_rng(seed).integers(-900, 1000, (8, 4))
        best = best_saving(needs, max_size=2)
        assert best / 2 <= stable(problem_of(needs, 2)).saving_micros[0] <= best + 1e-6


def test_those_left_over_are_grouped_in_case_the_forecast_is_wrong():
    needs = np.array([[100], [200], [300], [400], [500]])
    groups = groups_in(stable(problem_of(needs, 3)).coalition[0])
    assert sorted(map(len, groups)) == [2, 3]
