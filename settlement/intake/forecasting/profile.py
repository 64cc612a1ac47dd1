"""The built-in forecast: a meter's average daily profile, shifted by its latest error."""

from typing import NamedTuple

import numpy as np

from settlement.intake.state import IntakeContext
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.snapshots import Snapshots
from settlement.model.store import Store
from settlement.numerics.arrays import Bools, Floats, Ints, kernel, leaf

LEARNING_RATE = 0.15  # the weight of the latest day in the profile
PERSISTENCE = 0.7  # the part of the last error that is still there an hour later


class Learned(Block):
    """A stored part of the learned profile, as [..., meter], with NaN where nothing is known."""

    values: Floats


class Memory(NamedTuple):
    profile: Floats  # [local hour, interval, meter]
    recent: Floats  # [last need | last error | last battery level, meter]


NEED, ERROR, LEVEL_WH = range(3)


class Predicted(NamedTuple):
    need_wh: Floats  # [hour, interval, meter]
    later_wh: Floats  # [hour, hour, meter]
    learned: Bools  # [hour, hour, meter]: whether that later hour has a profile


def profile_snapshots(store: Store) -> Snapshots:
    return Snapshots(store, [f"profile/{name}" for name in (*range(24), "recent")])


class Forecaster:
    """Predicts and learns each meter's net demand, for consecutive hours and those after."""

    def __init__(self, context: IntakeContext, hours: Ints, hours_ahead: int) -> None:
        self._store, self._meters = context.store, len(context.setup.meters)
        local = context.clock.local_hours(np.arange(hours[0], hours[-1] + hours_ahead + 1)).hour
        self._local_hours, self._page = np.unique(local, return_inverse=True)
        profile = [self._load(f"profile/{local}", context.per_hour) for local in self._local_hours]
        self.memory = Memory(np.stack(profile), self._load("profile/recent", 3))
        intervals = np.arange(1, (hours_ahead + 1) * context.per_hour + 1).reshape(
            -1, context.per_hour
        )
        # Rounded, since the last digits of a power differ between machines.
        self._fading = np.round(PERSISTENCE ** (intervals / context.per_hour), 6)

    def _load(self, key: str, rows: int) -> Floats:
        values = np.full((rows, self._meters), np.nan)
        if stored := load(Learned, self._store, key):
            values[:, : stored.values.shape[1]] = stored.values
        return values

    def predict(self) -> Predicted:
        """Predict the first hour and the hours ahead of it, without learning anything."""
        shape = (1, *self.memory.profile.shape[1:])
        return self._run(np.zeros(shape), np.zeros(shape[:2], np.bool_))

    def learn(self, need_wh: Floats, closed: Bools) -> Predicted:
        """Take in closed intervals, and return what would have been predicted for each hour.

        `need_wh` is NaN where it was not measured.
        """
        predicted = self._run(need_wh, closed)
        for page in np.unique(self._page[: len(need_wh)]).tolist():
            learned = Learned(values=self.memory.profile[page])
            self._store.put(f"profile/{self._local_hours[page]}", encode(learned))
        self._store.put("profile/recent", encode(Learned(values=self.memory.recent)))
        return predicted

    def _run(self, need_wh: Floats, closed: Bools) -> Predicted:
        later = (len(need_wh), len(self._fading) - 1, self._meters)
        predicted = Predicted(np.zeros(need_wh.shape), np.zeros(later), np.zeros(later, np.bool_))
        _learn(self.memory, self._page, self._fading, need_wh, closed, predicted)
        return predicted


@leaf
def _predict(memory: Memory, pages: Ints, fading: Floats, hour: int, into: Predicted) -> None:
    _, intervals, meters = memory.profile.shape
    for later_hour in range(len(fading)):
        for interval in range(intervals):
            for meter in range(meters):
                usual = memory.profile[pages[hour + later_hour], interval, meter]
                need = usual + fading[later_hour, interval] * memory.recent[ERROR, meter]
                if np.isnan(usual):
                    last = memory.recent[NEED, meter]
                    need = 0.0 if np.isnan(last) else last
                if later_hour:
                    into.later_wh[hour, later_hour - 1, meter] += need
                    into.learned[hour, later_hour - 1, meter] |= not np.isnan(usual)
                else:
                    into.need_wh[hour, interval, meter] = need


@kernel
def _learn(
    memory: Memory, pages: Ints, fading: Floats, need_wh: Floats, closed: Bools, into: Predicted
) -> None:
    profile, recent = memory
    for hour in range(len(need_wh)):
        page = pages[hour]
        _predict(memory, pages, fading, hour, into)
        for interval in np.flatnonzero(closed[hour]):
            for meter in range(need_wh.shape[2]):
                need, usual = need_wh[hour, interval, meter], profile[page, interval, meter]
                if np.isnan(need):
                    recent[ERROR, meter] *= fading[0, 0]
                    continue
                usual = need if np.isnan(usual) else usual
                recent[NEED, meter], recent[ERROR, meter] = need, need - usual
                profile[page, interval, meter] = usual + LEARNING_RATE * (need - usual)
