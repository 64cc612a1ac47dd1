"""Check whether an invoice order may issue documents, however the order was given."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

from settlement.model.clock import Clock
from settlement.model.faults import abridged, joined
from settlement.model.handoffs import InvoicesOrdered
from settlement.model.invoicing import months_in

MAX_DAYS_AHEAD = 31  # by which a document's date may follow the order's arrival
_MAX_NAMED = 10


class Refusal(NamedTuple):
    """A reason why an order issues nothing, and the field of the order that it is about."""

    field: str
    cause: str


@dataclass(frozen=True)
class OrderChecks:
    """The checks of one order. Each method yields its refusals."""

    ordered: InvoicesOrdered
    clock: Clock

    @property
    def latest_date(self) -> date:
        """The latest date that the order may have."""
        if not self.ordered.rules.checks_orders:
            return date.max
        return self.clock.local(self.ordered.received_s).date() + timedelta(days=MAX_DAYS_AHEAD)

    def not_ahead(self) -> Iterator[Refusal]:
        """Refuse a date far ahead, since no later document could be dated before it."""
        if (day := self.ordered.order.date) > self.latest_date:
            yield Refusal("date", f"the date {day} is more than a month from today")

    def not_before(self, last_date: date) -> Iterator[Refusal]:
        """Refuse a date before the last document's, since numbers follow dates."""
        if (day := self.ordered.order.date) < last_date:
            cause = f"the date {day} is before that of the last document, {last_date}"
            yield Refusal("date", cause)

    def after_period(self, period: str) -> Iterator[Refusal]:
        """Refuse a date before the last month of the period that the documents are for."""
        if f"{(day := self.ordered.order.date):%Y-%m}" < months_in(period)[-1]:
            yield Refusal("date", f"the date {day} is before the end of {period}")

    def all_final(self, period: str, unfinished: list[str]) -> Iterator[Refusal]:
        if unfinished:
            yield Refusal("period", f"{unfinished[0]} is not final, for any member")
        else:
            yield from self.after_period(period)

    def not_simulated(self, month: str, owners: Collection[str]) -> Iterator[Refusal]:
        if owners:
            named = abridged(map(repr, owners), _MAX_NAMED)
            yield Refusal("period", f"{month} rests on the simulated batteries of {named}")

    def measured(
        self, month: str, hours: dict[str, tuple[int, int]], accepted: dict[str, int]
    ) -> Iterator[Refusal]:
        """Refuse estimates above the limit, unless earlier documents accepted as many.

        `hours` has each member's estimated hours, and all of its hours.
        """
        order = self.ordered.order
        over = [
            f"{member!r} ({estimated / billed:.1%})"
            for member, (estimated, billed) in hours.items()
            if estimated > max(order.max_estimated * billed, accepted.get(member, 0))
        ]
        if over and not order.accept_estimates:
            yield Refusal(
                "accept_estimates",
                f"more than {100 * order.max_estimated:g}% of {month} is estimated for "
                f"{abridged(over, _MAX_NAMED)}; add the readings, or accept the estimates with "
                "the option `accept_estimates`",
            )

    def without_gaps(self, month: str, accepted_hours: int) -> Iterator[Refusal]:
        """Refuse hours that nobody is billed for, unless earlier documents accepted as many."""
        if self.unbilled_hours(month) > accepted_hours and not self.ordered.order.accept_estimates:
            spans = (
                f"from {self._time(s.start)} to {self._time(s.stop)}" for s in self._gaps(month)
            )
            yield Refusal(
                "accept_estimates",
                f"{month} is not billed {abridged(spans, 3)}, for want of readings or prices; "
                "add them, or accept the gap with the option `accept_estimates`",
            )

    def terms_applied(self, month: str) -> Iterator[Refusal]:
        """Refuse a month that was billed under other terms than the configuration now has."""
        edits = [
            edit
            for first, end, found in self.ordered.pending_edits
            for edit in found
            if self._within(month, first, end)
        ]
        if edits and not self.ordered.order.keep_terms:
            yield Refusal(
                "keep_terms",
                f"{month} was billed under other terms: in the configuration {joined(edits)}. "
                "Restate to apply that, give the edit a date, or invoice the month as it was "
                "billed with the option `keep_terms`",
            )

    def unbilled_hours(self, month: str) -> int:
        return sum(map(len, self._gaps(month)))

    def _gaps(self, month: str) -> list[range]:
        return [hours for gap in self.ordered.gaps if (hours := self._within(month, *gap))]

    def _within(self, month: str, first_hour: int, end_hour: int) -> range:
        hours = self.clock.month_hours(month)
        return range(max(first_hour, hours.start), min(end_hour, hours.stop))

    def _time(self, hour: int) -> str:
        return f"{self.clock.local(self.clock.hour_start(hour)):%Y-%m-%d %H:%M}"
