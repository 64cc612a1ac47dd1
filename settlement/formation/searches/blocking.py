"""Seeks a stable structure under any rule, by letting blocking groups form within a budget.

A group blocks a structure if each of its members would pay less in it. Members may rank groups
differently, so this can go round in circles, and there may be no stable structure at all.
"""

from enum import Enum, auto
from itertools import count

import numpy as np

from settlement.dispatch.groups import Groups, groups_of
from settlement.formation.problem import NOISE_MICROS, Problem
from settlement.formation.searches.backtracking import backtrack
from settlement.numerics.arrays import Bools, Floats, Ints, leaf
from settlement.sharing.approximations import SAMPLES
from settlement.sharing.rules import PRICE, RULES
from settlement.splitting.expected import expected_costs

# Work is estimated, never timed. A unit takes about a microsecond.
_WORK = 250_000  # for an hour
_SMALL, _WORK_IF_SMALL = 20, 4_000_000  # the larger budget, for at most `_SMALL` members
_PATIENCE = 30  # rounds of breaking away, before every group is worked out for backtracking
_ROUND_WORK, _BATCH_WORK = 50, 1000


class Stability(Enum):
    STABLE = auto()
    BLOCKED = auto()  # some group would rather be on its own
    UNCHECKED = auto()  # there were too many groups to tell


def gains_in(groups: Groups, problem: Problem) -> Floats:
    """Return each membership's gain in micros over staying alone."""
    game = problem.game
    if not len(groups.member):
        return np.zeros(0)
    costs = expected_costs(groups, game.inputs, game.hour, problem.agreement)
    gains: Floats = game.solo[groups.member] - costs
    return gains


def gains_under(label: Ints, problem: Problem) -> Floats:
    """Return each member's gain in micros over staying alone, in the labelled structure."""
    groups, gains = groups_of(label[None]), np.zeros(len(label))
    groups = _subset(groups, np.flatnonzero(np.diff(groups.starts) > 1))
    gains[groups.member] = gains_in(groups, problem)
    return gains


def without_losers(label: Ints, gains: Floats) -> Ints:
    """Dissolve each group in which some member pays more than alone."""
    _, first, group = np.unique(label, return_index=True, return_inverse=True)
    has_loser = np.bincount(group, gains < -NOISE_MICROS) > 0
    return np.where(has_loser[group], np.arange(len(label)), first[group])


def splits_the_saving(problem: Problem) -> bool:
    """Tell whether the gains of a group's members add up to no more than its saving."""
    agreement, hour, inputs = problem.agreement, problem.game.hour, problem.game.inputs
    if agreement.rebate[hour].any() or inputs.fleet.metered.any():
        return False
    if agreement.rule == PRICE:  # suppliers are paid for what is lost between areas, too
        subsidised = (agreement.selling[hour] > agreement.buying[hour]).any()
        return not (subsidised or inputs.market.area.any())
    # A key may happen to turn away the buyers on a cheap tariff.
    return not (RULES[agreement.rule].key and inputs.market.tariff.any())


def contenders(problem: Problem) -> tuple[Groups, Floats]:
    """List the groups in which every member might gain, and their savings."""
    return problem.useful if splits_the_saving(problem) else problem.trading


def _work_of(sizes: Ints, problem: Problem) -> float:
    """Estimate the work of splitting the costs of groups of the given sizes."""
    agreement, inputs = problem.agreement, problem.game.inputs
    counts, intervals = np.bincount(sizes), inputs.net_wh.shape[1]
    size = np.arange(len(counts), dtype=np.float64)
    valuing = 0.03 * size * intervals  # one part of a group
    if inputs.fleet.power_wh.any():
        valuing *= 5 * (1 + inputs.market.ahead.later_wh.shape[1])
    every_part, samples = 2**size * valuing, agreement.samples or SAMPLES
    by_rule = {
        "shapley": 150 + 50 * size + every_part,
        "owen": 150 + 60 * size + every_part,
        "nested-shapley": 200 + 150 * size + 3000 * (size > 5) + every_part,
        "nucleolus": 2000 * size + every_part,
        "last-marginal": 150 + size * valuing,
        "stratified-expected-value": 200 * size,
        "adaptive-sampling": 300 + samples * (size > 2) * (10 + 2 * size * valuing),
    }
    each = size * (1 + intervals) + 4 * valuing + by_rule.get(agreement.rule, 0)
    return float((counts * each).sum())


def within_budget(groups: Groups, problem: Problem) -> bool:
    """Tell whether all the groups' costs can be split within the budget of an interactive run."""
    return _work_of(np.diff(groups.starts), problem) <= _WORK_IF_SMALL


def search(start: Ints, problem: Problem) -> tuple[Ints, Stability]:
    """Return a stable structure, or else `start`, and what is known of its stability."""
    at_start = gains_under(start, problem)
    label = without_losers(start, at_start)
    blocked = bool((at_start < -NOISE_MICROS).any())
    gains = np.where(np.bincount(label)[label] > 1, at_start, 0.0)
    cache = _GainCache(problem)
    random = np.random.RandomState(np.random.PCG64(problem.seed))
    for number in count():
        if cache.budget < 0:
            break
        if number == _PATIENCE and cache.evaluate(np.flatnonzero(cache.unknown)):
            if (found := cache.backtrack()) is None:
                break
            return found, Stability.STABLE
        # The best groups go first, and then ever more at random, to escape a cycle.
        if cache.break_away(label, gains, random, disorder=min(number / _PATIENCE, 1)):
            blocked = True
        elif not len(unknown := cache.may_block(gains)):
            return label, Stability.STABLE
        elif not cache.evaluate(unknown):
            break
    return start, Stability.BLOCKED if blocked else Stability.UNCHECKED


class _GainCache:
    """A cache of the members' gains in each group, computed only once the group could block."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.budget = float(_WORK_IF_SMALL if len(problem) <= _SMALL else _WORK)
        self.groups, savings = contenders(problem)
        self.most = savings if splits_the_saving(problem) else np.full(len(savings), np.inf)
        self.gains = np.zeros(len(self.groups.member))  # by membership
        self.unknown: Bools = np.ones(len(savings), np.bool_)
        # The groups in which every member gains, and the smallest gain in each.
        self.profitable, self.least = np.zeros(0, np.int64), np.zeros(0)

    def may_block(self, gains: Floats) -> Ints:
        """List the unevaluated groups that save more than their members gain now."""
        self.budget -= len(self.groups.member) / 100
        now = np.add.reduceat(gains[self.groups.member], self.groups.starts[:-1])
        return np.flatnonzero(self.unknown & (self.most > now + NOISE_MICROS))

    def evaluate(self, numbers: Ints) -> bool:
        """Compute the gains in these groups, or return False if the budget is too small."""
        work = _BATCH_WORK + _work_of(np.diff(self.groups.starts)[numbers], self.problem)
        if work > self.budget:
            return False
        self.budget -= work
        groups = _subset(self.groups, numbers)
        self.gains[_entries(self.groups, numbers)] = gains = gains_in(groups, self.problem)
        least = np.minimum.reduceat(gains, groups.starts[:-1])
        self.unknown[numbers] = False
        self.profitable = np.append(self.profitable, numbers[least > NOISE_MICROS])
        self.least = np.append(self.least, least[least > NOISE_MICROS])
        return True

    def break_away(
        self, label: Ints, gains: Floats, random: np.random.RandomState, disorder: float
    ) -> bool:
        """Let each evaluated group form if it blocks, and return whether any did."""
        noise = 1 - disorder * random.random_sample(len(self.least))
        order = self.profitable[np.argsort(-self.least * noise, kind="stable")]
        formed = _break_away(self.groups, self.gains, order, label, gains)
        self.budget -= _ROUND_WORK + len(order) / 8 + formed * len(label) / 200
        return formed > 0

    def backtrack(self) -> Ints | None:
        """Backtrack with the remaining budget. Every group must have been evaluated."""
        least = np.minimum.reduceat(self.gains, self.groups.starts[:-1])
        willing = np.flatnonzero(least >= -NOISE_MICROS)
        gains = self.gains[_entries(self.groups, willing)]
        steps = self.budget / (_ROUND_WORK + len(gains) / 25)
        return backtrack(_subset(self.groups, willing), gains, len(self.problem), steps)


@leaf
def _break_away(groups: Groups, offered: Floats, order: Ints, label: Ints, gains: Floats) -> int:
    """Form each blocking group in order, leaving former partners alone; return how many formed."""
    formed = 0
    for number in order:
        first, end = groups.starts[number], groups.starts[number + 1]
        blocks = True
        for entry in range(first, end):
            blocks &= offered[entry] > gains[groups.member[entry]] + NOISE_MICROS
        if not blocks:
            continue
        for entry in range(first, end):
            left = label[groups.member[entry]]
            for member in range(len(label)):
                if label[member] == left:
                    label[member], gains[member] = member, 0.0
        for entry in range(first, end):
            member = groups.member[entry]
            label[member], gains[member] = groups.member[first], offered[entry]
        formed += 1
    return formed


def _entries(groups: Groups, numbers: Ints) -> Ints:
    sizes = np.diff(groups.starts)[numbers]
    shift: Ints = np.repeat(groups.starts[numbers + 1] - np.cumsum(sizes), sizes)
    return shift + np.arange(len(shift))


def _subset(groups: Groups, numbers: Ints) -> Groups:
    starts = np.append(0, np.cumsum(np.diff(groups.starts)[numbers]))
    return Groups(groups.hour[numbers], starts, groups.member[_entries(groups, numbers)])
