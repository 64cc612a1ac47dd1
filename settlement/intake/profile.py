"""The built-in forecast: a meter's usual day, shifted by how far off that was just now."""

from typing import NamedTuple

import numpy as np

from settlement.intake.state import Context
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.numerics.arrays import Bools, Floats, Ints, kernel, leaf

LEARNING_RATE = 0.15  # the weight of the latest day in the profile
PERSISTENCE = 0.7  # the part of the last error that is still there an hour later


class Learned(Block):
    """[..., meter]; NaN until known."""

    values: Floats


class Memory(NamedTuple):
    profile: Floats  # [local hour, slot, meter]
    recent: Floats  # [last need | last error | last battery level, meter]


NEED, ERROR, LEVEL_WH = range(3)


class Predicted(NamedTuple):
    need_wh: Floats  # [window, slot, meter]
    later_wh: Floats  # [window, hour, meter]
    learned: Bools  # [window, hour, meter]: whether that later hour has a profile


class Forecaster:
    """Holds the profile for the local hours of some consecutive windows, and of later ones."""

    def __init__(self, context: Context, windows: Ints, hours_ahead: int) -> None:
        self._store, self._meters = context.store, len(context.setup.meters)
        hours = context.clock.local_hours(np.arange(windows[0], windows[-1] + hours_ahead + 1)).hour
        self._hours, self._page = np.unique(hours, return_inverse=True)
        profile = [self._load(f"profile/{hour}", context.slots) for hour in self._hours]
        self.memory = Memory(np.stack(profile), self._load("profile/recent", 3))
        slots = np.arange(1, (hours_ahead + 1) * context.slots + 1).reshape(-1, context.slots)
        # Rounded, since the last digits of a power differ between machines.
        self._fading = np.round(PERSISTENCE ** (slots / context.slots), 6)

    def _load(self, key: str, rows: int) -> Floats:
        values = np.full((rows, self._meters), np.nan)
        if stored := load(Learned, self._store, key):
            values[:, : stored.values.shape[1]] = stored.values
        return values

    def predict(self) -> Predicted:
        """For the first window."""
        shape = (1, *self.memory.profile.shape[1:])
        return self._run(np.zeros(shape), np.zeros(shape[:2], np.bool_))

    def learn(self, need_wh: Floats, closed: Bools) -> Predicted:
        """Take in closed slots, and return what would have been predicted for each window.

        `need_wh` is NaN where it was not measured.
        """
        predicted = self._run(need_wh, closed)
        for page in np.unique(self._page[: len(need_wh)]).tolist():
            learned = Learned(values=self.memory.profile[page])
            self._store.put(f"profile/{self._hours[page]}", encode(learned))
        self._store.put("profile/recent", encode(Learned(values=self.memory.recent)))
        return predicted

    def _run(self, need_wh: Floats, closed: Bools) -> Predicted:
        later = (len(need_wh), len(self._fading) - 1, self._meters)
        predicted = Predicted(np.zeros(need_wh.shape), np.zeros(later), np.zeros(later, np.bool_))
        _learn(self.memory, self._page, self._fading, need_wh, closed, predicted)
        return predicted


@leaf
def _predict(memory: Memory, pages: Ints, fading: Floats, window: int, into: Predicted) -> None:
    _, slots, meters = memory.profile.shape
    for hour in range(len(fading)):
        for slot in range(slots):
            for meter in range(meters):
                usual = memory.profile[pages[window + hour], slot, meter]
                need = usual + fading[hour, slot] * memory.recent[ERROR, meter]
                if np.isnan(usual):
                    last = memory.recent[NEED, meter]
                    need = 0.0 if np.isnan(last) else last
                if hour:
                    into.later_wh[window, hour - 1, meter] += need
                    into.learned[window, hour - 1, meter] |= not np.isnan(usual)
                else:
                    into.need_wh[window, slot, meter] = need


@kernel
def _learn(
    memory: Memory, pages: Ints, fading: Floats, need_wh: Floats, closed: Bools, into: Predicted
) -> None:
    profile, recent = memory
    for window in range(len(need_wh)):
        page = pages[window]
        _predict(memory, pages, fading, window, into)
        for slot in np.flatnonzero(closed[window]):
            for meter in range(need_wh.shape[2]):
                need, usual = need_wh[window, slot, meter], profile[page, slot, meter]
                if np.isnan(need):
                    recent[ERROR, meter] *= fading[0, 0]
                    continue
                usual = need if np.isnan(usual) else usual
                recent[NEED, meter], recent[ERROR, meter] = need, need - usual
                profile[page, slot, meter] = usual + LEARNING_RATE * (need - usual)
