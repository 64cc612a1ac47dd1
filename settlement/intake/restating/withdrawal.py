"""Delete the values of a withdrawn file. Its delivery brings back those that the file replaced."""

from collections.abc import Generator, Iterator

import numpy as np

from settlement.intake.forecasting.supplied import SUPPLIED_PAGES
from settlement.intake.pages import READING_PAGES, Pages, max_pages
from settlement.intake.prices import delete_prices
from settlement.intake.quarantine import quarantined_on, store_quarantined
from settlement.intake.state import IntakeContext
from settlement.model.clock import utc_text
from settlement.model.inputs import Withdrawal, meter_named
from settlement.model.outputs import Rejected
from settlement.model.store import PeriodKeys
from settlement.model.terms import NEVER
from settlement.numerics.arrays import Bools


def withdraw(event: Withdrawal, context: IntakeContext) -> Generator[Rejected, None, int]:
    """Delete the event's spans. Returns the first hour that had a value in them."""
    horizon_s = context.clock.hour_start(context.progress.horizon)
    spans = [(name, max(start, horizon_s), end) for name, start, end in event.spans]
    if spans != event.spans:
        reason = (
            f"what {event.file} has before {utc_text(horizon_s)} stays, since corrections are "
            f"accepted for {context.settings.correction_months} months"
        )
        yield Rejected.one(event.community, "too_late", reason, event.source)
    if not (spans := [span for span in spans if span[1] < span[2]]):
        return NEVER
    if event.kind == "prices":
        return min(delete_prices(*span, context) for span in spans)
    selection = _Selection(spans, context)
    if event.kind == "forecasts":
        return _delete_from(SUPPLIED_PAGES, selection, context)
    yield from _delete_quarantined(selection, context)
    return _delete_from(READING_PAGES, selection, context)


class _Selection:
    """The meters and whole hours that some spans touch."""

    def __init__(self, spans: list[tuple[str, int, int]], context: IntakeContext) -> None:
        hour_at = context.clock.hour_at
        first = hour_at(min(start for _, start, _ in spans))
        self.hours = np.arange(first, hour_at(max(end for *_, end in spans) - 1) + 1)
        self._by_meter: dict[str, Bools] = {}
        for meter, start, end in spans:
            chosen = self._by_meter.setdefault(meter, np.zeros(len(self.hours), np.bool_))
            chosen[hour_at(start) - first : hour_at(end - 1) + 1 - first] = True

    def of(self, meters: list[str]) -> Bools:
        """Tell what is selected, as [hour, meter]. An allotment is selected with its meter."""
        never = np.zeros(len(self.hours), np.bool_)
        return np.column_stack([self._by_meter.get(meter_named(name), never) for name in meters])


def _delete_from(keys: PeriodKeys, selection: _Selection, context: IntakeContext) -> int:
    """Clear the selected cells of readings or of forecasts, whose cells are equally wide."""
    selected, size, changed = selection.of(context.setup.meters), max_pages(context), NEVER
    for first in range(0, len(selected), size):
        pages = Pages(context, selection.hours[first : first + size], keys)
        by_meter, part = pages.cells.swapaxes(1, 2), selected[first : first + size]
        pages.written[:] = (by_meter.any(axis=(2, 3)) & part).any(axis=1)
        by_meter[part] = 0
        changed = min([changed, *pages.hours[pages.written][:1].tolist()])
        pages.save()
    return changed


def _delete_quarantined(selection: _Selection, context: IntakeContext) -> Iterator[Rejected]:
    for day in np.unique(selection.hours // 24).tolist():
        for rows in quarantined_on(day, context):
            hour = context.clock.hour_at(rows.start_s)
            gone = np.isin(hour, selection.hours)
            gone[gone] = selection.of(rows.meters)[
                hour[gone] - selection.hours[0], rows.meter[gone]
            ]
            yield from store_quarantined(day, rows.take(~gone), context)
