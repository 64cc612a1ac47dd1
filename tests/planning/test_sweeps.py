from functools import cache
from itertools import permutations

import numpy as np
import pytest

from settlement.planning.assets import Assets
from settlement.planning.shared_assets import Site
from settlement.planning.sweeps import SweepPoint, shapes, small_and_large, sweep

RANDOM = np.random.RandomState(0)
SITE = Site(Assets(), 60, RANDOM.uniform(0, 0.6, 48), np.full(48, 0.16), np.zeros(48))
CLASS_WH = RANDOM.uniform(0, [[2000], [3000], [4000]], (3, 48))


@cache
def cost(*classes):
    return SITE.costs(np.bincount(classes, minlength=3)[None], CLASS_WH).total[0] if classes else 0


def by_every_order(sizes):
    members, shares = np.repeat(range(3), sizes).tolist(), np.zeros(3)
    orders = list(permutations(members))
    for order in orders:
        for n, kind in enumerate(order):
            shares[kind] += cost(*sorted(order[: n + 1])) - cost(*sorted(order[:n]))
    return shares / len(orders) / sizes


def test_communities_that_share_coalitions_each_get_their_own_shapley_value():
    communities = [(1, 1, 1), (3, 1, 2), (1, 4, 1), (2, 2, 2), (1, 1, 2)]
    for point, sizes in zip(sweep(SITE, CLASS_WH, communities), communities, strict=True):
        assert point.shares["shapley"] == pytest.approx(by_every_order(sizes))


def test_an_approximation_is_given_for_one_member_of_each_class():
    [point] = sweep(SITE, CLASS_WH, [(2, 1, 1)])
    total = cost(0, 0, 1, 2)
    added = total - np.array([cost(0, 1, 2), cost(0, 0, 2), cost(0, 0, 1)])
    assert point.shares["last-marginal"] == pytest.approx(added * total / (added @ (2, 1, 1)))


def test_equations_16_and_17():
    shares = {"shapley": np.array([100.0, -50, 0]), "other": np.array([101.0, -48, 1])}
    point = SweepPoint((7, 2, 1), shares)
    assert point.differences("other") == pytest.approx([1, 4, 0])
    assert point.mean_difference("other") == pytest.approx((7 * 1 + 2 * 4) / 10)


def test_the_largest_tenth_is_a_class_even_where_homes_tie():
    assert small_and_large(np.arange(10.0)[::-1, None], 0.9).tolist() == [[4], [9]]
    assert small_and_large(np.ones((10, 1)), 0.9).tolist() == [[1], [1]]


def test_shapes_ignore_a_homes_size_and_keep_the_communitys_use():
    load_wh = np.array([[0, 10.0], [1, 0], [7, 0]])
    assert shapes(load_wh, np.array([0, 1, 1]), (3, 1)).tolist() == [[6, 0], [0, 6]]
