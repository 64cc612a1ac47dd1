"""Carry fractions of a Wh from interval to interval, so that a month loses none of them.

It happens as hours close, and not as files are read, so that it does not matter how a month was
cut into files. A live correction starts from what its hour began with, and changes no later hour.
"""

from collections.abc import Iterable

import numpy as np

from settlement.intake.pages import FLAGS
from settlement.intake.state import IntakeContext
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.inputs import FRACTIONS, HAS_IN, IN, OUT, fraction_mwh
from settlement.model.store import PeriodKeys, Store
from settlement.numerics.arrays import Bools, Ints

_LATEST = "carried"
_OPENING = PeriodKeys("carried")


class CarriedFractions(Block):
    month: str
    mwh: Ints  # [meter, IN | OUT]: read, and not yet billed


def round_closing(cells: Ints, closing: Bools, hours: Ints, context: IntakeContext) -> Ints:
    """Round closing cells to Wh, carrying fractions on. `closing` is [hour, interval]."""
    store, month = context.store, context.clock.month_of(int(hours[0]))
    if store.get(_LATEST) is None and not (cells[..., FLAGS][closing] & FRACTIONS).any():
        return cells
    cells, begun = cells.copy(), context.first_unbegun_hour > hours[0]
    remainder = _stored(_OPENING.at(int(hours[0])) if begun else _LATEST, month, context)
    for hour, page, due in zip(hours.tolist(), cells, closing, strict=True):
        if remainder.any():
            store.put(_OPENING.at(hour), encode(CarriedFractions(month=month, mwh=remainder)))
        else:
            store.delete(_OPENING.at(hour))
        _round(page[: np.flatnonzero(due)[-1] + 1], remainder, context)
    store.put(_LATEST, encode(CarriedFractions(month=month, mwh=remainder)))
    return cells


def round_corrected(cells: Ints, hours: Ints, context: IntakeContext) -> Ints:
    """Round corrected hours' cells to Wh, each from the fractions that it began with."""
    if context.store.get(_LATEST) is None and not (cells[..., FLAGS] & FRACTIONS).any():
        return cells
    cells, month = cells.copy(), context.clock.month_of(int(hours[0]))
    for hour, page in zip(hours.tolist(), cells, strict=True):
        _round(page, _stored(_OPENING.at(hour), month, context), context)
    return cells


def reset_carried(store: Store) -> None:
    """Reset the carried fractions, since a restatement goes back to the start of a month."""
    if store.get(_LATEST) is not None:
        store.put(_LATEST, encode(CarriedFractions(month="", mwh=np.zeros((0, 2), np.int64))))


def delete_carried(hours: Iterable[int], store: Store) -> None:
    if store.get(_LATEST) is not None:
        _OPENING.delete(hours, store)


def _stored(key: str, month: str, context: IntakeContext) -> Ints:
    remainder = np.zeros((len(context.setup.meters), 2), np.int64)
    if (carried := load(CarriedFractions, context.store, key)) and carried.month == month:
        remainder[: len(carried.mwh)] = carried.mwh
    return remainder


def _round(page: Ints, remainder: Ints, context: IntakeContext) -> None:
    """Round `page` in place, updating `remainder`. An interval with no flow stays at zero."""
    meter = np.flatnonzero(context.allotment != np.arange(len(remainder)))
    allotment, flags = context.allotment[meter], page[..., FLAGS, None]
    exact = 1000 * page[..., :2] + np.concatenate([fraction_mwh(flags, c) for c in (IN, OUT)], -1)
    for cells, mwh, has in zip(page, exact, flags & [HAS_IN, HAS_IN << OUT] > 0, strict=True):
        whole = np.where(mwh > 0, np.maximum((mwh + remainder + 500) // 1000, 0), 0)
        # Rounding must not lift an allotment above the flow that it is a part of.
        within = has[meter] & (mwh[allotment] <= mwh[meter])
        whole[allotment] = np.where(
            within, np.minimum(whole[allotment], whole[meter]), whole[allotment]
        )
        remainder += mwh - 1000 * whole
        cells[:, :2] = whole
