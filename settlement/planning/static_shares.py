"""The static shares that lose the least energy, by a linear programme.

A meter with the share w receives the sum of min(c, wG) over the intervals. That is concave in w
and bends only where w = c ÷ G, so the programme has one variable for each straight piece, and one
constraint: the shares add up to at most 1. Energy is in Wh, as [interval, meter].
"""

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme
from settlement.numerics.rounding import apportion
from settlement.sharing.legal_keys import Key

WHOLE = 1_000_000  # shares are filed with six decimals
_MOST_PIECES = 1_000_000


def fitted_shares(need_wh: Floats, offer_wh: Floats) -> Floats:
    """Return the shares under which the static key shares most. They add up to 1."""
    export_wh, meters = offer_wh.sum(axis=1), need_wh.shape[1]
    sunny = export_wh > 0
    pieces = [_pieces(own[sunny], export_wh[sunny], _MOST_PIECES // meters) for own in need_wh.T]
    width, slope = np.hstack(pieces)
    if not len(width):
        return equal_shares(need_wh)
    programme = Programme()
    taken = programme.variables(len(width), high=width, cost=-slope)
    programme.add(programme.rows(1, high=1.0), (1.0, taken))
    solution = programme.solve(presolve="off", solver="ipm")  # simplex takes quadratic time here
    meter = np.repeat(np.arange(meters), [own.shape[1] for own in pieces])
    return _adding_up(np.bincount(meter, solution[taken].clip(0), meters).astype(np.float64))


def equal_shares(need_wh: Floats) -> Floats:
    """Return equal shares for the meters that import anything, or for all if none does."""
    imports = need_wh.any(axis=0)
    return _adding_up(np.where(imports | ~imports.any(), 1.0, 0.0))


def shared_wh(key: Key, shares: Floats, need_wh: Floats, offer_wh: Floats) -> float:
    """Return the energy that a legal key shares in all, before it is rounded to whole Wh."""
    return float(key(need_wh, shares, offer_wh.sum(axis=1, keepdims=True)).sum())


def _pieces(need_wh: Floats, export_wh: Floats, most: int) -> Floats:
    """Return [width | slope, piece] of a meter's energy by its share. The slopes are up to 1."""
    bends, place = np.unique(np.minimum(need_wh / export_wh, 1), return_inverse=True)
    slope = np.bincount(place, export_wh)[::-1].cumsum()[::-1] / max(export_wh.sum(), 1)
    gained = np.cumsum(np.diff(bends, prepend=0) * slope)
    kept: Ints = np.flatnonzero(bends > 0)[::-1][:: len(bends) // most + 1][::-1]
    width = np.diff(bends[kept], prepend=0)
    return np.array([width, np.diff(gained[kept], prepend=0) / width])


def _adding_up(weights: Floats) -> Floats:
    shares: Floats = apportion(weights * WHOLE / weights.sum(), WHOLE) / WHOLE
    return shares
