"""Stability under any rule: let groups break away until none would, or the budget is spent.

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
_SMALL, _WORK_IF_SMALL = 20, 4_000_000  # up to so many members, it is this much
_PATIENCE = 30  # rounds of breaking away, before every group is worked out for backtracking
_ROUND_WORK, _BATCH_WORK = 50, 1000


class Stability(Enum):
    STABLE = auto()
    BLOCKED = auto()  # some group would rather be on its own
    UNCHECKED = auto()  # there were too many groups to tell


def gains_in(groups: Groups, problem: Problem) -> Floats:
    """By seat, against staying alone."""
    game = problem.game
    if not len(groups.member):
        return np.zeros(0)
    costs = expected_costs(groups, game.inputs, game.hour, problem.agreement)
    gains: Floats = game.solo[groups.member] - costs
    return gains


def gains_under(label: Ints, problem: Problem) -> Floats:
    """By member."""
    groups, gains = groups_of(label[None]), np.zeros(len(label))
    groups = _some(groups, np.flatnonzero(np.diff(groups.starts) > 1))
    gains[groups.member] = gains_in(groups, problem)
    return gains


def without_losers(label: Ints, gains: Floats) -> Ints:
    """A group falls apart if somebody pays more in it than alone."""
    _, first, group = np.unique(label, return_index=True, return_inverse=True)
    has_loser = np.bincount(group, gains < -NOISE_MICROS) > 0
    return np.where(has_loser[group], np.arange(len(label)), first[group])


def splits_the_saving(problem: Problem) -> bool:
    """Whether the members of a group gain no more between them than it saves."""
    agreement, hour, inputs = problem.agreement, problem.game.hour, problem.game.inputs
    if agreement.rebate[hour].any() or inputs.fleet.metered.any():
        return False
    if agreement.rule == PRICE:  # suppliers are paid for what is lost between areas, too
        subsidised = (agreement.selling[hour] > agreement.buying[hour]).any()
        return not (subsidised or inputs.market.area.any())
    # A key may happen to turn away the buyers on a cheap tariff.
    return not (RULES[agreement.rule].key and inputs.market.tariff.any())


def contenders(problem: Problem) -> tuple[Groups, Floats]:
    """The groups in which everyone might gain, and what each of them saves."""
    return problem.useful if splits_the_saving(problem) else problem.trading


def _work_of(sizes: Ints, problem: Problem) -> float:
    """Of splitting groups of those sizes."""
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


def affordable(groups: Groups, problem: Problem) -> bool:
    """Whether all of them can be split, for a single hour that somebody waits for."""
    return _work_of(np.diff(groups.starts), problem) <= _WORK_IF_SMALL


def search(start: Ints, problem: Problem) -> tuple[Ints, Stability]:
    """A stable structure, or else `start`, with what is known about it."""
    at_start = gains_under(start, problem)
    label = without_losers(start, at_start)
    blocked = bool((at_start < -NOISE_MICROS).any())
    gains = np.where(np.bincount(label)[label] > 1, at_start, 0.0)
    known = _Known(problem)
    random = np.random.RandomState(np.random.PCG64(problem.seed))
    for number in count():
        if known.left < 0:
            break
        if number == _PATIENCE and known.learn(np.flatnonzero(known.unknown)):
            if (found := known.backtrack()) is None:
                break
            return found, Stability.STABLE
        # The best groups go first, and then ever more at random, to get out of a circle.
        if known.break_away(label, gains, random, disorder=min(number / _PATIENCE, 1)):
            blocked = True
        elif not len(unknown := known.suspects(gains)):
            return label, Stability.STABLE
        elif not known.learn(unknown):
            break
    return start, Stability.BLOCKED if blocked else Stability.UNCHECKED


class _Known:
    """Each group's gains, worked out only once it could block."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.left = (
            problem,
            float(_WORK_IF_SMALL if len(problem) <= _SMALL else _WORK),
        )
        self.groups, savings = contenders(problem)
        self.most = savings if splits_the_saving(problem) else np.full(len(savings), np.inf)
        self.gains = np.zeros(len(self.groups.member))  # by seat
        self.unknown: Bools = np.ones(len(savings), np.bool_)
        # Those in which everyone gains, and the least that anyone does.
        self.welcome, self.least = np.zeros(0, np.int64), np.zeros(0)

    def suspects(self, gains: Floats) -> Ints:
        """The unknown groups that have more to hand out than their members gain now."""
        self.left -= len(self.groups.member) / 100
        now = np.add.reduceat(gains[self.groups.member], self.groups.starts[:-1])
        return np.flatnonzero(self.unknown & (self.most > now + NOISE_MICROS))

    def learn(self, numbers: Ints) -> bool:
        """All of them, or none if the budget would not last."""
        work = _BATCH_WORK + _work_of(np.diff(self.groups.starts)[numbers], self.problem)
        if work > self.left:
            return False
        self.left -= work
        groups = _some(self.groups, numbers)
        self.gains[_seats(self.groups, numbers)] = gains = gains_in(groups, self.problem)
        least = np.minimum.reduceat(gains, groups.starts[:-1])
        self.unknown[numbers] = False
        self.welcome = np.append(self.welcome, numbers[least > NOISE_MICROS])
        self.least = np.append(self.least, least[least > NOISE_MICROS])
        return True

    def break_away(
        self, label: Ints, gains: Floats, random: np.random.RandomState, disorder: float
    ) -> bool:
        """Offer each known group once. Returns whether any formed."""
        luck = 1 - disorder * random.random_sample(len(self.least))
        order = self.welcome[np.argsort(-self.least * luck, kind="stable")]
        formed = _break_away(self.groups, self.gains, order, label, gains)
        self.left -= _ROUND_WORK + len(order) / 8 + formed * len(label) / 200
        return formed > 0

    def backtrack(self) -> Ints | None:
        """With the rest of the budget. Every group must be known."""
        least = np.minimum.reduceat(self.gains, self.groups.starts[:-1])
        willing = np.flatnonzero(least >= -NOISE_MICROS)
        gains = self.gains[_seats(self.groups, willing)]
        steps = self.left / (_ROUND_WORK + len(gains) / 25)
        return backtrack(_some(self.groups, willing), gains, len(self.problem), steps)


@leaf
def _break_away(groups: Groups, offered: Floats, order: Ints, label: Ints, gains: Floats) -> int:
    """A label is that of the group's first member. Those who are deserted stand alone."""
    formed = 0
    for number in order:
        first, end = groups.starts[number], groups.starts[number + 1]
        blocks = True
        for seat in range(first, end):
            blocks &= offered[seat] > gains[groups.member[seat]] + NOISE_MICROS
        if not blocks:
            continue
        for seat in range(first, end):
            left = label[groups.member[seat]]
            for member in range(len(label)):
                if label[member] == left:
                    label[member], gains[member] = member, 0.0
        for seat in range(first, end):
            member = groups.member[seat]
            label[member], gains[member] = groups.member[first], offered[seat]
        formed += 1
    return formed


def _seats(groups: Groups, numbers: Ints) -> Ints:
    sizes = np.diff(groups.starts)[numbers]
    shift: Ints = np.repeat(groups.starts[numbers + 1] - np.cumsum(sizes), sizes)
    return shift + np.arange(len(shift))


def _some(groups: Groups, numbers: Ints) -> Groups:
    starts = np.append(0, np.cumsum(np.diff(groups.starts)[numbers]))
    return Groups(groups.hour[numbers], starts, groups.member[_seats(groups, numbers)])
