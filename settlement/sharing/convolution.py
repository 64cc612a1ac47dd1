"""The exact Shapley value of netting, for hundreds of distinct players.

A coalition nets (Σ|x| − |Σx|) / 2, so only the game |Σx| needs solving. By the multilinear
extension, a player's value is the integral over t of what it adds to E|X|, where X sums the others,
each present with probability t. The distribution of X comes from shifted additions, once for all
players; each is then taken out of it by a recurrence.
"""

from functools import lru_cache

import numpy as np

from settlement.numerics.arrays import Floats, Ints, kernel, leaf

_QUADRATURE_ERROR = 1e-12  # relative to a player's own Wh
_NEGLIGIBLE = 1e-22  # a probability at the ends of the distribution
_TAIL_SIGMAS = 10
_MAX_SPAN = 20_000_000


def work(need_wh: Ints) -> float:
    """Estimate the additions that `netted_wh` takes; infinite if it would not fit in memory."""
    steps = _steps(need_wh)[0]
    if not (len(steps) and steps.min() < 0 < steps.max()):
        return 0.0
    span = float(np.abs(steps).sum())
    width = min(span, _TAIL_SIGMAS * float(np.linalg.norm(steps)))
    return len(_nodes(len(steps))[0]) * len(steps) * width if span < _MAX_SPAN else np.inf


def netted_wh(need_wh: Ints) -> Floats:
    """Return each player's Shapley value in the game of how many Wh a coalition nets."""
    values, (steps, players, unit) = np.zeros(len(need_wh)), _steps(need_wh)
    if len(steps) and steps.min() < 0 < steps.max():
        values[players] = unit * (np.abs(steps) - _of_absolute_sum(steps, *_nodes(len(steps)))) / 2
    return values


def _steps(need_wh: Ints) -> tuple[Ints, Ints, int]:
    """Return the nonzero needs (small first, to keep X narrow), their players and their unit."""
    players = np.lexsort((need_wh, np.abs(need_wh)))[np.count_nonzero(need_wh == 0) :]
    unit = int(np.gcd.reduce(need_wh)) or 1
    return need_wh[players] // unit, players, unit


@lru_cache(maxsize=1024)
def _nodes(players: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre nodes below one half, and their weights.

    The integrand mixes Bernstein polynomials, with weights no larger than the player's own Wh. So
    the errors on those polynomials bound the whole error, and fewer than n/2 nodes will do.
    """
    from scipy.special import gammaln, roots_legendre

    present = np.arange(players)[:, None]
    absent = players - 1 - present
    log_ways = gammaln(players) - gammaln(present + 1) - gammaln(absent + 1)
    half = min(int(players**0.5), -(-players // 4))
    while True:
        roots, weights = roots_legendre(2 * half)
        t, weights = (roots + 1) / 2, weights / 2
        bernstein = np.exp(log_ways + present * np.log(t) + absent * np.log1p(-t))
        error = np.abs((bernstein * weights).sum(axis=1) - 1 / players).sum()
        if 4 * half >= players or error < _QUADRATURE_ERROR * max(1, players / 100):
            return t[:half], weights[:half]
        half += 1


@kernel
def _of_absolute_sum(steps: Ints, nodes: Floats, weights: Floats) -> Floats:
    zero = span = 0
    for step in steps:
        zero, span = zero + max(-step, 0), span + abs(step)
    chances, spare = np.zeros(span + 2), np.zeros(span + 2)
    values, total = np.zeros(len(steps)), span - 2 * zero
    for node in range(len(nodes)):
        t, low, high = nodes[node], zero, zero + 1
        chances[zero] = 1.0
        for step in steps:
            low, high = _add_player(chances, spare, low, high, step, t)
            chances, spare = spare, chances
        shortfall, below = spare[low : high + 1], 0.0  # E(z − X)⁺, from z at the lowest X up
        shortfall[0] = 0.0
        for place in range(high - low):
            below += chances[low + place]
            shortfall[place + 1] = shortfall[place] + below
        for player in range(len(steps)):
            # At 1 − t, those present and those absent change places.
            here = _added(shortfall, low - zero, steps[player], t, 0)
            mirrored = _added(shortfall, low - zero, steps[player], t, -total)
            values[player] += weights[node] * (here - mirrored)
    return values


@leaf
def _add_player(
    old: Floats, new: Floats, low: int, high: int, step: int, t: float
) -> tuple[int, int]:
    """Add a player to the distribution in `old[low:high]`, and return its range in `new`."""
    before, absent, present = old[low:high], new[low:high], new[low + step : high + step]
    beyond = new[low + step : low] if step < 0 else new[high : high + step]
    for place in range(len(beyond)):
        beyond[place] = 0.0
    for place in range(len(before)):
        absent[place] = (1 - t) * before[place]
    for place in range(len(before)):
        present[place] += t * before[place]
    low, high = min(low, low + step), max(high, high + step)
    while new[low] < _NEGLIGIBLE:
        low += 1
    while new[high - 1] < _NEGLIGIBLE:
        high -= 1
    return low, high


@leaf
def _added(shortfall: Floats, lowest: int, step: int, t: float, offset: int) -> float:
    """Return D(offset) = E|X₋ + offset + step| − E|X₋ + offset|, where X₋ lacks this player.

    With F(y) = E|X + y|, F(y + step) − F(y) = (1 − t) D(y) + t D(y + step). So D is a series of
    the differences of F. Far out, every sum has the sign of the step, and D is its size.
    """
    added, weight, y = 0.0, 1.0, offset
    far = -lowest + step if step > 0 else lowest + len(shortfall) - step
    while (y if step > 0 else -y) < far and abs(weight) > _NEGLIGIBLE:
        gap = _shortfall(shortfall, -y - step - lowest) - _shortfall(shortfall, -y - lowest)
        added += weight * (step + 2 * gap) / (1 - t)
        weight, y = -weight * t / (1 - t), y + step
    return added + weight * abs(step)


@leaf
def _shortfall(table: Floats, place: int) -> float:
    last = len(table) - 1
    return float(table[min(max(place, 0), last)] + max(place - last, 0))
