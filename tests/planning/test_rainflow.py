import numpy as np
import pytest
import rainflow

from settlement.planning.rainflow import cycles


def counted(series):
    return cycles(np.array(series, np.float64)).tolist()


def by_the_package(series):
    """It reports a level that never moves as a half cycle of range 0."""
    found = rainflow.extract_cycles(series)
    return [[series[start], series[end], count] for size, _, count, start, end in found if size]


def test_the_standards_example():
    by_range = dict.fromkeys([3, 4, 6, 8, 9], 0)
    for start, end, count in counted([-2, 1, -3, 5, -1, 3, -4, 4, -2]):
        by_range[abs(end - start)] += count
    assert by_range == {3: 0.5, 4: 1.5, 6: 0.5, 8: 1, 9: 0.5}


@pytest.mark.parametrize(
    "series",
    [
        [],
        [1],
        [1, 1, 1],
        [1, 2],
        [1, 2, 3, 4],
        [4, 4, 3, 3, 1, 1],
        [0, 5, 5, 5, 0, 0, 5],
        [0, 1] * 6,
        [0, 1, -2, 3, -4, 5],
        [5, -4, 3, -2, 1, 0],
    ],
)
def test_edge_cases_agree_with_the_package(series):
    assert counted(series) == by_the_package(series)


@pytest.mark.parametrize("seed", range(10))
def test_seeded_series_agree_with_the_package(seed):
    noise = np.random.RandomState(seed).standard_normal(2000)
    for series in (noise, noise.round(), noise.cumsum(), np.clip(noise.cumsum(), -3, 3)):
        assert counted(series) == by_the_package(series.tolist())
