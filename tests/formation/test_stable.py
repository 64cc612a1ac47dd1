from itertools import combinations

import numpy as np
import pytest

from tests.formation.oracles import best_saving, formed, groups_in, netting_cost, netting_saving


def shares(rule, group, needs, areas):
    own = np.array([netting_cost(needs[[member]]) for member in group])
    total = netting_cost(needs[list(group)], areas[list(group)])
    if rule == "equal":
        return np.full(len(group), total / len(group))
    weights = np.abs(own) if rule == "proportional" else np.ones(len(group))
    return own - (own.sum() - total) * weights / weights.sum()


@pytest.mark.parametrize("rule", ["equal", "proportional", "egalitarian"])
@pytest.mark.parametrize("max_size", [2, 3, 4, 8])
@pytest.mark.parametrize("island", [False, True])
def test_no_group_would_rather_be_on_its_own(rule, max_size, island):
    for seed in range(8):
        random = np.random.default_rng(seed)
        needs, areas = random.integers(-1000, 900, (8, 2)), random.integers(0, 1 + seed % 2, 8)
        saving, pays = netting_saving(needs, areas, island), {}
        solution = formed(needs, areas, rule, method="stable", max_size=max_size, island=island)
        for group in groups_in(solution):
            assert len(group) <= max_size and saving(group) >= 0
            pays.update(zip(group, shares(rule, group, needs, areas), strict=True))
        for size in range(1, max_size + 1):
            for group in combinations(range(len(needs)), size):
                gains = shares(rule, group, needs, areas) < [pays[member] - 1 for member in group]
                assert not gains.all() or saving(group) == -np.inf, (seed, group)


def test_stable_pairs_save_at_least_half_of_the_optimum_and_say_how_much():
    ratios = []
    for seed in range(40):
        needs = np.random.default_rng(seed).integers(-700, 1000, (8, 4))
        best = best_saving(netting_saving(needs, None, island=False), 8, max_size=2)
        solution, alone = (
            formed(needs, method="stable", max_size=2),
            netting_cost(needs.reshape(1, -1)),
        )
        saving, (by_saving, by_cost) = solution.saving_micros[0], solution.anarchy[0]
        assert best / 2 <= saving <= best == solution.upper_bound_micros[0]
        assert by_saving == pytest.approx(best / saving, abs=1e-6)
        if alone > best:
            assert by_cost == pytest.approx((alone - saving) / (alone - best), abs=1e-6)
        ratios.append(by_saving)
    assert min(ratios) == 1 < max(ratios)


def test_those_left_over_are_grouped_in_case_the_forecast_is_wrong():
    needs = np.array([[100], [200], [300], [400], [500]])
    assert sorted(map(len, groups_in(formed(needs, method="stable", max_size=3)))) == [2, 3]
