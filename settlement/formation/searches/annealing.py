"""Local search: moves and swaps between groups, which may lose less and less."""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.market import WH_PER_KWH, Scratch
from settlement.formation.problem import HourGame, Problem, may_save, saving_and_shortfall
from settlement.numerics.arrays import Floats, Ints, compiled_leaf, leaf

_MOVES_PER_MEMBER = 500
_MAX_SEATS_VALUED = 4_000_000
_STEPS = 50
# From the first step to the last but two, after which no move may lose and no island fall short.
_TOLERANCES = (0.2, 0.005)  # of a member's mean part of the bound
_PENALTIES = (0.15, 30.0)  # for a Wh that an island lacks, in what sharing a Wh saves


class _Tables(NamedTuple):
    """Table t seats `seats[t, :size[t]]`. The last one stands for all who are alone."""

    seats: Ints
    size: Ints
    table: Ints  # [member]
    place: Ints
    worth: Floats  # [table]


def anneal(problem: Problem, start: Ints, enough: float, effort: int) -> Ints:
    """Improve on `start` until a structure saves `enough`, or the budget is spent.

    The island rule is a penalty that grows, since a large need can only be covered step by step.
    """
    game, members = problem.game, len(problem)
    _, number, sizes = np.unique(start, return_inverse=True, return_counts=True)
    formed = sizes > 1
    count = max(int(formed.sum()) + 1, min(members // 2, 2 * members // game.max_size + 1))
    tables = _seated(np.where(formed[number], np.cumsum(formed)[number] - 1, count), count, game)
    market = game.inputs.market
    margin = market.import_price[game.hour].max() - market.export_price[game.hour].min()
    tolerances = [*_schedule(*_TOLERANCES) * enough / members, 0.0, 0.0]
    penalties = [*_schedule(*_PENALTIES) * max(margin, 1) / WH_PER_KWH, 1e18, 1e18]
    moves = effort * min(_MOVES_PER_MEMBER * members, _MAX_SEATS_VALUED // game.max_size) // _STEPS
    scratch, state = problem.scratch, problem.seed
    for tolerance, penalty in zip(tolerances, penalties, strict=True):
        state = _shuffle(tables, game, scratch, moves, tolerance, penalty, state)
        if _revalue(tables, game, scratch, 1e18) >= enough:
            break
    return np.where(tables.worth[tables.table] > 0, members + tables.table, np.arange(members))


def _schedule(first: float, last: float) -> Floats:
    # Rounded, since the last digits of a power differ between machines.
    return np.round(np.geomspace(first, last, _STEPS - 2), 6)


def _seated(table: Ints, count: int, game: HourGame) -> _Tables:
    seats, size = np.zeros((count + 1, game.max_size + 1), np.int64), np.zeros(count + 1, np.int64)
    place = np.zeros_like(table)
    for member in np.flatnonzero(table < count).tolist():
        number = table[member]
        seats[number, size[number]], place[member] = member, size[number]
        size[number] += 1
    return _Tables(seats, size, table, place, np.zeros(count + 1))


@compiled_leaf  # its random numbers wrap around
def _shuffle(
    tables: _Tables,
    game: HourGame,
    scratch: Scratch,
    moves: int,
    tolerance: float,
    penalty: float,
    state: int,
) -> int:
    """Try moves and swaps at random. Returns the generator's state."""
    members, alone = len(tables.table), len(tables.size) - 1
    _revalue(tables, game, scratch, penalty)
    for _ in range(moves):
        state, member = _draw(state, members)
        state, other = _draw(state, members + members // 2)
        here, swap = tables.table[member], other < members
        state, there = (state, tables.table[other]) if swap else _draw(state, alone + 1)
        if here == there or (not swap and tables.size[there] == game.max_size):
            continue
        _seat(tables, member, there)
        if swap:
            _seat(tables, other, here)
        left = _worth(tables, here, game, scratch, penalty)
        joined = _worth(tables, there, game, scratch, penalty)
        if left + joined >= tables.worth[here] + tables.worth[there] - tolerance:
            tables.worth[here], tables.worth[there] = left, joined
        else:
            _seat(tables, member, here)
            if swap:
                _seat(tables, other, there)
    return state


@leaf
def _revalue(tables: _Tables, game: HourGame, scratch: Scratch, penalty: float) -> float:
    total = 0.0
    for number in range(len(tables.size)):
        tables.worth[number] = _worth(tables, number, game, scratch, penalty)
        total += tables.worth[number]
    return total


@leaf
def _worth(tables: _Tables, number: int, game: HourGame, scratch: Scratch, penalty: float) -> float:
    """A table that is worth nothing counts as dissolved."""
    group = tables.seats[number, : tables.size[number]]
    if not may_save(group, game.as_buyer, game.as_seller):
        return 0.0
    saving, shortfall_wh = saving_and_shortfall(group, game, scratch)
    return max(saving - penalty * shortfall_wh, 0.0)


@leaf
def _seat(tables: _Tables, member: int, number: int) -> None:
    seats, size, table, place, _ = tables
    old, alone = table[member], len(size) - 1
    if old != alone:
        size[old] -= 1
        last = seats[old, size[old]]
        seats[old, place[member]], place[last] = last, place[member]
    if number != alone:
        seats[number, size[number]], place[member] = member, size[number]
        size[number] += 1
    table[member] = number


@leaf
def _draw(state: int, below: int) -> tuple[int, int]:
    """Knuth's 64-bit generator, which unlike Numba's is the same in every version."""
    state = state * 6364136223846793005 + 1442695040888963407
    return state, (state >> 33 & 0x7FFFFFFF) * below >> 31
