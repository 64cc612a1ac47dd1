"""Cost games, singly and in batches, and the splits that rules return for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints

Tree: TypeAlias = "int | Sequence[Tree]"  # a player, or the branches of a node
_CELLS_AT_ONCE = 4_000_000


class Netting(NamedTuple):
    """A game in which a coalition saves `margin` on each Wh that its members net, term by term."""

    need_wh: Ints  # [term, player]
    margin: Floats  # [term]; empty if the real game only resembles these terms


@dataclass(frozen=True)
class Game:
    """A cost game. `costs` takes coalitions, the empty one too, as [coalition, player] flags.

    The fields with defaults are optional data that some rules use.
    """

    solo: Floats
    total: float
    costs: Callable[[Bools], Floats]
    seed: int = 0
    samples: int | None = None
    classes: Ints | None = None  # players with the same number are interchangeable
    netting: Netting | None = None
    tree: Sequence[Tree] | None = None
    features: Floats | None = None  # [player, feature], by which to build a tree
    among_averages: Callable[[int], Floats] | None = None
    """Gives a player's marginal cost on joining 0, 1, 2… copies of the others' average."""

    def __len__(self) -> int:
        return len(self.solo)

    @cached_property
    def kinds(self) -> tuple[Ints, Ints, Ints]:
        """Return each class's first player, each player's class, and each class's size."""
        classes = np.arange(len(self)) if self.classes is None else self.classes
        _, first, kind = np.unique(classes, return_index=True, return_inverse=True)
        # Numbered by first player, so that no sum depends on how the caller numbered them.
        return np.unique(first[kind], return_inverse=True, return_counts=True)

    def costs_of(self, count: int, coalitions: Callable[[Ints], Bools]) -> Floats:
        """Return the costs of the coalitions numbered below `count`, in chunks to save memory."""
        step = max(_CELLS_AT_ONCE // len(self), 1)
        parts = (np.arange(first, min(first + step, count)) for first in range(0, count, step))
        return np.concatenate([self.costs(coalitions(numbers)) for numbers in parts])

    def every_cost(self) -> Floats:
        """Return the cost of every coalition, indexed by bit mask."""
        bits = np.arange(len(self))
        costs = self.costs_of(2 ** len(self), lambda masks: masks[:, None] >> bits & 1 > 0)
        costs[-1] = self.total
        return costs

    def random(self) -> np.random.RandomState:
        """Return a seeded generator whose draws, unlike `default_rng`'s, NumPy never changes."""
        return np.random.RandomState(np.random.PCG64(self.seed))


class Trades(NamedTuple):
    """The energy that each player bought from and sold to its partners."""

    bought_wh: Ints
    sold_wh: Ints
    priced: Callable[[], Floats] | None  # each one's cost at the internal price


@dataclass(frozen=True)
class Games:
    """A batch of cost games: game g has the players from `starts[g]` up to `starts[g + 1]`."""

    starts: Ints
    solo: Floats  # [player]
    total: Floats  # [game]
    game: Callable[[int], Game]
    essential: Callable[[], Bools] | None = None  # [game]: whether any part can save anything
    classes: Callable[[], Ints] | None = None  # [player]; no class spans two games
    trades: Trades | None = None

    @classmethod
    def of(cls, game: Game) -> "Games":
        return cls(np.array([0, len(game)]), game.solo, np.array([game.total]), lambda _: game)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def game_of(self) -> Ints:
        return np.repeat(np.arange(len(self.total)), self.sizes)

    def sum(self, values: Floats) -> Floats:
        """Sum values by game, in player order so that no sum depends on the rest of the batch."""
        return np.bincount(self.game_of, values, len(self.total)).astype(np.float64)

    def completed(self, values: Floats, weights: Floats) -> Floats:
        """Top the values up to each game's total in proportion to `weights`; equally if all 0."""
        if (unweighted := (weight := self.sum(weights)) == 0).any():
            weights = np.where(unweighted[self.game_of], 1.0, weights)
            weight = np.where(unweighted, self.sizes, weight)
        lacking = (self.total - self.sum(values)) / weight
        return values + weights * lacking[self.game_of]


@dataclass(frozen=True)
class Split:
    """One game's shares, how they were computed, and their standard error if sampled."""

    shares: Floats
    method: str
    error: Floats | None = None


@dataclass(frozen=True)
class Splits:
    shares: Floats  # [player]
    error: Floats
    method: Ints  # [game], into `methods`
    methods: list[str] = field(default_factory=lambda: ["formula"])


Rule = Callable[[Games], Splits]


def by_formula(games: Games, shares: Floats) -> Splits:
    return Splits(shares, np.zeros_like(shares), np.zeros(len(games.total), np.int64))


def scaled_to(total: float, values: Floats) -> Floats:
    """Scale values to a total: as the papers do if all have one sign, and finitely otherwise."""
    weights = np.abs(values) if values.any() else np.ones(len(values))
    return values + weights * ((total - float(values.sum())) / float(weights.sum()))


def class_means(values: Floats, classes: Ints) -> Floats:
    """Average values within each class, so that identical players get identical shares."""
    return np.bincount(classes, values)[classes] / np.bincount(classes)[classes]


def game_by_game(split: Callable[[Game], Split]) -> Rule:
    """Make a batch rule from a function that splits one game, skipping games with no saving."""

    def rule(games: Games) -> Splits:
        splits = by_formula(games, games.completed(games.solo, np.abs(games.solo)))
        essential = games.essential() if games.essential else True
        for number in np.flatnonzero((games.sizes > 1) & essential).tolist():
            players = slice(games.starts[number], games.starts[number + 1])
            one = split(games.game(number))
            splits.shares[players] = one.shares
            if one.error is not None:
                splits.error[players] = one.error
            if one.method not in splits.methods:
                splits.methods.append(one.method)
            splits.method[number] = splits.methods.index(one.method)
        return splits

    return rule
