"""Finds a stable structure by backtracking, given every member's gain in every group."""

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.formation.problem import NOISE_MICROS, labelled
from settlement.numerics.arrays import Bools, Floats, Ints


def backtrack(groups: Groups, gains: Floats, members: int, steps: float) -> Ints | None:
    """Return stable labels, or None if none are found in time. `gains` ≥ 0 is by membership."""
    options = _Options(groups, gains, members)
    branches = [np.ones(len(options.groups.hour), np.bool_)]
    while branches and steps > 0:
        steps -= 1
        is_open = branches.pop()
        if (ruled_out := options.ruled_out(is_open)) is None:
            continue
        if ruled_out.any():
            branches.append(is_open & ~ruled_out)
        elif (choice := options.next_choice(is_open)) is None:
            return labelled(options.groups, np.flatnonzero(is_open), members)
        else:
            chosen = np.arange(len(is_open)) == choice
            branches += [is_open & ~chosen, is_open & ~options.overlapping(choice) | chosen]
    return None


class _Options:
    """The candidates: the groups, then each member alone. `is_open` marks those still possible."""

    def __init__(self, groups: Groups, gains: Floats, members: int) -> None:
        everyone = np.arange(members)
        starts = np.append(groups.starts, groups.starts[-1] + 1 + everyone)
        self.groups = Groups(0 * starts[1:], starts, np.append(groups.member, everyone))
        self.members, self.gains = members, np.append(gains, np.zeros(members))
        self.group = np.repeat(np.arange(len(starts) - 1), np.diff(starts))  # by membership

    def ruled_out(self, is_open: Bools) -> Bools | None:
        """Mark the open groups that no stable structure holds; None if some group must block."""
        member = self.groups.member
        may_stay = self.gains <= self._best_gain(is_open[self.group])[member] + NOISE_MICROS
        staying = self._count(may_stay)
        if not staying.all():
            return None
        # The only one who can keep a group from blocking must not settle for less.
        least = self._best_gain(may_stay & (staying == 1)[self.group])
        return is_open & (self._count(self.gains < least[member] - NOISE_MICROS) > 0)

    def next_choice(self, is_open: Bools) -> int | None:
        """Return the best group of the member with the fewest options, if any has several."""
        member, open_entry = self.groups.member, is_open[self.group]
        options = np.bincount(member[open_entry], minlength=self.members)
        if options.max() == 1:
            return None
        own = open_entry & (member == np.where(options > 1, options, np.inf).argmin())
        return int(self.group[np.where(own, self.gains, -np.inf).argmax()])

    def overlapping(self, number: int) -> Bools:
        member = self.groups.member
        return self._count(np.isin(member, member[self.group == number])) > 0

    def _best_gain(self, entries: Bools) -> Floats:
        """Return each member's highest gain among the given memberships."""
        most = np.full(self.members, -np.inf)
        np.maximum.at(most, self.groups.member[entries], self.gains[entries])
        return most

    def _count(self, entries: Bools) -> Ints:
        return np.bincount(self.group[entries], minlength=len(self.groups.hour))
