"""Local search by moves and swaps between coalitions, with a falling tolerance for losses."""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.market import WH_PER_KWH, Scratch
from settlement.formation.problem import HourGame, Problem, may_save, saving_and_shortfall
from settlement.numerics.arrays import Floats, Ints, compiled_leaf, leaf

_MOVES_PER_MEMBER = 500
_MAX_VALUATIONS = 4_000_000  # counting each member of each coalition valued
_STEPS = 50
# First and last values. In two further steps, no move may lose and no island may fall short.
_TOLERANCES = (0.2, 0.005)  # of a member's mean part of the bound
_PENALTIES = (0.15, 30.0)  # per Wh that an island lacks, in multiples of a shared Wh's saving


class _Coalitions(NamedTuple):
    """Coalition c is `members[c, :size[c]]`. The last one stands for all who are alone."""

    members: Ints
    size: Ints
    label: Ints  # [member]
    place: Ints
    value: Floats  # [coalition]


def anneal(problem: Problem, start: Ints, enough: float, effort: int) -> Ints:
    """Improve on `start` until a structure saves `enough`, or the budget is spent.

    The island rule is a penalty that grows, since a large need can only be covered step by step.
    """
    game, members = problem.game, len(problem)
    _, number, sizes = np.unique(start, return_inverse=True, return_counts=True)
    formed = sizes > 1
    count = max(int(formed.sum()) + 1, min(members // 2, 2 * members // game.max_size + 1))
    label = np.where(formed[number], np.cumsum(formed)[number] - 1, count)
    current = _from_labels(label, count, game)
    market = game.inputs.market
    margin = market.import_price[game.hour].max() - market.export_price[game.hour].min()
    tolerances = [*_schedule(*_TOLERANCES) * enough / members, 0.0, 0.0]
    penalties = [*_schedule(*_PENALTIES) * max(margin, 1) / WH_PER_KWH, 1e18, 1e18]
    moves = effort * min(_MOVES_PER_MEMBER * members, _MAX_VALUATIONS // game.max_size) // _STEPS
    scratch, state = problem.scratch, problem.seed
    for tolerance, penalty in zip(tolerances, penalties, strict=True):
        state = _try_moves(current, game, scratch, moves, tolerance, penalty, state)
        if _revalue(current, game, scratch, 1e18) >= enough:
            break
    return np.where(current.value[current.label] > 0, members + current.label, np.arange(members))


def _schedule(first: float, last: float) -> Floats:
    # Rounded, since the last digits of a power differ between machines.
    return np.round(np.geomspace(first, last, _STEPS - 2), 6)


def _from_labels(label: Ints, count: int, game: HourGame) -> _Coalitions:
    members = np.zeros((count + 1, game.max_size + 1), np.int64)
    size = np.zeros(count + 1, np.int64)
    place = np.zeros_like(label)
    for member in np.flatnonzero(label < count).tolist():
        number = label[member]
        members[number, size[number]], place[member] = member, size[number]
        size[number] += 1
    return _Coalitions(members, size, label, place, np.zeros(count + 1))


@compiled_leaf  # its random generator relies on 64-bit overflow
def _try_moves(
    current: _Coalitions,
    game: HourGame,
    scratch: Scratch,
    moves: int,
    tolerance: float,
    penalty: float,
    state: int,
) -> int:
    """Try random moves and swaps, and return the random generator's new state."""
    members, alone = len(current.label), len(current.size) - 1
    _revalue(current, game, scratch, penalty)
    for _ in range(moves):
        state, member = _draw(state, members)
        state, other = _draw(state, members + members // 2)
        here, swap = current.label[member], other < members
        state, there = (state, current.label[other]) if swap else _draw(state, alone + 1)
        if here == there or (not swap and current.size[there] == game.max_size):
            continue
        _move(current, member, there)
        if swap:
            _move(current, other, here)
        left = _value(current, here, game, scratch, penalty)
        joined = _value(current, there, game, scratch, penalty)
        if left + joined >= current.value[here] + current.value[there] - tolerance:
            current.value[here], current.value[there] = left, joined
        else:
            _move(current, member, here)
            if swap:
                _move(current, other, there)
    return state


@leaf
def _revalue(current: _Coalitions, game: HourGame, scratch: Scratch, penalty: float) -> float:
    total = 0.0
    for number in range(len(current.size)):
        current.value[number] = _value(current, number, game, scratch, penalty)
        total += current.value[number]
    return total


@leaf
def _value(
    current: _Coalitions, number: int, game: HourGame, scratch: Scratch, penalty: float
) -> float:
    """Return a coalition's saving less its island penalty; at 0 it counts as dissolved."""
    group = current.members[number, : current.size[number]]
    if not may_save(group, game.as_buyer, game.as_seller):
        return 0.0
    saving, shortfall_wh = saving_and_shortfall(group, game, scratch)
    return max(saving - penalty * shortfall_wh, 0.0)


@leaf
def _move(current: _Coalitions, member: int, number: int) -> None:
    members, size, label, place, _ = current
    old, alone = label[member], len(size) - 1
    if old != alone:
        size[old] -= 1
        last = members[old, size[old]]
        members[old, place[member]], place[last] = last, place[member]
    if number != alone:
        members[number, size[number]], place[member] = member, size[number]
        size[number] += 1
    label[member] = number


@leaf
def _draw(state: int, below: int) -> tuple[int, int]:
    """Return the next state and a number under `below`. Unlike Numba's, Knuth's LCG is frozen."""
    state = state * 6364136223846793005 + 1442695040888963407
    return state, (state >> 33 & 0x7FFFFFFF) * below >> 31
