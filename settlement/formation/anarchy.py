"""The strong price of anarchy of one game (Chau et al., 2019, equations 26 and 27).

Where members are indifferent between groups, several structures are stable, and they may save
different amounts. An integer programme finds the one that saves least.
"""

from dataclasses import dataclass

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.formation.problem import NOISE_MICROS
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, UnsolvableError

MAX_GROUPS = 5000
_MAX_TIED = 1000  # equally good groups; with more, even the root node takes minutes
_NODES = 200
_SAME_MICROS = 1e-6  # shares are quotients, so equal ones may differ in their last digits


@dataclass(frozen=True)
class Anarchy:
    """The worst stable structure's saving and its price of anarchy, None where undefined."""

    worst_saving: float  # in currency
    by_saving: float | None
    by_cost: float | None


def worst_case(
    groups: Groups, savings: Floats, solo: Floats, rule: str | Floats, best: float
) -> Anarchy | None:
    """Compare the worst stable structure with the optimum, which saves `best` micros.

    `groups` are all that save anything. `rule` is one of the paper's, or each membership's gain.
    Returns None if no structure is stable, or the worst cannot be proven within the budget.
    """
    worst = least_stable_saving(groups, savings, solo, rule)
    if worst is None:
        return None
    alone = float(solo.sum())
    return Anarchy(round(worst) / 1e6, _ratio(best, worst), _ratio(alone - worst, alone - best))


def least_stable_saving(
    groups: Groups, savings: Floats, solo: Floats, rule: str | Floats
) -> float | None:
    if not len(savings):
        return 0.0
    if len(savings) > MAX_GROUPS:
        return None
    group = np.repeat(np.arange(len(savings)), np.diff(groups.starts))  # by membership
    if isinstance(rule, str):
        gain, same = _gains(group, solo[groups.member], savings, rule), _SAME_MICROS
    else:
        gain, same = rule, NOISE_MICROS  # billing rounds a group's cash
    least_gain = np.minimum.reduceat(gain, groups.starts[:-1])
    if np.unique(least_gain[least_gain > same], return_counts=True)[1].max(initial=0) > _MAX_TIED:
        return None
    programme, scale = Programme(), (float(np.abs(savings).max()) or 1.0) / 1000
    # Nobody stays in a group in which it pays more than alone.
    willing = least_gain > -same
    taken = programme.variables(len(savings), high=willing, cost=savings / scale, integer=True)
    content = _as_well_off(programme, taken[group], groups.member, gain, same)
    # A group blocks unless one of its members does as well where it is.
    unblocked = programme.rows(len(savings), low=least_gain > same)
    programme.add(unblocked[group], (1, content))
    try:
        solution = programme.solve(mip_rel_gap=0.0, mip_max_nodes=_NODES)
    except UnsolvableError:
        return None
    worst = float(savings[solution[taken] > 0.5].sum())
    return worst if worst - solution.bound * scale < max(NOISE_MICROS, 1e-7 * worst) else None


def _gains(group: Ints, own: Floats, savings: Floats, rule: str) -> Floats:
    """Return each membership's gain (equations 22 to 24); other rules count as `egalitarian`."""
    weight = np.abs(own) if rule == "proportional" else np.ones(len(own))
    whole = np.maximum(np.bincount(group, weight), 1.0)[group]
    gains: Floats = savings[group] * weight / whole
    return gains + own - np.bincount(group, own)[group] / whole if rule == "equal" else gains


def _as_well_off(
    programme: Programme, taken: Ints, member: Ints, gain: Floats, same: float
) -> Ints:
    """Add a variable per membership: 1 if the member's chosen group gains it at least as much.

    A member is in at most one group. A running sum over its preferences keeps the programme sparse.
    """
    order = np.lexsort((-gain, member))
    same_member = np.append(False, np.diff(member[order]) == 0)
    worse = ~same_member | np.append(True, np.diff(gain[order]) < -same)
    level = np.cumsum(worse) - 1
    so_far = programme.variables(int(level[-1]) + 1, high=1)
    sums = programme.equate((-1, so_far), (same_member[worse], np.roll(so_far, 1)))
    programme.add(sums[level], (1, taken[order]))
    by_membership: Ints = so_far[level[np.argsort(order)]]
    return by_membership


def _ratio(larger: float, smaller: float) -> float | None:
    if abs(larger - smaller) < NOISE_MICROS:
        return 1.0
    return round(larger / smaller, 6) if smaller > NOISE_MICROS else None
