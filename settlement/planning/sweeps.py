"""The approximations against the exact Shapley value, over a community's size and composition.

These are the experiments of Cremers et al. (2023), section 5.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.planning.clustering import mean_loads
from settlement.planning.shared_assets import RULES, Site
from settlement.sharing import rules
from settlement.sharing.games import Games
from settlement.sharing.shapley import class_values

APPROXIMATIONS = RULES[1:]


@dataclass(frozen=True)
class SweepPoint:
    """One community of a sweep: its class sizes, and its shares under each rule."""

    sizes: Sequence[int]  # of its classes
    shares: dict[str, Floats]  # by rule, of one member of each class

    def differences(self, rule: str) -> Floats:
        """Return each class's error in per cent (equation 16); 0 for one that pays nothing."""
        exact = self.shares["shapley"]
        off: Floats = np.abs(self.shares[rule] - exact) / np.where(exact, np.abs(exact), np.inf)
        return 100 * off

    def mean_difference(self, rule: str) -> float:
        """Return the members' mean difference from the Shapley value, in per cent (eq. 17)."""
        return float(np.average(self.differences(rule), weights=self.sizes))


def sweep(
    site: Site, class_wh: Floats, communities: Sequence[Sequence[int]]
) -> Iterator[SweepPoint]:
    """Yield a `SweepPoint` for each community, given as class sizes of at least one member each.

    The communities have most coalitions in common, and each of those is valued once.
    """
    costs = np.full(np.max(communities, axis=0) + 1, np.nan)
    for sizes in communities:
        own = costs[tuple(slice(size + 1) for size in sizes)]
        for first, layer in enumerate(own):
            new = np.isnan(layer)
            counts = np.insert(np.argwhere(new), 0, first, axis=1)
            layer[new] = site.costs(counts, class_wh).total
        classes = np.repeat(np.arange(len(sizes)), sizes)
        games, one_of_each = Games.of(site.game(class_wh, classes, 0)), np.cumsum(sizes) - 1
        shares = {
            rule: rules.RULES[rule].split(games).shares[one_of_each] for rule in APPROXIMATIONS
        }
        yield SweepPoint(sizes, {"shapley": class_values(own), **shares})


def small_and_large(load_wh: Floats, small: float) -> Floats:
    """Return the mean loads of the `small` part that uses least, and of the rest (section 5.1)."""
    rank = np.argsort(np.argsort(load_wh.sum(axis=1), kind="stable"))
    return mean_loads(load_wh, (rank > small * (len(rank) - 1)).astype(np.int64))


def shapes(load_wh: Floats, classes: Ints, sizes: Sequence[int]) -> Floats:
    """Return the classes' loads, the commonest first, normalised to differ in shape alone.

    A community with these sizes uses what as many average homes do (equation D.2).
    """
    lengths = np.linalg.norm(load_wh, axis=1, keepdims=True)
    order = np.argsort(-np.bincount(classes), kind="stable")
    unit = mean_loads(load_wh / np.where(lengths > 0, lengths, 1), classes)[order]
    scaled: Floats = unit * load_wh.mean() / np.average(unit.mean(axis=1), weights=sizes)
    return scaled
