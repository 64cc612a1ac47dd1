"""Which hours are billed, and for whom, from when each meter has reported.

Readings form ranges, with a silence of more than a day between them. A silence is not billed,
and neither is a member before its first reading. No one meter decides where the books begin and
end, since its clock may be wrong.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from settlement.intake.metering.estimation import MAX_SILENCE_HOURS
from settlement.intake.pages import FLAGS, Pages
from settlement.intake.restating.filing import Filed, refile
from settlement.intake.state import IntakeContext, Timeline, overlaid, spans_of
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.inputs import HAS_IN, IN, OUT
from settlement.model.outputs import Rejected
from settlement.model.terms import EARLIEST, EVERYONE, NEVER, Terms, absence
from settlement.numerics.arrays import Bools, Ints


class MonthSurvey(Block):
    heard: Ints  # the intervals that have a usable reading
    first: Ints  # [IN | OUT, meter]
    last: Ints  # [meter]


class Surveyed(Block):
    names: list[str] = []  # of the months that have readings


class ContiguousRange(NamedTuple):
    first: int
    end: int


def surveyed_months(context: IntakeContext) -> list[str]:
    return (load(Surveyed, context.store, "surveyed") or Surveyed()).names


def survey_month(name: str, filed: Filed, context: IntakeContext) -> Iterator[Rejected]:
    meters, heard = len(context.setup.meters), []
    first, last = np.full((2, meters), NEVER), np.full(meters, EARLIEST)
    for pages in refile(context.clock.month_hours(name), filed, context):
        if not isinstance(pages, Pages):
            yield pages
            continue
        flags, offset = (
            pages.cells[..., FLAGS].reshape(-1, meters),
            pages.hours[0] * context.per_hour,
        )
        has = np.stack([flags & HAS_IN << channel > 0 for channel in (IN, OUT)])
        first = np.minimum(first, np.where(has.any(axis=1), offset + has.argmax(axis=1), NEVER))
        any_has: Bools = has[IN] | has[OUT]
        latest = offset + len(flags) - 1 - any_has[::-1].argmax(axis=0)
        last = np.where(any_has.any(axis=0), latest, last)
        heard.append(offset + np.flatnonzero(any_has.any(axis=1)))
    survey = MonthSurvey(heard=np.concatenate(heard), first=first, last=last)
    names = set(surveyed_months(context)) - {name}
    context.store.delete(f"surveys/{name}")
    if len(survey.heard):
        names.add(name)
        context.store.put(f"surveys/{name}", encode(survey))
    context.store.put("surveyed", encode(Surveyed(names=sorted(names))))


@dataclass
class Survey:
    """All months together. `until` is an interval up to which the books must go."""

    context: IntakeContext
    until: int | None = None

    @cached_property
    def _months(self) -> list[MonthSurvey]:
        keys = (f"surveys/{name}" for name in surveyed_months(self.context))
        return [month for key in keys if (month := load(MonthSurvey, self.context.store, key))]

    @cached_property
    def heard(self) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *(month.heard for month in self._months)])

    @cached_property
    def ranges(self) -> list[ContiguousRange]:
        parts = np.split(self.heard, np.flatnonzero(np.diff(self.heard) > self._day + 1) + 1)
        return [ContiguousRange(int(part[0]), int(part[-1]) + 1) for part in parts if len(part)]

    @cached_property
    def near(self) -> list[ContiguousRange]:
        """Those that hang together with the largest. The others' dates are not believed."""
        settings = self.context.terms_at(NEVER - 1).terms.config.intake
        ahead = settings.max_ahead_days * self._day
        # Billing across a longer silence would put all before it past correction.
        longest = max(ahead, settings.correction_months * 31 * self._day)
        if not (ranges := self.ranges):
            return []
        now = self.context.progress.frontier
        known = [] if now is None else [i for i in ranges if i.first < now <= i.end + longest]
        anchor = max(known or ranges, key=lambda span: span.end - span.first)
        near = [anchor]
        for span in [i for i in reversed(ranges) if i < anchor] + [i for i in ranges if i > anchor]:
            silence = max(near[0].first - span.end, span.first - near[-1].end)
            if silence <= (longest if span.end - span.first >= self._day else ahead):
                near = sorted([*near, span])
        return near

    @cached_property
    def first(self) -> Ints:
        """As in a month's survey, of the months that are believed."""
        first = np.full((2, len(self.context.setup.meters)), NEVER)
        for month in self._believed:
            own = first[:, : month.first.shape[1]]
            np.minimum(own, month.first, out=own)
        return first

    @cached_property
    def last(self) -> Ints:
        last = np.full(len(self.context.setup.meters), EARLIEST)
        for month in self._believed:
            np.maximum(last[: len(month.last)], month.last, out=last[: len(month.last)])
        return last

    @cached_property
    def books(self) -> ContiguousRange | None:
        """The intervals that close."""
        progress, begun = self.context.progress, self.first.min(axis=0)
        settled = progress.horizon * self.context.per_hour > progress.origin
        if not self.near:
            return ContiguousRange(progress.origin, self.context.frontier) if settled else None
        # Earlier readings bill only their own members. Later ones make estimates for all others.
        starts = [
            span.first
            for span in self.near
            if span.end - span.first >= self._day or self._most(begun < span.end, span.first)
        ]
        ends = [i for i in self.near if self._most(self.last >= i.first, i.end - 1)] or self.near
        first = progress.origin if settled else min([*starts, ends[-1].first])
        end = ends[-1].end if self.until is None else self.until
        end = max(end, progress.horizon * self.context.per_hour)
        return ContiguousRange(first, end) if first < end else None

    @cached_property
    def reported_until(self) -> int:
        """The hour up to which half of the meters have reported."""
        assert self.books is not None
        context, per_hour = self.context, self.context.per_hour
        first, end = self.books.first // per_hour, self.books.end // per_hour
        for hours, terms in reversed(list(spans_of(context.terms_at, first, end))):
            last = np.sort(self.last[context.meter_terms(terms).held])
            if len(last) and (hour := (int(last[len(last) // 2]) + 1) // per_hour) > hours.start:
                return min(hour, hours.stop)
        return first

    def absences(self, end_hour: int) -> Timeline:
        """Up to `end_hour`, which is at or after the end of the books."""
        timeline, per_hour = [(EARLIEST, EVERYONE)], self.context.per_hour
        for span in self.billed_ranges:
            first, end = span.first // per_hour, -(-span.end // per_hour)
            for hours, terms in spans_of(self.context.terms_at, first, end):
                begins = self._begins(terms)
                for hour in np.unique(begins.clip(hours.start).tolist() or [hours.start]).tolist():
                    timeline = overlaid(timeline, hour, hours.stop, _absent(begins > hour, terms))
        return overlaid(timeline, end_hour, NEVER, "")

    @cached_property
    def billed_ranges(self) -> list[ContiguousRange]:
        if self.books is None:
            return []
        first, end = self.books
        ranges = [ContiguousRange(max(i.first, first), min(i.end, end)) for i in self.near]
        ranges = [span for span in ranges if span.first < span.end]
        # The clock has closed hours after the last reading.
        if ranges and end <= ranges[-1].end + self._day:
            ranges[-1] = ranges[-1]._replace(end=end)
        return ranges

    @property
    def _day(self) -> int:
        return MAX_SILENCE_HOURS * self.context.per_hour

    @property
    def _believed(self) -> list[MonthSurvey]:
        first, end = (self.near[0].first, self.near[-1].end) if self.near else (0, 0)
        return [m for m in self._months if m.heard[0] < end and m.heard[-1] >= first]

    def _most(self, agree: Bools, interval: int) -> bool:
        """Of the meters that have ever reported, and that someone holds then."""
        terms = self.context.terms_at(interval // self.context.per_hour).terms
        voters = self.context.meter_terms(terms).held & (self.last > EARLIEST)
        return bool(2 * (agree & voters).sum() > voters.sum())

    def _begins(self, terms: Terms) -> Ints:
        """The hour of each member's first reading. One that has no meter needs none."""
        meter_terms, begins = self.context.meter_terms(terms), np.full(len(terms.members), EARLIEST)
        owner = meter_terms.owner[meter_terms.held]
        begins[owner] = NEVER
        np.minimum.at(
            begins, owner, self.first.min(axis=0)[meter_terms.held] // self.context.per_hour
        )
        return begins


def _absent(absent: Bools, terms: Terms) -> str:
    # The trades of an alliance bind all its plants.
    return EVERYONE if absent.all() or (terms.config.vpp and absent.any()) else absence(absent)
