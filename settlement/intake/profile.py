"""The built-in forecast: a meter's usual day, shifted by how far off that was just now."""

from typing import NamedTuple

import numpy as np

from settlement.arrays import Bools, Floats, Ints, kernel
from settlement.intake.state import Context
from settlement.model.blocks import Block
from settlement.model.codec import encode, load

LEARNING_RATE = 0.15  # the weight of the latest day in the profile
PERSISTENCE = 0.7  # the part of the last error that is still there an hour later


class Learned(Block):
    """[..., meter]; NaN until known."""

    values: Floats


class Memory(NamedTuple):
    profile: Floats  # [local hour, slot, meter]
    recent: Floats  # [last need | last error | last battery level, meter]


NEED, ERROR, LEVEL_WH = range(3)


class Forecaster:
    """Holds the profile for the local hours of some windows."""

    def __init__(self, context: Context, windows: Ints) -> None:
        self._store, self._meters = context.store, len(context.setup.meters)
        hours = context.clock.local_hours(windows).hour
        self._hours, self._page = np.unique(hours, return_inverse=True)
        profile = [self._load(f"profile/{hour}", context.slots) for hour in self._hours]
        self.memory = Memory(np.stack(profile), self._load("profile/recent", 3))
        ahead_hours = np.arange(1, context.slots + 1) / context.slots
        # Rounded, since the last digits of a power differ between machines.
        self._fading = np.round(PERSISTENCE**ahead_hours, 6)

    def _load(self, key: str, rows: int) -> Floats:
        values = np.full((rows, self._meters), np.nan)
        if stored := load(Learned, self._store, key):
            values[:, : stored.values.shape[1]] = stored.values
        return values

    def predict(self) -> Floats:
        """The first window's need, as [1, slot, meter]."""
        return _predict(self.memory, self._page[0], self._fading)[None]

    def learn(self, need_wh: Floats, closed: Bools) -> Floats:
        """Take in closed slots, and return what would have been predicted for each window.

        `need_wh` is NaN where it was not measured.
        """
        predicted = _learn(self.memory, self._page, self._fading, need_wh, closed)
        for hour, values in zip(self._hours, self.memory.profile, strict=True):
            self._store.put(f"profile/{hour}", encode(Learned(values=values)))
        self._store.put("profile/recent", encode(Learned(values=self.memory.recent)))
        return predicted


@kernel
def _predict(memory: Memory, page: int, fading: Floats) -> Floats:
    _, slots, meters = memory.profile.shape
    need = np.zeros((slots, meters))
    for slot in range(slots):
        for meter in range(meters):
            usual, last = memory.profile[page, slot, meter], memory.recent[NEED, meter]
            if not np.isnan(usual):
                need[slot, meter] = usual + fading[slot] * memory.recent[ERROR, meter]
            elif not np.isnan(last):
                need[slot, meter] = last
    return need


@kernel
def _learn(memory: Memory, pages: Ints, fading: Floats, need_wh: Floats, closed: Bools) -> Floats:
    predicted = np.empty_like(need_wh)
    profile, recent = memory
    for window in range(len(pages)):
        page = pages[window]
        predicted[window] = _predict(memory, page, fading)
        for slot in np.flatnonzero(closed[window]):
            for meter in range(need_wh.shape[2]):
                need, usual = need_wh[window, slot, meter], profile[page, slot, meter]
                if np.isnan(need):
                    recent[ERROR, meter] *= fading[0]
                    continue
                usual = need if np.isnan(usual) else usual
                recent[NEED, meter], recent[ERROR, meter] = need, need - usual
                profile[page, slot, meter] = usual + LEARNING_RATE * (need - usual)
    return predicted
