"""From meters' cells to members' figures."""

import numpy as np

from settlement.intake.pages import FLAGS, GUESSED_SHIFT
from settlement.intake.state import Holding
from settlement.model.handoffs import Metered
from settlement.model.inputs import BEHIND_METER, HAS_ENERGY, HAS_LEVEL, IN, LEVEL, OUT
from settlement.numerics.arrays import Bools, Ints, kernel


def metered(cells: Ints, closed: Bools, holding: Holding, members: int) -> Metered:
    """`closed` marks the intervals to take, as [hour, interval]."""
    figures, estimated = _add_up(cells, closed, holding, members)
    return Metered(
        consumed_wh=figures[0], produced_wh=figures[1], overlap_wh=figures[2], estimated=estimated
    )


def reported_levels(cells: Ints, holding: Holding, members: int) -> tuple[Ints, Bools]:
    """The levels of metered batteries, and where there is one."""
    level = np.zeros((*cells.shape[:2], members), np.int64)
    reported = np.zeros(level.shape, np.bool_)
    for column in np.flatnonzero(holding.metered_battery):
        level[..., holding.owner[column]] += cells[..., column, LEVEL]
        reported[..., holding.owner[column]] |= cells[..., column, FLAGS] & HAS_LEVEL > 0
    return level, reported


@kernel
def _add_up(cells: Ints, closed: Bools, holding: Holding, members: int) -> tuple[Ints, Bools]:
    hours, intervals, meters, _ = cells.shape
    figures = np.zeros((3, hours, intervals, members), np.int64)
    estimated = np.zeros((hours, intervals, members), np.bool_)
    imported, exported = np.empty(members, np.int64), np.empty(members, np.int64)
    behind = np.empty(members, np.int64)  # load less generation, which meet before the grid
    for hour in range(hours):
        for interval in range(intervals):
            if not closed[hour, interval]:
                continue
            imported[:] = exported[:] = behind[:] = 0
            for column in range(meters):
                if not holding.held[column]:
                    continue
                member, flags = holding.owner[column], cells[hour, interval, column, FLAGS]
                taken, given = cells[hour, interval, column, IN], cells[hour, interval, column, OUT]
                figures[0, hour, interval, member] += taken
                figures[1, hour, interval, member] += given
                estimated[hour, interval, member] |= flags >> GUESSED_SHIFT & HAS_ENERGY > 0
                if flags & BEHIND_METER:
                    behind[member] += taken - given
                else:
                    imported[member] += taken
                    exported[member] += given
            for member in range(members):
                figures[2, hour, interval, member] = min(
                    imported[member] + max(behind[member], 0),
                    exported[member] + max(-behind[member], 0),
                )
    return figures, estimated
