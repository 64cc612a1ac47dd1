"""The sharing rules for any cost function."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from numbers import Real
from typing import Generic, TypeVar

import numpy as np

from settlement.errors import GameError
from settlement.model.faults import unknown_name
from settlement.numerics.arrays import Bools, Floats
from settlement.sharing import core
from settlement.sharing.games import Game, Games
from settlement.sharing.rules import RULES, refusal
from settlement.sharing.trees import names_in, tree_of

Player = TypeVar("Player", bound=Hashable)


@dataclass(frozen=True)
class Shares(Generic[Player]):
    shares: dict[Player, float]
    method: str  # how the rule was computed
    errors: dict[Player, float]  # standard errors; 0 unless it was sampled


def split_cost(
    players: Sequence[Player],
    cost: Callable[[frozenset[Player]], float],
    rule: str = "shapley",
    *,
    tree: Sequence[object] | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Shares[Player]:
    """Split the players' joint cost. `tree` is nested lists of players. Raises `GameError`."""
    if not isinstance(players, Collection) or not all(isinstance(p, Hashable) for p in players):
        raise GameError("players must be a list of names, or of other hashable values")
    players = list(players)
    if not isinstance(rule, str) or rule not in RULES:
        raise GameError(unknown_name(str(rule), RULES))
    if RULES[rule].needs_energy:
        raise GameError(f"`{rule}` needs the members' energy, not only their costs")
    if cause := refusal(rule, len(players)):
        raise GameError(cause)
    if samples is not None and not (isinstance(samples, Real) and samples >= 1):
        raise GameError("samples must be at least 1")
    splits = RULES[rule].split(Games.of(_game(players, cost, tree, samples, seed)))
    shares = dict(zip(players, splits.shares.tolist(), strict=True))
    errors = dict(zip(players, splits.error.tolist(), strict=True))
    return Shares(shares, splits.methods[splits.method[0]], errors)


def blocking_coalition(
    shares: Mapping[Player, float],
    cost: Callable[[frozenset[Player]], float],
    *,
    tolerance: float = 1e-6,
) -> frozenset[Player] | None:
    """Return the players who gain most by leaving together; None if the split is in the core.

    Raises `GameError` for more than 20 players, or shares that fall short of the total.
    """
    if len(shares) > core.MAX_PLAYERS:
        raise GameError(f"the core is checked for at most {core.MAX_PLAYERS} players")
    players = list(shares)
    game, values = _game(players, cost, None, None, 0), np.array(list(shares.values()), np.float64)
    if not values.sum() >= game.total - tolerance:
        raise GameError(f"the shares come to {values.sum()}, but the cost is {game.total}")
    members, gain = core.most_overcharged(game, values)
    return frozenset(players[member] for member in members) if gain > tolerance else None


def check_tree(tree: Sequence[object], players: Sequence[Hashable]) -> None:
    """Raise `GameError` if the tree is too deep, or names a player twice or an unknown one."""
    known, named = set(players), set[object]()
    for name in names_in(tree):
        if not isinstance(name, Hashable) or name not in known:
            raise GameError(f"the tree names {name!r}, which is no member")
        if name in named:
            raise GameError(f"the tree names {name!r} twice")
        named.add(name)


def _game(
    players: Sequence[Player],
    cost: Callable[[frozenset[Player]], float],
    tree: Sequence[object] | None,
    samples: int | None,
    seed: int,
) -> Game:
    if not players or len(set(players)) < len(players):
        raise GameError("a game needs at least one player, and each only once")
    if not callable(cost):
        raise GameError("cost must be a function of a frozenset of players")
    check_tree(tree or [], players)

    @lru_cache(maxsize=2**16)
    def checked_cost(packed: bytes) -> float:
        coalition = frozenset(compress(players, packed))
        given = cost(coalition) if coalition else 0.0
        try:
            value = float(given)
        except (TypeError, ValueError):
            raise GameError(f"the cost of {set(coalition)} is {given!r}") from None
        if not math.isfinite(value):
            raise GameError(f"the cost of {set(coalition)} is {value}")
        return value

    def costs(coalitions: Bools) -> Floats:
        return np.array([checked_cost(row.tobytes()) for row in coalitions])

    branches = tree_of(tree, {player: n for n, player in enumerate(players)}) if tree else None
    solo = costs(np.eye(len(players), dtype=np.bool_))
    return Game(solo, checked_cost(b"\1" * len(players)), costs, seed, samples, tree=branches)
