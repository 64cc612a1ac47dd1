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
    recent: Floats  # [last need | last error | last battery level | last interval, meter]


NEED, ERROR, LEVEL_WH, LAST_MEASURED = range(4)
PROFILE_KEYS = [f"profile/{name}" for name in (*range(24), "recent")]


class Predicted(NamedTuple):
    need_wh: Floats  # [hour, interval, meter]
    later_wh: Floats  # [hour, hour, meter]
    learned: Bools  # [hour, hour, meter]: whether that later hour has a profile


def profile_snapshots(store: Store) -> Snapshots:
    return Snapshots(store, PROFILE_KEYS)


class Forecaster:
    """Predicts and learns each meter's net demand, for consecutive hours and those after."""

    def __init__(
        self, context: IntakeContext, hours: Ints, hours_ahead: int, store: Store | None = None
    ) -> None:
        """`store` has the profile, if that is not the one that billing has learned."""
        self._store, self._meters = store or context.store, len(context.setup.meters)
        self._intervals = hours[:, None] * context.per_hour + np.arange(context.per_hour)
        local = context.clock.local_hours(np.arange(hours[0], hours[-1] + hours_ahead + 1)).hour
        self._local_hours, self._page = np.unique(local, return_inverse=True)
        profile = [self._load(f"profile/{local}", context.per_hour) for local in self._local_hours]
        figures = LAST_MEASURED + context.rules.controls_on_time
        self.memory = Memory(np.stack(profile), self._load("profile/recent", figures))
        intervals = np.arange(1, (hours_ahead + 1) * context.per_hour + 1)
        self._fading = self._faded(intervals.reshape(-1, context.per_hour))

    def _load(self, key: str, rows: int) -> Floats:
        values = np.full((rows, self._meters), np.nan)
        if stored := load(Learned, self._store, key):
            values[: len(stored.values), : stored.values.shape[1]] = stored.values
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
        if len(self.memory.recent) > LAST_MEASURED:
            self._note_measured(closed[..., None] & ~np.isnan(need_wh))
        self._save()
        return predicted

    def learn_late(self, need_wh: Floats, end_interval: int) -> bool:
        """Take in readings from before `end_interval`, which the profile has already reached.

        Only those after a meter's last measured one count. Returns whether there were any.
        """
        recent = self.memory.recent
        new = ~np.isnan(need_wh) & ~(self._intervals[..., None] <= recent[LAST_MEASURED])
        if not new.any():
            return False
        _learn_late(self.memory, self._page, need_wh, new)
        self._note_measured(new)
        learned = new.any(axis=(0, 1))
        recent[ERROR, learned] *= self._faded(end_interval - 1 - recent[LAST_MEASURED, learned])
        self._save()
        return True

    def pass_over(self, intervals: int) -> None:
        """Let intervals go by without a reading, so that the last errors fade."""
        self.memory.recent[ERROR] *= self._faded(np.array([intervals], np.float64))
        self._store.put("profile/recent", encode(Learned(values=self.memory.recent)))

    def _faded(self, intervals: Floats | Ints) -> Floats:
        # Rounded, since the last digits of a power differ between machines.
        faded: Floats = np.round(PERSISTENCE ** (intervals / self._intervals.shape[1]), 6)
        return faded

    def _note_measured(self, measured: Bools) -> None:
        by_interval = measured.reshape(-1, self._meters)
        last = self._intervals.ravel()[-1 - by_interval[::-1].argmax(axis=0)]
        np.copyto(self.memory.recent[LAST_MEASURED], last, where=by_interval.any(axis=0))

    def _save(self) -> None:
        for page in np.unique(self._page[: len(self._intervals)]).tolist():
            learned = Learned(values=self.memory.profile[page])
            self._store.put(f"profile/{self._local_hours[page]}", encode(learned))
        self._store.put("profile/recent", encode(Learned(values=self.memory.recent)))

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
    for hour in range(len(need_wh)):
        _predict(memory, pages, fading, hour, into)
        for interval in range(closed.shape[1]):
            if not closed[hour, interval]:
                continue
            for meter in range(need_wh.shape[2]):
                if np.isnan(need_wh[hour, interval, meter]):
                    memory.recent[ERROR, meter] *= fading[0, 0]
                else:
                    _learn_one(memory, pages[hour], interval, meter, need_wh[hour, interval, meter])


@leaf
def _learn_late(memory: Memory, pages: Ints, need_wh: Floats, new: Bools) -> None:
    for hour in range(new.shape[0]):
        for interval in range(new.shape[1]):
            for meter in range(new.shape[2]):
                if new[hour, interval, meter]:
                    _learn_one(memory, pages[hour], interval, meter, need_wh[hour, interval, meter])


@leaf
def _learn_one(memory: Memory, page: int, interval: int, meter: int, need: float) -> None:
    usual = memory.profile[page, interval, meter]
    usual = need if np.isnan(usual) else usual
    memory.recent[NEED, meter], memory.recent[ERROR, meter] = need, need - usual
    memory.profile[page, interval, meter] = usual + LEARNING_RATE * (need - usual)
