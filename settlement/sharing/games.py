"""Cost games, singly and in batches, and what a rule makes of them."""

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
    """`costs` takes coalitions as rows of a [coalition, player] table, the empty one too.

    The other fields are what some rules can use, where it is known.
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
    """What a player adds to the cost of 0, 1, 2… copies of the others' average."""

    def __len__(self) -> int:
        return len(self.solo)

    @cached_property
    def kinds(self) -> tuple[Ints, Ints, Ints]:
        """Each class's first player, each player's class, and each class's size."""
        classes = np.arange(len(self)) if self.classes is None else self.classes
        _, first, kind = np.unique(classes, return_index=True, return_inverse=True)
        # Numbered by first player, so that no sum depends on how the caller numbered them.
        return np.unique(first[kind], return_inverse=True, return_counts=True)

    def costs_of(self, count: int, coalitions: Callable[[Ints], Bools]) -> Floats:
        """Of the coalitions numbered from 0 to `count`, a part of them in memory at a time."""
        step = max(_CELLS_AT_ONCE // len(self), 1)
        parts = (np.arange(first, min(first + step, count)) for first in range(0, count, step))
        return np.concatenate([self.costs(coalitions(numbers)) for numbers in parts])

    def every_cost(self) -> Floats:
        """By bit mask."""
        bits = np.arange(len(self))
        costs = self.costs_of(2 ** len(self), lambda masks: masks[:, None] >> bits & 1 > 0)
        costs[-1] = self.total
        return costs

    def random(self) -> np.random.RandomState:
        """Unlike `default_rng`, its draws are frozen across NumPy versions."""
        return np.random.RandomState(np.random.PCG64(self.seed))


class Trades(NamedTuple):
    """By player."""

    bought_wh: Ints
    sold_wh: Ints
    priced: Callable[[], Floats] | None  # each one's cost at the internal price


@dataclass(frozen=True)
class Games:
    """Game g has the players from `starts[g]` up to `starts[g + 1]`."""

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
        """By game, adding in player order, so that no sum depends on the rest of the batch."""
        return np.bincount(self.game_of, values, len(self.total)).astype(np.float64)

    def completed(self, values: Floats, weights: Floats) -> Floats:
        """Add what each game's total lacks in proportion to `weights`; equally if all are zero."""
        weights = np.where((self.sum(weights) == 0)[self.game_of], 1.0, weights)
        lacking = (self.total - self.sum(values)) / self.sum(weights)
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
    """The papers' scaling where all values have one sign, and finite where they do not."""
    weights = np.abs(values) if values.any() else np.ones(len(values))
    return values + weights * ((total - float(values.sum())) / float(weights.sum()))


def class_means(values: Floats, classes: Ints) -> Floats:
    """So that neither sampling nor an odd Wh sets identical players apart."""
    means: Floats = np.bincount(classes, values)[classes] / np.bincount(classes)[classes]
    return means


def game_by_game(split: Callable[[Game], Split]) -> Rule:
    """Make a rule of a function that splits one game. Where nothing is saved, it is not needed."""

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
