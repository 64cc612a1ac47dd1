from dataclasses import replace

import numpy as np
import pytest

from settlement.sharing import split_cost
from settlement.sharing.approximations import adaptive_sampling, exploration
from settlement.sharing.convolution import netted_wh
from settlement.sharing.games import Netting
from settlement.sharing.owen import owen
from settlement.sharing.shapley import by_classes, by_regression, shapley
from tests.sharing.oracles import by_subsets, mean_marginals, netting_game, random_cost


@pytest.mark.parametrize("seed", range(5))
def test_enumeration_is_the_mean_over_all_orders(seed):
    cost = random_cost("abcde", seed)
    assert split_cost("abcde", cost).shares == pytest.approx(mean_marginals("abcde", cost))


@pytest.mark.parametrize("players", range(1, 17))
def test_convolution_equals_brute_force_to_the_micro(players):
    for seed, scale in enumerate([3, 3000, 50_000]):
        random = np.random.default_rng([players, seed])
        need = random.integers(-scale, scale, players) * random.choice([0, 1, 1, 1, 7], players)
        game = netting_game(need[None] * (1 + 9 * (players % 3 == 0)))
        values = game.solo - 100 * netted_wh(game.netting.need_wh[0])
        assert values == pytest.approx(by_subsets(game), abs=0.01, rel=0)


@pytest.mark.parametrize("sizes", [(180, 20), (100, 60, 40), (170, 15, 10, 5)])
def test_convolution_equals_the_class_method_at_200(sizes):
    classes = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))
    needs = np.array([[211, -1873, 1009, 13], [-340, 2957, -1, 701]])[:, classes]
    game = netting_game(needs, classes=classes)
    split = shapley(game)
    assert split.method == "convolution"
    assert split.shares == pytest.approx(by_classes(game), abs=0.01, rel=0)


def test_classes_equal_brute_force():
    classes = np.array([0, 1, 1, 2, 0, 1, 3, 1, 0, 2])
    game = netting_game(
        np.array([[500, -300, 70, -900]])[:, classes], classes=classes, netting=None
    )
    split = shapley(game)
    assert split.method == "classes" and split.shares == pytest.approx(by_subsets(game))


def test_positions_too_large_to_convolve_are_sampled():
    needs = np.random.default_rng(0).integers(-(10**9), 10**9, (1, 30))
    assert shapley(netting_game(needs)).method == "regression"


def hard_game(players, seed):
    """Its exact value is known by convolution, but the estimator is not told."""
    needs = np.random.default_rng(seed).integers(-2000, 2000, (2, players))
    needs[:, 0] = 0  # so that a union with the first player changes nothing
    game = netting_game(needs, seed=seed)
    return replace(game, netting=None), shapley(game).shares


@pytest.mark.parametrize(
    "estimate",
    [
        shapley,
        lambda game: adaptive_sampling(replace(game, samples=300)),
        lambda game: owen(replace(game, tree=[[0, 1], *range(2, len(game))])),
    ],
    ids=["regression", "adaptive", "owen"],
)
def test_a_sampled_share_is_as_far_off_as_its_error_says(estimate):
    scores = []
    for seed in range(6):
        game, exact = hard_game(30, seed)
        split = estimate(game)
        assert split.shares.sum() == pytest.approx(game.total)
        assert (split.shares == estimate(game).shares).all()
        scores.extend((split.shares - exact)[1:] / split.error[1:])
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.parametrize("players", [7, 8])
def test_regression_on_every_coalition_is_exact(players):
    game, exact = hard_game(players, 0)
    split = by_regression(game, 2**players)
    assert split.shares == pytest.approx(exact, abs=1e-6) and not split.error.any()


def test_netting_games_that_resemble_the_real_one_cut_the_error():
    needs = np.random.default_rng(0).integers(-2000, 2000, (1, 40))
    real, similar = netting_game(needs), Netting(needs + 20, np.zeros(0))
    blind, helped = (
        np.linalg.norm(by_regression(replace(real, netting=n), 2048).shares - shapley(real).shares)
        for n in (None, similar)
    )
    assert helped < blind / 2


def test_adaptive_sampling_explores_first_and_exploits_last():
    assert [exploration(m, 1000) for m in (0, 200, 1000)] == pytest.approx(
        [1, 0.565, 0.065], abs=0.001
    )
