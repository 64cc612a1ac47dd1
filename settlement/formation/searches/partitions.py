"""The best partition of a few players, from a table of every coalition's value (Lee, 2020).

A coalition is a bit mask into the table. One that may not form has the value minus infinity.
"""

import numpy as np

from settlement.dispatch.groups import Groups, groups_of
from settlement.dispatch.market import new_scratch
from settlement.formation.problem import (
    NOISE_MICROS,
    HourGame,
    Problem,
    ProblemSize,
    SearchResult,
    may_save,
    saving_of,
)
from settlement.numerics.arrays import Floats, Ints, kernel, leaf

MAX_EXHAUSTIVE, MAX_DP = 13, 20


def exhaustive(problem: Problem) -> SearchResult:
    return SearchResult(*by_enumeration(value_table(singles(len(problem)), problem.game)))


def dp(problem: Problem) -> SearchResult:
    return SearchResult(*by_subsets(value_table(singles(len(problem)), problem.game)))


def exhaustive_refusal(shape: ProblemSize) -> str | None:
    return f"takes at most {MAX_EXHAUSTIVE} members" if shape.members > MAX_EXHAUSTIVE else None


def dp_refusal(shape: ProblemSize) -> str | None:
    return f"takes at most {MAX_DP} members" if shape.members > MAX_DP else None


def singles(members: int) -> Groups:
    return groups_of(np.arange(members)[None])


@kernel
def value_table(players: Groups, game: HourGame) -> Floats:
    """Tabulate every coalition's saving. A player is a group of members that stays together."""
    count, scratch = len(players.hour), new_scratch(game.inputs.market)
    values, sizes = np.full(1 << count, -np.inf), np.zeros(1 << count, np.int32)
    group = np.empty(len(players.member), np.int64)
    for newest in range(count):
        for others in range(1 << newest):
            mask = others | 1 << newest
            sizes[mask] = sizes[others] + players.starts[newest + 1] - players.starts[newest]
            if sizes[mask] > game.max_size:
                continue
            size = 0
            for player in range(newest + 1):
                if mask >> player & 1:
                    for entry in range(players.starts[player], players.starts[player + 1]):
                        group[size] = players.member[entry]
                        size += 1
            if not others or may_save(group[:size], game.as_buyer, game.as_seller):
                saving = saving_of(group[:size], game, scratch)
                if not others or saving > NOISE_MICROS:
                    values[mask] = saving
    return values


@kernel
def by_enumeration(values: Floats) -> tuple[Ints, float]:
    """Visit every partition, and return the best one's labels and value."""
    count = _players(values)
    masks, label = np.zeros(count, np.int64), np.full(count, -1)
    opened = np.zeros(count + 1, np.int64)  # coalitions among the players before each
    best, best_label, player = -np.inf, np.arange(count), 0
    while player >= 0:
        if label[player] >= 0:
            masks[label[player]] ^= 1 << player
        label[player] += 1
        if label[player] > opened[player]:
            label[player] = -1
            player -= 1
            continue
        masks[label[player]] |= 1 << player
        opened[player + 1] = max(opened[player], label[player] + 1)
        if player < count - 1:
            player += 1
            continue
        value = 0.0
        for number in range(opened[count]):
            value += values[masks[number]]
        if value > best:
            best, best_label = value, label.copy()
    return best_label, best


@kernel
def by_subsets(values: Floats) -> tuple[Ints, float]:
    """Return the best partition's labels and value, by dynamic programming over subsets."""
    count, everyone = _players(values), len(values) - 1
    best, last = np.full(len(values), -np.inf), np.zeros(len(values), np.int32)
    best[0], led = 0.0, np.empty(len(values), np.int64)
    for leader in range(count):
        bit = 1 << leader
        allowed = 0
        for mask in range(bit, len(values), 2 * bit):
            led[allowed] = mask
            allowed += values[mask] > -np.inf
        for placed in range(bit - 1, everyone, 2 * bit):
            if best[placed] == -np.inf:
                continue
            free = everyone ^ placed ^ bit
            # Under a cap, the few allowed coalitions are quicker to try than every subset.
            listed = allowed < 1 << _bits(free)
            partners = free
            for number in range(allowed if listed else 1 << _bits(free)):
                mask = led[number] if listed else partners | bit
                partners = (partners - 1) & free
                if not mask & placed and best[placed] + values[mask] > best[placed | mask]:
                    best[placed | mask], last[placed | mask] = best[placed] + values[mask], mask
    label, left = np.arange(count), everyone
    while left:
        for player in range(count):
            if last[left] >> player & 1:
                label[player] = last[left]
        left ^= last[left]
    return label, best[everyone]


@leaf
def _players(values: Floats) -> int:
    return _bits(len(values) - 1)


@leaf
def _bits(mask: int) -> int:
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count
