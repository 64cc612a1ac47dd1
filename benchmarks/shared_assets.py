"""How far Cremers's three approximations are from the exact Shapley value, on London's loads.

python -m benchmarks.shared_assets

The wind is generated.
"""

import time

import numpy as np

from benchmarks.london import half_hours
from benchmarks.usage import parser_for
from settlement.model.clock import Clock
from settlement.numerics.arrays import Floats
from settlement.planning.assets import Assets
from settlement.planning.clustering import by_shape, mean_loads
from settlement.planning.shared_assets import Site
from settlement.planning.sweeps import shapes, small_and_large
from settlement.sharing.approximations import (
    adaptive_sampling,
    last_marginal,
    stratified_expected_value,
)
from settlement.sharing.games import Game
from settlement.sharing.shapley import by_classes, coalition_count
from streams.studies.papers.generated import wind

APPROXIMATIONS = (last_marginal, stratified_expected_value, adaptive_sampling)
FIRST_INTERVAL = 1_356_998_400 // 1800  # of 2013


def paper_site(intervals: int) -> Site:
    prices = np.full(intervals, 0.16), np.zeros(intervals)
    return Site(Assets(), 30, wind(intervals), *prices)


def four_shapes(load_wh: Floats, sizes: list[int], *, normalised: bool = True) -> Floats:
    """The loads of four classes by shape, the commonest first.

    Normalised, they differ in shape alone, and the community uses what as many average homes do
    (equation D.2). Otherwise each is the average of its homes, as in `wattpool plan`.
    """
    intervals = FIRST_INTERVAL + np.arange(load_wh.shape[1])
    classes = by_shape(load_wh, 4, intervals, Clock("Europe/London", 30))
    if normalised:
        return shapes(load_wh, classes, sizes)
    return mean_loads(load_wh, classes)[np.argsort(-np.bincount(classes), kind="stable")]


def game_of(class_wh: Floats, sizes: list[int]) -> Game:
    return paper_site(class_wh.shape[1]).game(class_wh, np.repeat(range(len(sizes)), sizes), 0)


def differences(game: Game) -> dict[str, Floats]:
    """By rule and member, in per cent (equation 16). Their mean is equation 17."""
    exact = by_classes(game)
    return {rule.__name__: 100 * np.abs(rule(game).shares / exact - 1) for rule in APPROXIMATIONS}


def main() -> None:
    load_wh = np.ascontiguousarray(half_hours()[0].T, np.float64)
    print(f"capacity factor of the wind: {2 * wind(load_wh.shape[1]).mean():.1%}")
    uneven, even = [70, 10, 10, 10], [30, 30, 30, 10]
    for name, class_wh, sizes in (
        ("use", small_and_large(load_wh, 0.9), [180, 20]),
        ("use", small_and_large(load_wh, 0.8), [160, 40]),
        ("shape", four_shapes(load_wh, uneven), uneven),
        ("shape", four_shapes(load_wh, even), even),
        ("shape, not normalised", four_shapes(load_wh, uneven, normalised=False), uneven),
    ):
        print(f"by {name}, kWh a year: {(class_wh.sum(axis=1) / 1000).round().tolist()}")
        game, began = game_of(class_wh, sizes), time.perf_counter()
        found = differences(game)
        print(f"{sizes}: {coalition_count(game):,} coalitions, {time.perf_counter() - began:.1f} s")
        for rule, percent in found.items():
            print(f"  {rule:<26} mean {percent.mean():.3f} %, worst class {percent.max():.3f} %")


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
