"""Statutory allocation keys, applied to each meter's gross flows in every interval.

Arrays are [interval, meter]. With c a meter's import, w its share, and C and G the sums of import
and export, each key says what the meter receives.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats, Ints

_FLOAT_ERROR_WH = 1e-6
Key = Callable[[Floats, Floats, Floats], Floats]  # of need, shares and the pool


class KeyRound(NamedTuple):
    key: Key
    part: float  # of the export
    shares: Floats


def static(need: Floats, shares: Floats, pool: Floats) -> Floats:
    """Allocate by fixed shares, min(c, wG). Shares that add up to more than 1 are scaled down."""
    return np.minimum(need, shares * pool / np.maximum(_total(shares), 1))


def dynamic(need: Floats, shares: Floats, pool: Floats) -> Floats:
    """Allocate in proportion to import: c × min(1, G ÷ C)."""
    return np.minimum(need, parts_of(pool, need))


def redistributed(need: Floats, shares: Floats, pool: Floats) -> Floats:
    """Allocate by shares, redistributing leftovers until no meter with a share can use any."""
    served = need == 0
    while True:
        offered = parts_of(np.maximum(pool - _total(need * served), 0), shares * ~served)
        newly = ~served & (offered >= need)
        if not newly.any():
            return np.where(served, need, offered)
        served |= newly


KEYS: dict[str, Key] = {"static": static, "dynamic": dynamic, "redistributed": redistributed}


def allocate_by_key(
    need: Floats, offer: Floats, rounds: Iterable[KeyRound], turn: Ints
) -> tuple[Ints, Ints]:
    """Return the whole Wh that each meter receives and supplies. `turn` numbers the intervals."""
    received = _received(need, offer, rounds)
    shared = np.minimum(np.floor(_total(received) + 0.5), np.floor(_total(offer) + _FLOAT_ERROR_WH))
    return _in_wh(received, shared, turn), _in_wh(parts_of(shared, offer), shared, turn)


def allocate_exactly(
    need: Floats, offer: Floats, rounds: Iterable[KeyRound]
) -> tuple[Floats, Floats]:
    """Return what each meter receives and supplies, before it is rounded to whole Wh."""
    received = _received(need, offer, rounds)
    return received, parts_of(_total(received), offer)


def _received(need: Floats, offer: Floats, rounds: Iterable[KeyRound]) -> Floats:
    export, received = _total(offer), np.zeros_like(need)
    left = np.zeros_like(export)
    for one in rounds:
        pool = left + one.part * export
        taken = one.key(np.maximum(need - received, 0), one.shares, pool)
        received, left = received + taken, np.maximum(pool - _total(taken), 0)
    return received


def parts_of(whole: Floats, weights: Floats) -> Floats:
    total = _total(weights)
    return whole * weights / np.where(total > 0, total, 1)


def _total(values: Floats) -> Floats:
    total: Floats = np.ascontiguousarray(values).sum(axis=-1, keepdims=True)
    return total


def _in_wh(exact: Floats, total: Floats, turn: Ints) -> Ints:
    """Round to whole Wh by largest remainder. Ties rotate, so no meter gets every odd Wh."""
    whole, meters = np.floor(exact + _FLOAT_ERROR_WH), exact.shape[1]
    remainder = np.round((exact - whole).clip(0) / _FLOAT_ERROR_WH).astype(np.int64)
    place = (np.arange(meters) + turn[:, None] // 2) % max(meters, 1)
    place = np.where(turn[:, None] % 2, meters - 1 - place, place)
    rank = np.argsort(np.argsort(-remainder * meters + place, axis=1), axis=1)
    wh: Ints = whole.astype(np.int64) + ((rank < total - _total(whole)) & (remainder > 0))
    return wh
