"""Decide where a community's accounts begin, and how far a flush closes them.

Neither may depend on one meter, whose clock could be wrong. So readings are buffered until most
meters have reported, and a minority's readings count only if contiguous with the majority's.
"""

from collections.abc import Iterator

import numpy as np

from settlement.intake.forecasting.ahead import delete_own_profile
from settlement.intake.handoffs import announce, release_corrections
from settlement.intake.live.closing import take_readings
from settlement.intake.live.control import forget_clock
from settlement.intake.metering.estimation import MAX_SILENCE_HOURS
from settlement.intake.screening import page_positions
from settlement.intake.state import IntakeContext
from settlement.model.blocks import Block, Event
from settlement.model.codec import encode, load, load_existing
from settlement.model.inputs import Readings
from settlement.model.terms import EARLIEST
from settlement.numerics.arrays import Ints


class HeldRanges(Block):
    """Each meter's first and last interval among the held readings, by its column."""

    first: dict[int, int] = {}
    last: dict[int, int] = {}


def hold(readings: Readings, context: IntakeContext) -> Iterator[Event]:
    """Buffer screened readings until a quorum of meters has reported, and then start closing."""
    if not len(readings):
        return
    ranges = load(HeldRanges, context.store, "heard") or HeldRanges()
    quorum = _find_quorum(ranges, readings, context)
    held = readings if quorum is None else readings.take(slice(quorum + 1))
    context.store.put("heard", encode(ranges))
    context.store.put(f"held/{context.progress.held}", encode(held))
    context.progress.held += 1
    column, interval = page_positions(held, context)
    context.progress.open_intervals = np.union1d(context.progress.open_intervals, interval)
    np.maximum.at(context.reported, column, interval)
    if quorum is not None:
        yield from start(context)
        yield from take_readings(readings.take(slice(quorum + 1, None)), context)


def _find_quorum(ranges: HeldRanges, readings: Readings, context: IntakeContext) -> int | None:
    """Update `ranges`; return the row at which all meters have begun, or most passed the grace."""
    first, last, grace = ranges.first, ranges.last, max(context.grace_intervals, 1)
    earliest = min(first.values(), default=-EARLIEST)
    on_time = sum(interval == earliest for interval in first.values())
    waited = sum(last[column] - first[column] >= grace for column in first)
    meters: dict[int, int] = {}
    for row, (column, interval) in enumerate(
        zip(*map(np.ndarray.tolist, page_positions(readings, context)), strict=True)
    ):
        if not context.is_meter[column]:
            continue
        if interval < earliest:
            earliest, on_time = interval, 0
        on_time += interval == earliest and first.get(column) != interval
        had_waited = column in first and last[column] - first[column] >= grace
        first[column] = min(first.get(column, interval), interval)
        last[column] = max(last.get(column, interval), interval)
        waited += last[column] - first[column] >= grace and not had_waited
        hour = interval // context.per_hour
        if hour not in meters:
            meters[hour] = len(context.terms_at(hour).terms.meters)
        if (interval == earliest and on_time >= meters[hour]) or 2 * waited > meters[hour]:
            return row
    return None


def start(context: IntakeContext) -> Iterator[Event]:
    """Set the community's first interval from the buffered readings, if any, and apply them."""
    progress, store = context.progress, context.store
    ranges = load(HeldRanges, store, "heard") if progress.frontier is None else None
    if ranges is None or not ranges.first:
        return
    anchor = sorted(ranges.first.values())[len(ranges.first) // 2]
    earlier = progress.open_intervals[progress.open_intervals < anchor]
    progress.frontier = progress.origin = -_last_contiguous(-anchor, -earlier[::-1], context)
    later = progress.open_intervals[progress.open_intervals > anchor]
    if progress.awaited > _last_contiguous(anchor, later, context) + 1:
        forget_clock(context)
    progress.open_intervals, context.reported[:] = progress.open_intervals[:0], EARLIEST
    punctual = [column for column, first in ranges.first.items() if first == progress.origin]
    context.reported[punctual] = progress.origin - 1  # so that control waits for their readings
    delete_own_profile(store)
    yield from announce(context)
    for held in release_buffered(context):
        yield from take_readings(held, context)
        if not held.more:
            yield from release_corrections(context)


def release_buffered(context: IntakeContext) -> Iterator[Readings]:
    count, context.progress.held = context.progress.held, 0
    for number in range(count):
        yield load_existing(Readings, context.store, f"held/{number}")
        context.store.delete(f"held/{number}")
    context.store.delete("heard")


def end_of_delivery(context: IntakeContext) -> int:
    """Return the interval after the last one that a flush closes."""
    progress = context.progress
    latest = np.sort(progress.latest[context.meter_terms_at(context.hour).held])
    majority = max([context.frontier - 1, *latest[(len(latest) - 1) // 2 :][:1].tolist()])
    later = progress.open_intervals[progress.open_intervals > majority]
    return _last_contiguous(majority, later, context) + 1


def _last_contiguous(interval: int, later: Ints, context: IntakeContext) -> int:
    """Return the last of the `later` intervals that follows `interval` with no long silence."""
    chain = np.concatenate([[interval], later])
    breaks = np.flatnonzero(np.diff(chain) > MAX_SILENCE_HOURS * context.per_hour + 1)
    return int(chain[breaks[0] if len(breaks) else -1])
