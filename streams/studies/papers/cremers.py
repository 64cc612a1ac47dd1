"""The five sweeps of Cremers et al. (2023), at the paper's prices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.planning.assets import Assets
from settlement.planning.clustering import by_shape
from settlement.planning.shared_assets import HOURS_PER_YEAR, Site
from settlement.planning.sweeps import SweepPoint, shapes, small_and_large, sweep
from streams.errors import InputError
from streams.studies.papers.data import Data, average_day

BY_USE = ((9, 1), (8, 2))  # members of each class, in ten
BY_SHAPE = ((7, 1, 1, 1), (3, 3, 3, 1))
# With four classes, the paper's 200 members have 15 million coalitions. Fewer days would be no
# way out: on 24 days, the stratified expected value is ten times further off than on a year.
LARGEST = {2: 200, 4: 120}  # by number of classes
COMPOSITIONS = [(first, 70 - first, 20, 10) for first in range(65, 0, -5)]
_IMPORT_PRICE = 0.16


@dataclass(frozen=True)
class Sweeps:
    by_size: dict[tuple[int, ...], list[SweepPoint]]
    by_composition: list[SweepPoint]
    days: Floats  # [class, hour of the day], in kWh
    hours: int


def run_sweeps(data: Data, say: Callable[[str], None]) -> Sweeps:
    history = data.history
    classes = by_shape(history.load_wh, 4, history.intervals, history.clock)
    if classes.max() < 3:
        raise InputError(
            f"option `paper` cremers: needs loads of 4 different shapes, not {classes.max() + 1}; "
            "give other readings, or name only other papers"
        )
    load_wh, wind = history.load_wh, data.wind[:HOURS_PER_YEAR]
    site = Site(Assets(), 60, wind, np.full(len(wind), _IMPORT_PRICE), np.zeros(len(wind)))

    def swept(class_wh: Floats, communities: Sequence[Sequence[int]]) -> list[SweepPoint]:
        return list(sweep(site, np.ascontiguousarray(class_wh[:, : len(wind)]), communities))

    by_size: dict[tuple[int, ...], list[SweepPoint]] = {}
    for mix in (*BY_USE, *BY_SHAPE):
        largest = LARGEST[len(mix)]
        say(f"10 to {largest} members in the ratio {':'.join(map(str, mix))}")
        by_size[mix] = swept(
            small_and_large(load_wh, mix[0] / 10)
            if mix in BY_USE
            else shapes(load_wh, classes, mix),
            [tuple(tens * part for part in mix) for tens in range(1, largest // 10 + 1)],
        )
    say(f"{len(COMPOSITIONS)} compositions of {sum(COMPOSITIONS[0])} members")
    # Scaled once, for the middle composition, so that all share their coalitions.
    class_wh = shapes(load_wh, classes, COMPOSITIONS[len(COMPOSITIONS) // 2])
    hour = history.clock.local_hours(history.intervals).hour
    days = np.array([average_day(load, hour) for load in class_wh]) / 1000
    return Sweeps(by_size, swept(class_wh, COMPOSITIONS), days, len(wind))
