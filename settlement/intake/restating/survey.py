"""Work out which hours are billed, and for whom, from when each meter has reported.

Readings form contiguous ranges, separated by silences of more than a day. A silence is not billed,
and neither is a member before its first reading. No single meter decides where the books begin and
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
    meters, reported = len(context.setup.meters), []
    first, last = np.full((2, meters), NEVER), np.full(meters, EARLIEST)
    for pages in refile(context.clock.month_hours(name), filed, context):
        if not isinstance(pages, Pages):
            yield pages
            continue
        flags = pages.cells[..., FLAGS].reshape(-1, meters)
        offset = pages.hours[0] * context.per_hour
        has = np.stack([flags & HAS_IN << channel > 0 for channel in (IN, OUT)])
        first = np.minimum(first, np.where(has.any(axis=1), offset + has.argmax(axis=1), NEVER))
        any_has: Bools = has[IN] | has[OUT]
        latest = offset + len(flags) - 1 - any_has[::-1].argmax(axis=0)
        last = np.where(any_has.any(axis=0), latest, last)
        reported.append(offset + np.flatnonzero(any_has.any(axis=1)))
    survey = MonthSurvey(heard=np.concatenate(reported), first=first, last=last)
    names = set(surveyed_months(context)) - {name}
    context.store.delete(f"surveys/{name}")
    if len(survey.heard):
        names.add(name)
        context.store.put(f"surveys/{name}", encode(survey))
    context.store.put("surveyed", encode(Surveyed(names=sorted(names))))


@dataclass
class Survey:
    """The monthly surveys combined. `until`, if given, is the interval at which the books end."""

    context: IntakeContext
    until: int | None = None

    @cached_property
    def _months(self) -> list[MonthSurvey]:
        keys = (f"surveys/{name}" for name in surveyed_months(self.context))
        return [month for key in keys if (month := load(MonthSurvey, self.context.store, key))]

    @cached_property
    def reported(self) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *(month.heard for month in self._months)])

    @cached_property
    def ranges(self) -> list[ContiguousRange]:
        parts = np.split(self.reported, np.flatnonzero(np.diff(self.reported) > self._day + 1) + 1)
        return [ContiguousRange(int(part[0]), int(part[-1]) + 1) for part in parts if len(part)]

    @cached_property
    def plausible(self) -> list[ContiguousRange]:
        """The ranges near enough to the main one. The others are taken to have wrong dates."""
        settings = self.context.terms_at(NEVER - 1).terms.config.intake
        ahead = settings.max_ahead_days * self._day
        # Billing across a longer silence would put all before it past correction.
        longest = max(ahead, settings.correction_months * 31 * self._day)
        if not (ranges := self.ranges):
            return []
        now = self.context.progress.frontier
        known = [] if now is None else [i for i in ranges if i.first < now <= i.end + longest]
        anchor = max(known or ranges, key=lambda span: span.end - span.first)
        plausible = [anchor]
        for span in [i for i in reversed(ranges) if i < anchor] + [i for i in ranges if i > anchor]:
            silence = max(plausible[0].first - span.end, span.first - plausible[-1].end)
            if silence <= (longest if span.end - span.first >= self._day else ahead):
                plausible = sorted([*plausible, span])
        return plausible

    @cached_property
    def first(self) -> Ints:
        """Each meter's first interval in the plausible months, as [IN | OUT, meter]."""
        first = np.full((2, len(self.context.setup.meters)), NEVER)
        for month in self._plausible_months:
            known = first[:, : month.first.shape[1]]
            np.minimum(known, month.first, out=known)
        return first

    @cached_property
    def last(self) -> Ints:
        last = np.full(len(self.context.setup.meters), EARLIEST)
        for month in self._plausible_months:
            np.maximum(last[: len(month.last)], month.last, out=last[: len(month.last)])
        return last

    @cached_property
    def books(self) -> ContiguousRange | None:
        """The range of intervals to close, or None if there is nothing to bill."""
        progress, begun = self.context.progress, self.first.min(axis=0)
        settled = progress.horizon * self.context.per_hour > progress.origin
        if not self.plausible:
            return ContiguousRange(progress.origin, self.context.frontier) if settled else None
        # Earlier readings bill only their own members. Later ones make estimates for all others.
        starts = [
            span.first
            for span in self.plausible
            if span.end - span.first >= self._day or self._is_majority(begun < span.end, span.first)
        ]
        ends = [i for i in self.plausible if self._is_majority(self.last >= i.first, i.end - 1)]
        ends = ends or self.plausible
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
        """Return who is not billed when, up to `end_hour`, which is not before the books' end."""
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
        ranges = [ContiguousRange(max(i.first, first), min(i.end, end)) for i in self.plausible]
        ranges = [span for span in ranges if span.first < span.end]
        # Hours that the clock closed shortly after the last reading are billed too.
        if ranges and end <= ranges[-1].end + self._day:
            ranges[-1] = ranges[-1]._replace(end=end)
        return ranges

    @property
    def _day(self) -> int:
        return MAX_SILENCE_HOURS * self.context.per_hour

    @property
    def _plausible_months(self) -> list[MonthSurvey]:
        first, end = (self.plausible[0].first, self.plausible[-1].end) if self.plausible else (0, 0)
        return [m for m in self._months if m.heard[0] < end and m.heard[-1] >= first]

    def _is_majority(self, agree: Bools, interval: int) -> bool:
        """Tell whether `agree` holds for most meters that have reported and are held then."""
        held = self.context.meter_terms_at(interval // self.context.per_hour).held
        voters = held & (self.last > EARLIEST)
        return bool(2 * (agree & voters).sum() > voters.sum())

    def _begins(self, terms: Terms) -> Ints:
        """Return each member's first hour with a reading, or `EARLIEST` if it has no meter."""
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
