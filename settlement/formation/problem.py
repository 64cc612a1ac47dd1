"""What a formation method is given, and what it returns."""

from dataclasses import dataclass, field
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from settlement.dispatch.groups import Groups, groups_of
from settlement.dispatch.market import Scratch, new_scratch
from settlement.dispatch.valuation import CostInputs, outcome
from settlement.model.sections.settings import SearchSettings
from settlement.numerics.arrays import Floats, Ints, leaf
from settlement.splitting.agreement import SharingTerms

NOISE_MICROS = 0.5  # savings closer than this are the same


class HourGame(NamedTuple):
    """One hour's cost game and its constraints, in the form that compiled kernels take."""

    inputs: CostInputs
    hour: int
    solo: Floats  # each member's cost as a coalition of one
    max_size: int
    island: bool
    # A group saves no more than the sum of either over its members. See `bounds`.
    as_buyer: Floats
    as_seller: Floats


@dataclass(frozen=True)
class ProblemSize:
    """The sizes that decide, before any reading is known, whether a method can be used."""

    members: int
    max_size: int
    largest_area: int
    search: SearchSettings


@dataclass(frozen=True)
class Problem:
    game: HourGame
    bound: float  # an upper bound on the saving of any structure
    rounding: float  # the micros that may be lost by rounding battery flows to whole Wh
    need_wh: Ints  # [interval, member]: the need that is left for a coalition to cover
    agreement: SharingTerms
    search: SearchSettings
    seed: int
    trace: list[float] = field(default_factory=list)  # a search's best saving, by iteration

    def __len__(self) -> int:
        return len(self.game.solo)

    @property
    def rule(self) -> str:
        return self.agreement.rule

    @cached_property
    def useful(self) -> tuple[Groups, Floats]:
        """List the allowed groups that save anything, smallest first, and their savings."""
        return self._listed(self.game, NOISE_MICROS)

    @cached_property
    def trading(self) -> tuple[Groups, Floats]:
        """List the allowed groups with both a supplier and a receiver, and their savings."""
        need, battery = self.game.inputs.net_wh[self.game.hour], self.game.inputs.fleet.power_wh > 0
        takes, gives = (1.0 * (can.any(axis=0) | battery) for can in (need > 0, need < 0))
        return self._listed(self.game._replace(as_buyer=takes, as_seller=gives), -np.inf)

    def _listed(self, game: HourGame, above: float) -> tuple[Groups, Floats]:
        most, max_size = group_count(len(self), self.game.max_size), self.game.max_size
        # Untouched pages cost no memory.
        starts, entries = np.zeros(most + 1, np.int64), np.empty(most * max_size, np.int64)
        savings, count = np.empty(most), 0
        for size in range(2, max_size + 1) if self.bound > above else ():
            count = _list_useful(
                np.arange(size), game, above, self.scratch, count, starts, entries, savings
            )
        groups = Groups(np.zeros(count, np.int64), starts[: count + 1], entries[: starts[count]])
        return groups, savings[:count]

    @cached_property
    def scratch(self) -> Scratch:
        return new_scratch(self.game.inputs.market)

    def savings(self, groups: Groups) -> Floats:
        """Return each group's saving in micros; minus infinity if the group is not allowed."""
        savings = np.empty(len(groups.hour))
        _value_groups(groups, self.game, self.scratch, savings)
        return savings

    def saving(self, label: Ints) -> float:
        return float(self.savings(groups_of(label[None])).sum())


@dataclass(frozen=True)
class SearchResult:
    """A coalition structure that a search found: members with one label form a coalition."""

    label: Ints
    bound: float = np.inf  # an upper bound on the saving, if the method proved one


def group_count(members: int, max_size: int, enough: int = 10**9) -> int:
    """Count the groups of 2 to `max_size` members, stopping once the count exceeds `enough`."""
    count = 0
    for size in range(2, max_size + 1):
        count += comb(members, size)
        if count > enough:
            break
    return count


def labelled(groups: Groups, chosen: Ints, members: int) -> Ints:
    """Label the members so that the chosen groups form and everyone else is alone."""
    label = np.arange(members)
    for number in chosen.tolist():
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        label[group] = group[0]
    return label


@leaf
def saving_of(group: Ints, game: HourGame, scratch: Scratch) -> float:
    """Return a group's saving over its members staying alone; minus infinity if not allowed."""
    if len(group) > game.max_size:
        return -np.inf
    saving, shortfall_wh = saving_and_shortfall(group, game, scratch)
    return -np.inf if shortfall_wh else saving


@leaf
def saving_and_shortfall(group: Ints, game: HourGame, scratch: Scratch) -> tuple[float, int]:
    """Return a group's saving, and the Wh by which it breaks the island rule, if that applies."""
    if len(group) < 2:
        return 0.0, 0
    cost, shortfall_wh = outcome(group, game.inputs, game.hour, scratch)
    for member in group:
        cost -= game.solo[member]
    return -cost, shortfall_wh * game.island


@leaf
def may_save(group: Ints, as_buyer: Floats, as_seller: Floats) -> bool:
    buying = selling = 0.0
    for member in group:
        buying += as_buyer[member]
        selling += as_seller[member]
    return min(buying, selling) > NOISE_MICROS


@leaf
def _value_groups(groups: Groups, game: HourGame, scratch: Scratch, savings: Floats) -> None:
    for number in range(len(savings)):
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        savings[number] = saving_of(group, game, scratch)


@leaf
def _list_useful(
    group: Ints,
    game: HourGame,
    above: float,
    scratch: Scratch,
    count: int,
    starts: Ints,
    entries: Ints,
    savings: Floats,
) -> int:
    """Append this and all later groups of its size that save over `above`; return the count."""
    more = True
    while more:
        if may_save(group, game.as_buyer, game.as_seller):
            savings[count] = saving_of(group, game, scratch)
            if savings[count] > above:
                for entry in range(len(group)):
                    entries[starts[count] + entry] = group[entry]
                starts[count + 1] = starts[count] + len(group)
                count += 1
        more = _next_combination(group, len(game.solo))
    return count


@leaf
def _next_combination(group: Ints, members: int) -> bool:
    for entry in range(len(group) - 1, -1, -1):
        if group[entry] < members - len(group) + entry:
            group[entry] += 1
            for later in range(entry + 1, len(group)):
                group[later] = group[later - 1] + 1
            return True
    return False
