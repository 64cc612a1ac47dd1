"""The coalitions of a block of hours, as flat arrays for compiled kernels."""

from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Ints


class Groups(NamedTuple):
    """A list of coalitions: number c is `member[starts[c]:starts[c + 1]]` in `hour[c]`.

    Hours ascend. An array "by membership" has one value for each entry of `member`.
    """

    hour: Ints
    starts: Ints
    member: Ints

    @property
    def memberships(self) -> tuple[Ints, Ints]:
        """Return the index that reads a [hour, member] array in the order of `member`."""
        return np.repeat(self.hour, np.diff(self.starts)), self.member

    def flat_memberships(self, members: int) -> Ints:
        """Return `memberships` as one index into the flattened array, which is quicker to use."""
        return np.repeat(self.hour * members, np.diff(self.starts)) + self.member


def groups_of(coalition: Ints) -> Groups:
    """Build the groups from each member's coalition number, given as [hour, member]."""
    if (coalition[:, 1:] >= coalition[:, :-1]).all():  # as when all are together, or all alone
        order, labels = np.tile(np.arange(coalition.shape[1]), len(coalition)), coalition
    else:
        order = np.argsort(coalition, axis=1, kind="stable")
        labels = np.take_along_axis(coalition, order, axis=1)
    begins = np.ones(labels.shape, np.bool_)
    begins[:, 1:] = labels[:, 1:] != labels[:, :-1]
    starts = np.flatnonzero(begins)
    return Groups(starts // labels.shape[1], np.append(starts, labels.size), order.ravel())


def singleton_labels(hours: int, members: int) -> Ints:
    return np.tile(np.arange(1, members + 1), (hours, 1))


def singleton_groups(hours: int, members: Ints) -> Groups:
    """Build groups in which each of some members is alone, and the others do not appear."""
    hour = np.arange(hours).repeat(len(members))
    return Groups(hour, np.arange(len(hour) + 1), np.tile(members, hours))
