"""Cost games, singly and in batches, and what a rule makes of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from settlement.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Game:
    """`costs` takes coalitions as rows of a [coalition, player] table."""

    solo: Floats
    total: float
    costs: Callable[[Bools], Floats]

    def __len__(self) -> int:
        return len(self.solo)


@dataclass(frozen=True)
class Games:
    """Game g has the players from `starts[g]` up to `starts[g + 1]`."""

    starts: Ints
    solo: Floats  # [player]
    total: Floats  # [game]
    game: Callable[[int], Game]

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def game_of(self) -> Ints:
        return np.repeat(np.arange(len(self.total)), self.sizes)

    def sum(self, values: Floats) -> Floats:
        """By game, adding in player order, so that no sum depends on the rest of the batch."""
        return np.bincount(self.game_of, values, len(self.total)).astype(np.float64)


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
    methods: list[str]
    method: Ints  # [game], into `methods`


Rule = Callable[[Games], Splits]


def by_formula(games: Games, shares: Floats) -> Splits:
    return Splits(shares, np.zeros_like(shares), ["formula"], np.zeros(len(games.total), np.int64))


def game_by_game(split: Callable[[Game], Split]) -> Rule:
    """Make a rule of a function that splits one game. A lone player needs none."""

    def rule(games: Games) -> Splits:
        splits = by_formula(games, games.total[games.game_of])
        for number in np.flatnonzero(games.sizes > 1).tolist():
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
