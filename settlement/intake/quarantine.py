"""Store the readings that only the terms refuse, so that a restatement can bill them later."""

from collections.abc import Iterator

import numpy as np

from settlement.intake.state import IntakeContext
from settlement.model.clock import DAY_S
from settlement.model.codec import encode, load
from settlement.model.inputs import Readings
from settlement.model.outputs import Rejected
from settlement.model.store import PeriodKeys
from settlement.numerics.arrays import Bools

MAX_QUARANTINED_ROWS = 2_000_000
_DAYS = PeriodKeys("kept")


def quarantine(readings: Readings, refused: Bools, context: IntakeContext) -> Iterator[Rejected]:
    """Quarantine refused rows, and later rows for the same cells, so that the latest counts."""
    if not (refused.any() or context.progress.quarantined):
        return
    day = (readings.start_s - context.clock.phase_s) // DAY_S
    for today in sorted({*day[refused].tolist(), *context.progress.quarantined} & {*day.tolist()}):
        earlier, in_day = quarantined_on(today, context), day == today
        rows = Readings.joined([*earlier, readings.take(in_day)])
        to_store = np.append(np.ones(len(rows) - in_day.sum(), np.bool_), refused[in_day])
        cell = rows.start_s * len(rows.meters) + rows.meter
        to_store |= np.isin(cell, cell[to_store])
        if to_store[-in_day.sum() :].any():
            yield from store_quarantined(today, rows.take(to_store), context)


def quarantined_on(day: int, context: IntakeContext) -> list[Readings]:
    """Return a day's quarantined readings, as a list of at most one block."""
    is_stored = day in context.progress.quarantined
    rows = load(Readings, context.store, _DAYS.at(day)) if is_stored else None
    return [] if rows is None else [rows]


def store_quarantined(day: int, rows: Readings, context: IntakeContext) -> Iterator[Rejected]:
    """Replace a day's quarantined readings by `rows`, which must start with any that stay."""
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
        context.store.put(_DAYS.at(day), encode(Readings.joined([rows])))
    else:
        context.store.delete(_DAYS.at(day))


def expire_quarantined(context: IntakeContext) -> None:
    for day in list(context.progress.quarantined):
        if (day + 1) * 24 <= context.progress.horizon:
            del context.progress.quarantined[day]
            context.store.delete(_DAYS.at(day))


def _without_repeats(rows: Readings) -> Readings:
    """Drop duplicate rows, keeping the last of each."""
    table = np.column_stack([rows.meter, rows.start_s, rows.values, rows.flags])[::-1]
    return rows.take(np.sort(len(rows) - 1 - np.unique(table, axis=0, return_index=True)[1]))
