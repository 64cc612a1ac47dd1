"""Subset sum: the largest total of whole items that fits in a capacity."""

import numpy as np

from settlement.numerics.arrays import Bools, Ints

_FIRST_CORE = 48
_MAX_BITS = 2 * 10**9  # kept for tracing the choice back


def max_subset_sum(sizes: Ints, capacity: int) -> tuple[Bools, int]:
    """Return the items that fill the capacity best, and an upper bound on any choice's total.

    Many items nearly always fill the capacity exactly. So most are taken greedily, and only a core
    is searched, which grows until the fit is exact or it holds every item.
    """
    order = np.argsort(-sizes, kind="stable")
    order = order[(sizes[order] <= capacity) & (sizes[order] > 0)]
    chosen = np.zeros(len(sizes), np.bool_)
    if sizes[order].sum() <= capacity:
        chosen[order] = True
        return chosen, int(sizes[order].sum())
    unit = int(np.gcd.reduce(sizes[order]))
    items, room, count = sizes[order] // unit, capacity // unit, _FIRST_CORE
    best = _greedily(items, room)
    while items[best].sum() < room:
        spread = np.linspace(0, len(items) - 1, count // 2).astype(np.int64)
        in_core = np.arange(len(items)) >= len(items) - count
        in_core[spread] = True
        taken = _greedily(items * ~in_core, room - int(items[in_core].sum()) // 2) & ~in_core
        left = min(room - int(items[taken].sum()), int(items[in_core].sum()))
        if left * int(in_core.sum()) > _MAX_BITS:
            break
        taken[in_core] = _exactly(items[in_core].tolist(), left)
        best = max(best, taken, key=lambda choice: int(items[choice].sum()))
        room, count = int(items[best].sum()) if in_core.all() else room, 4 * count
    chosen[order[best]] = True
    return chosen, room * unit


def _greedily(items: Ints, room: int) -> Bools:
    taken = []
    for item in items.tolist():
        taken.append(item <= room)
        room -= item * taken[-1]
    return np.array(taken, np.bool_)


def _exactly(items: list[int], room: int) -> list[bool]:
    """Solve subset sum exactly: bit s of `sums[k]` is set if some of the first k items sum to s."""
    within, sums = (2 << room) - 1, [1]
    for item in items:
        sums.append((sums[-1] | sums[-1] << item) & within)
    total, taken = sums.pop().bit_length() - 1, []
    for item in reversed(items):
        taken.append(not sums.pop() >> total & 1)
        total -= item * taken[-1]
    return taken[::-1]
