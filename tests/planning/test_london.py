"""The paper's finding, on the first eight weeks. The benchmark takes the whole year."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.shared_assets import differences, four_shapes, game_of
from settlement.planning.sweeps import small_and_large
from tests.shared_data import shared


@pytest.fixture(scope="module")
def load_wh():
    path = shared("data/london2013/load_halfhourly.csv.gz")
    homes = pd.read_csv(path, index_col=0, nrows=8 * 7 * 48).ffill().bfill().dropna(axis=1)
    return np.ascontiguousarray(homes.to_numpy().T * 1000)


def worst(game):
    return max(percent.max() for percent in differences(game).values())


def test_200_members_in_two_classes(load_wh):
    assert 0 < worst(game_of(small_and_large(load_wh, 0.9), [180, 20])) < 1


def test_100_members_in_four_classes(load_wh):
    sizes = [70, 10, 10, 10]
    assert 0 < worst(game_of(four_shapes(load_wh, sizes), sizes)) < 1
