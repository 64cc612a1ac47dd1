"""Readings that only the terms refused. A restatement bills them once the terms allow."""

from collections.abc import Iterator

import numpy as np

from settlement.intake.state import IntakeContext
from settlement.model.clock import DAY_S
from settlement.model.codec import encode, load
from settlement.model.inputs import Readings
from settlement.model.outputs import Rejected
from settlement.numerics.arrays import Bools, Ints

MAX_QUARANTINED_ROWS = 2_000_000


def quarantine(readings: Readings, refused: Bools, context: IntakeContext) -> Iterator[Rejected]:
    """A usable row is kept too if it follows a kept one, so that the later of the two counts."""
    if not (refused.any() or context.progress.quarantined):
        return
    day = days_of(readings, context)
    for today in sorted({*day[refused].tolist(), *context.progress.quarantined} & {*day.tolist()}):
        earlier, own = quarantined_on(today, context), day == today
        rows = Readings.joined([*earlier, readings.take(own)])
        wanted = np.append(np.ones(len(rows) - own.sum(), np.bool_), refused[own])
        cell = rows.start_s * len(rows.meters) + rows.meter
        wanted |= np.isin(cell, cell[wanted])
        if wanted[-own.sum() :].any():
            yield from store_quarantined(today, rows.take(wanted), context)


def days_of(readings: Readings, context: IntakeContext) -> Ints:
    return (readings.start_s - context.clock.phase_s) // DAY_S


def quarantined_on(day: int, context: IntakeContext) -> list[Readings]:
    """One block, or none."""
    kept = load(Readings, context.store, _key(day)) if day in context.progress.quarantined else None
    return [] if kept is None else [kept]


def store_quarantined(day: int, rows: Readings, context: IntakeContext) -> Iterator[Rejected]:
    """In the place of the day's earlier ones, which come first in `rows` if they are to stay."""
    counts, rows = context.progress.quarantined, _without_repeats(rows)
    room = MAX_QUARANTINED_ROWS - sum(counts.values()) + counts.pop(day, 0)
    if len(rows) > room:
        reason = (
            f"{len(rows) - room:,} refused readings from this one on were not kept, as "
            f"{MAX_QUARANTINED_ROWS:,} are already; put the terms right, and send them again"
        )
        yield Rejected.one(context.community, "too_large", reason, rows.origin(room))
        rows = rows.take(slice(room))
    if len(rows):
        counts[day] = len(rows)
        context.store.put(_key(day), encode(Readings.joined([rows])))
    else:
        context.store.delete(_key(day))


def expire_quarantined(context: IntakeContext) -> None:
    for day in [
        day for day in context.progress.quarantined if (day + 1) * 24 <= context.progress.horizon
    ]:
        del context.progress.quarantined[day]
        context.store.delete(_key(day))


def _without_repeats(rows: Readings) -> Readings:
    """Of rows that are the same, the last."""
    table = np.column_stack([rows.meter, rows.start_s, rows.values, rows.flags])[::-1]
    return rows.take(np.sort(len(rows) - 1 - np.unique(table, axis=0, return_index=True)[1]))


def _key(day: int) -> str:
    return f"kept/{day}"
