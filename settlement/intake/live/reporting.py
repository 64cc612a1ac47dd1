"""Tell how far the meters that report live have got, which is how far control may go.

No single meter decides that unless it has a real battery, since its clock may be wrong, or it may
be the first of an operator's files for yesterday.
"""

from typing import NamedTuple

from settlement.numerics.arrays import Bools, Ints, leaf


class Reporting(NamedTuple):
    """The state of the meters, as arrays by column."""

    reported: Ints  # the furthest interval with all of the meter's channels
    held: Bools
    live: Bools  # it had reported when control last moved on
    has_battery: Bools  # it is held by the owner of a real battery
    awaited: int  # where control last moved on to
    intervals_per_day: int


@leaf
def first_unreported(meters: Reporting, frontier: int, newest: int) -> int:
    """Return the first interval that the live meters have not reported, at least `frontier`.

    `newest` is the furthest interval of any reading.
    """
    awaited, level_with_billing = max(meters.awaited, frontier), meters.awaited <= frontier
    held = past = batteries = batteries_past = waiting = 0
    slowest, has_battery = newest, False
    for column in range(len(meters.held) - 1, -1, -1):
        reported = meters.reported[column]
        held += meters.held[column]
        is_waited_for = reported == awaited - 1 and (level_with_billing or meters.live[column])
        if not (meters.held[column] and (is_waited_for or reported >= awaited)):
            continue
        if is_waited_for and newest <= awaited:
            return awaited
        batteries += meters.has_battery[column]
        batteries_past += meters.has_battery[column] and reported == awaited + 1
        waiting += is_waited_for
        if reported >= awaited:
            past, slowest = past + 1, min(slowest, reported)
            has_battery |= meters.has_battery[column]
    in_reach = has_battery and slowest < awaited + meters.intervals_per_day
    if not waiting and (2 * past > held or in_reach):
        return int(slowest + 1)
    # A whole interval has passed without the meters that are waited for, so they are silent.
    return max(awaited + (2 * batteries_past > batteries), _reached_by_most(meters, held, awaited))


@leaf
def _reached_by_most(meters: Reporting, held: int, otherwise: int) -> int:
    """Return the furthest interval that most meters have in common, by Boyer and Moore's vote."""
    candidate = lead = votes = 0
    for column in range(len(meters.held)):
        if meters.held[column]:
            candidate = candidate if lead else meters.reported[column]
            lead += 1 if meters.reported[column] == candidate else -1
    for column in range(len(meters.held)):
        votes += meters.held[column] and meters.reported[column] == candidate
    return int(candidate) if 2 * votes > held else otherwise
