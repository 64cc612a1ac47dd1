"""Figures from Alonso Pedrero et al. (2024) and Yan et al. (2023)."""

import json

import numpy as np
import pytest

from settlement.sharing import split_cost
from settlement.sharing.trading import contribution_factors
from settlement.sharing.trees import by_k_means, leaves, silhouettes
from tests.shared_data import shared

TABLE_D14 = {  # v and w
    "1234": (2000, 1400),
    "23": (1000, 700),
    "1": (200, 100),
    "4": (800, 500),
    "123": (1200, 800),
    "234": (1800, 1200),
    "14": (1000, 600),
    "2": (400, 300),
    "3": (600, 400),
}
TABLE_D15 = ([200, 400, 600, 800], [133.33, 314.29, 419.05, 533.33])


def test_the_five_agents():
    example = json.loads(shared("data/nested_shapley/five_agents.json").read_text())

    def value(group):
        return example["v"]["".join(sorted(group))]

    assert split_cost("ABCDE", value).shares == pytest.approx(example["shapley"], abs=1e-6)
    for case in example["trees"]:
        split = split_cost("ABCDE", value, "nested-shapley", tree=case["tree"])
        assert split.shares == pytest.approx(case["nested_shapley"], abs=1e-6)


@pytest.mark.parametrize("game", [0, 1], ids=["v", "w"])
def test_tables_d14_and_d15(game):
    def value(group):
        return TABLE_D14["".join(sorted(group))][game]

    split = split_cost("1234", value, "nested-shapley", tree=[["2", "3"], "1", "4"])
    assert list(split.shares.values()) == pytest.approx(TABLE_D15[game], abs=0.005)


def test_yans_contribution_factors():
    """The largest pure buyer, the largest pure seller, and one who trades nothing."""
    factors = contribution_factors(np.array([40.0, 0, 0]), np.array([0, 25.0, 0]), np.array([0, 3]))
    assert factors.round(2).tolist() == [0.63, 1.72, 0]


def test_silhouettes_worked_on_paper():
    points, clusters = np.array([[0.0], [2], [10], [30]]), np.array([0, 0, 1, 2])
    assert silhouettes(points, clusters) == pytest.approx([0.8, 0.75, 0, 0])


def test_k_means_takes_the_fewest_clusters_that_are_good():
    centres = np.tile([[0, 0], [100, 0], [50, 87]], (4, 1))
    points = centres + np.random.default_rng(0).random((12, 2))
    # Two clusters would have a mean silhouette of about 0.62, which is good enough.
    assert sorted(len(leaves(node)) for node in by_k_means(points, np.arange(12))) == [4, 8]
    corners = np.repeat(100 * np.eye(4), 3, axis=0)
    assert len(by_k_means(corners, np.arange(12))) == 3  # means of 0.45 with two, 0.7 with three


def test_k_means_goes_on_until_every_node_is_small_or_all_alike():
    features = np.vstack([np.random.default_rng(0).normal(size=(100, 2)), np.full((30, 2), 9)])

    def check(node):
        assert len(node) <= 5 or len(np.unique(features[leaves(node)], axis=0)) == 1
        for branch in node:
            if isinstance(branch, list):
                check(branch)

    check(tree := by_k_means(features, np.arange(130)))
    assert sorted(leaves(tree)) == list(range(130))
