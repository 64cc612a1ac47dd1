"""Sort rows into the usable and the rejected, by what can be told from each row alone."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import orjson

from settlement.intake.state import IntakeContext, TermsInForce
from settlement.model.base import END_S, FIRST_S, FIRST_YEAR, LAST_YEAR
from settlement.model.clock import utc_text
from settlement.model.inputs import IN, OUT, MeterRows
from settlement.model.outputs import Rejected, rejection
from settlement.model.records import RejectionCode
from settlement.numerics.arrays import Bools, Ints

_RECORDS_PER_BLOCK = 10_000
UNKNOWN_COMMUNITY = "no configuration has been published for this community"


def page_positions(rows: MeterRows, context: IntakeContext) -> tuple[Ints, Ints]:
    """Return each row's column and interval. An unknown meter gets column 0, so screen first."""
    columns = np.array([context.column.get(meter, 0) for meter in rows.meters], np.int64)
    return columns[rows.meter], context.clock.interval_at(rows.start_s)


def reject(
    rows: MeterRows, which: Bools, code: RejectionCode, reason: str | Callable[[int], str]
) -> Iterator[Rejected]:
    numbers = np.flatnonzero(which)
    for first in range(0, len(numbers), _RECORDS_PER_BLOCK):
        part = numbers[first : first + _RECORDS_PER_BLOCK]
        records = [
            rejection(
                rows.community,
                code,
                reason if isinstance(reason, str) else reason(row),
                rows.origin(row),
                meter=item["meter"],
                start=utc_text(rows.start_s[row]),
                payload=orjson.dumps(item).decode(),
            )
            for row, item in zip(part.tolist(), rows.take(part).items(), strict=True)
        ]
        yield Rejected(community=rows.community, rejections=records)


def reject_before_start(rows: MeterRows, which: Bools, first_s: int) -> Iterator[Rejected]:
    reason = f"the community's accounts begin at {utc_text(first_s)}"
    return reject(rows, which, "before_start", reason)


def reject_too_late(rows: MeterRows, which: Bools, context: IntakeContext) -> Iterator[Rejected]:
    reason = f"corrections are accepted for {context.settings.correction_months} months"
    return reject(rows, which, "too_late", reason)


def reject_far_future(rows: MeterRows, which: Bools, days: int) -> Iterator[Rejected]:
    reason = f"the start is more than {days} days after every other reading"
    return reject(rows, which, "far_future", reason)


def placeable(rows: MeterRows, context: IntakeContext) -> Bools:
    """Tell which rows some terms could accept: on the grid, and within the correction horizon."""
    clock = context.clock
    first_s = max(FIRST_S, clock.hour_start(context.progress.horizon))
    return clock.is_on_grid(rows.start_s) & (first_s <= rows.start_s) & (rows.start_s < END_S)


def unbilled(rows: MeterRows, context: IntakeContext) -> Bools:
    """Tell which screened rows are for hours that closed without a bill for their member."""
    (column, interval), found = page_positions(rows, context), np.zeros(len(rows), np.bool_)
    hour = interval // context.per_hour
    end = min(context.progress.absent_until, context.first_unbegun_hour)
    closed = (context.first_correctable_hour <= hour) & (hour < end)
    held, _ = _held_and_limit(column[closed], hour[closed], context.billed_at, context)
    found[closed] = ~held
    return found


def validate_rows(rows: MeterRows, context: IntakeContext) -> tuple[Bools, list[Rejected]]:
    """Return a mask of the usable rows, and the rejections of the others."""
    clock = context.clock
    column, interval = page_positions(rows, context)
    known = np.array([meter in context.column for meter in rows.meters], np.bool_)[rows.meter]
    held, limit = _held_and_limit(column, interval // context.per_hour, context.terms_at, context)
    energy = np.maximum(rows.values[:, IN], rows.values[:, OUT])
    least = reduce(np.minimum, rows.values.T)  # ten times as fast as `min` along so short an axis

    def too_much(row: int) -> str:
        return (
            f"{energy[row] / 1000:,.3f} kWh in {clock.interval_minutes} minutes is above the limit "
            f"of {limit[row] / 1000:,.3f} kWh; if it is true, raise the member's max_power_kw"
        )

    grid = f"the start is not on the community's grid of {clock.interval_minutes} minutes"
    faults: list[tuple[Bools, RejectionCode, str | Callable[[int], str]]] = [
        (~known, "unknown_meter", "no member has this meter"),
        (rows.start_s < FIRST_S, "implausible", f"the start is before the year {FIRST_YEAR}"),
        (rows.start_s >= END_S, "far_future", f"the start is after the year {LAST_YEAR}"),
        (~clock.is_on_grid(rows.start_s), "off_grid", grid),
        (~held, "unknown_meter", "no member holds this meter at that time"),
        (least < 0, "implausible", "energy cannot be negative"),
        (energy > limit, "implausible", too_much),
    ]
    usable = np.ones(len(rows), np.bool_)
    rejected: list[Rejected] = []
    for faulty, code, reason in faults:
        rejected.extend(reject(rows, faulty & usable, code, reason))
        usable &= ~faulty
    return usable, rejected


def _held_and_limit(
    column: Ints, hour: Ints, in_force_at: Callable[[int], TermsInForce], context: IntakeContext
) -> tuple[Bools, Ints]:
    held, limit = np.zeros(len(column), np.bool_), np.zeros_like(column)
    left, left_hour = np.arange(len(column)), hour
    while len(left):
        in_force = in_force_at(int(left_hour.min()))
        meter_terms, inside = context.meter_terms(in_force.terms), left_hour < in_force.end
        if len(left) == len(column) and inside.all():  # as nearly always, under the same terms
            return meter_terms.accepted.take(column), meter_terms.limit_wh.take(column)
        here, left, left_hour = left[inside], left[~inside], left_hour[~inside]
        held[here] = meter_terms.accepted[column[here]]
        limit[here] = meter_terms.limit_wh[column[here]]
    return held, limit
