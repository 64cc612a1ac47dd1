"""How long a row lasts, where the file gives only one of its ends."""

import numpy as np

from settlement.arrays import Ints

USUAL_S = 60 * np.array([1, 2, 5, 10, 15, 20, 30, 60, 120])
_ENOUGH_STEPS = 12  # a few corrections may well be an hour apart


class Spacing:
    def __init__(self, expected_s: int | None) -> None:
        self._expected_s = expected_s
        self._known: dict[int, int] = {}  # by series
        self.doubt: str | None = None

    def lengths(self, series: Ints, seconds: Ints, *, ends: bool) -> Ints:
        """A series' usual step, unless a long run of another shows that the meter changed."""
        ids, number = np.unique(series, return_inverse=True)
        stamps, row = np.unique(number.astype(np.int64) << 34 | seconds, return_inverse=True)
        owner = stamps >> 34
        step = np.where(np.diff(owner) == 0, np.diff(stamps), 0)
        usual = self._usual(owner[1:], step, ids.tolist())[owner]
        begins = np.flatnonzero(np.diff(step, prepend=-1))
        run = np.diff(begins, append=len(step))
        regular = np.flatnonzero(np.repeat(run >= _ENOUGH_STEPS, run) & np.isin(step, USUAL_S))
        for side in (not ends, ends):  # the row at a run's far end, and then those within it
            usual[regular + side] = step[regular]
        lengths: Ints = usual[row]
        return lengths

    def _usual(self, owner: Ints, step: Ints, ids: list[int]) -> Ints:
        """By series. One that has too few rows to tell goes by the whole table."""

        def count(alike: np.ndarray) -> Ints:
            by_series = np.bincount(owner[alike & (step > 0)], minlength=len(ids))
            return np.append(by_series, by_series.sum())

        steps, equal = count(step > 0), np.array([count(step == length) for length in USUAL_S])
        mode, most = USUAL_S[equal.argmax(axis=0)], equal.max(axis=0)
        fits = count(step % mode[owner] == 0)
        fits[-1] = count(step % mode[-1] == 0)[-1]
        regular = (10 * fits >= 9 * steps) & (most >= (2 if self._expected_s else 1))
        sure = regular & ((most >= _ENOUGH_STEPS) | (mode <= (self._expected_s or USUAL_S[-1])))
        self._known |= {name: int(mode[n]) for n, name in enumerate(ids) if sure[n]}
        known = list(self._known.values())
        if not (sure[-1] or known) and (regular[-1] or not self._expected_s):
            apart = f"its few rows are {mode[-1] // 60} minutes apart, which may be gaps"
            cause = apart if regular[-1] else "its rows do not show how long they last"
            self.doubt = f"{cause}; add --interval MINUTES"
        otherwise = mode[-1] if sure[-1] else known[-1] if known else self._expected_s or 3600
        return np.array([self._known.get(name, otherwise) for name in ids])
