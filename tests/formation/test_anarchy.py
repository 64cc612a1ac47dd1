"""The worst stable structure, against every partition and against Chau's bounds."""

from itertools import combinations

import numpy as np
import pytest

from settlement.dispatch.groups import Groups
from settlement.formation.anarchy import Anarchy, least_stable_saving, worst_case


def listed(savings):
    groups = [group for group, saving in savings.items() if saving > 0]
    starts = np.cumsum([0, *map(len, groups)])
    flat = Groups(np.zeros(len(groups), int), starts, np.concatenate(groups))
    return flat, np.array([savings[group] for group in groups], float)


def partitions(members, most):
    if not members:
        yield []
        return
    for size in range(most):
        for others in combinations(members[1:], size):
            rest = [member for member in members[1:] if member not in others]
            yield from ([(members[0], *others), *more] for more in partitions(rest, most))


def pays(rule, group, solo, savings):
    own, saving = solo[list(group)], savings.get(group, 0)
    if rule == "equal":
        return np.full(len(group), (own.sum() - saving) / len(group))
    weights = np.abs(own) if rule == "proportional" else np.ones(len(group))
    return own - saving * weights / (weights.sum() or 1)


def stable_savings(rule, solo, savings, most):
    members = list(range(len(solo)))
    groups = [*((member,) for member in members), *savings]
    offers = {group: pays(rule, group, solo, savings) for group in groups}
    for structure in partitions(members, most):
        paid = np.empty(len(solo))
        for group in structure:
            paid[list(group)] = offers[group]
        if not any((offer < paid[list(group)] - 1e-6).all() for group, offer in offers.items()):
            yield sum(savings.get(group, 0) for group in structure)


@pytest.mark.parametrize("rule", ["equal", "proportional", "egalitarian"])
@pytest.mark.parametrize("most", [2, 3])
def test_it_is_the_least_of_all_stable_partitions(rule, most):
    several = 0
    for seed in range(20):
        random = np.random.RandomState(seed)  # few different figures, so that many tie
        solo = 600.0 * random.choice([2, 2, 2, 3, -2], 6)
        groups = [g for size in range(2, most + 1) for g in combinations(range(6), size)]
        savings = {group: 300 * len(group) * random.randint(3) for group in groups}
        stable = set(stable_savings(rule, solo, savings, most))
        assert least_stable_saving(*listed(savings), solo, rule) == min(stable), seed
        several += len(stable) > 1
    assert several >= 3


@pytest.mark.parametrize("rule", ["equal", "proportional", "egalitarian"])
def test_four_in_a_row_reach_the_papers_bounds_for_pairs(rule):
    """Neighbours halve their cost. If the middle two pair up, the outer two are left alone."""
    savings = dict.fromkeys([(0, 1), (1, 2), (2, 3)], 1e6)
    assert worst_case(*listed(savings), np.full(4, 1e6), rule, 2e6) == Anarchy(1, 2, 1.5)
