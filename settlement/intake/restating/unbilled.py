"""Report the hours and the meters that are not billed."""

import hashlib
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

from settlement.intake.restating.survey import Survey
from settlement.intake.state import IntakeContext, spans_of
from settlement.model.blocks import Block
from settlement.model.clock import utc
from settlement.model.codec import encode, load
from settlement.model.outputs import Unbilled, record_id
from settlement.model.records import UnbilledRecord, UnbilledSpan
from settlement.model.terms import EVERYONE

_MAX_SPANS = 1000
_Span = tuple[int, int, str, str, Any]  # the first hour and the end, member, meter, and cause


class LastUnbilled(Block):
    revision: int = -1
    digest: str = hashlib.sha256(b"[]").hexdigest()


def report_unbilled(survey: Survey, unpriced: list[tuple[int, int]]) -> Iterator[Unbilled]:
    """Issue the record of unbilled spans, if changed. `unpriced` has those that lack a price."""
    context, clock = survey.context, survey.context.clock
    lacking = [(first, end, "", "", "missing_price") for first, end in unpriced]
    spans = sorted(_joined([*_for_everyone(survey), *_not_begun(survey), *lacking]))
    last = load(LastUnbilled, context.store, "unbilled") or LastUnbilled()
    if (digest := hashlib.sha256(ascii(spans).encode()).hexdigest()) == last.digest:
        return
    context.store.put("unbilled", encode(LastUnbilled(revision=last.revision + 1, digest=digest)))
    record = UnbilledRecord(
        id=record_id(context.community, last.revision + 1),
        community=context.community,
        revision=last.revision + 1,
        spans=[
            UnbilledSpan(
                member=member or None,
                meter=meter or None,
                start=utc(clock.hour_start(first)),
                end=utc(clock.hour_start(end)),
                cause=cause,
            )
            for first, end, member, meter, cause in spans[:_MAX_SPANS]
        ],
        more=max(len(spans) - _MAX_SPANS, 0),
    )
    yield Unbilled(community=context.community, record=record)


def gaps(context: IntakeContext) -> Iterator[tuple[int, int]]:
    """Yield the first and end hour of each span within the books that nobody is billed for."""
    for (first, absent), (end, _) in pairwise(context.absences):
        first = max(first, context.progress.origin // context.per_hour)
        if absent == EVERYONE and first < end <= context.first_unbegun_hour:
            spans = spans_of(context.terms_at, first, end)
            yield from ((hours.start, hours.stop) for hours, terms in spans if terms.members)


def _hours(first: int, end: int, context: IntakeContext) -> tuple[int, int]:
    return first // context.per_hour, -(-end // context.per_hour)


def _for_everyone(survey: Survey) -> Iterator[_Span]:
    billed = [_hours(*span, survey.context) for span in survey.billed_ranges]
    for (_, first), (end, _) in pairwise(billed):
        yield first, end, "", "", "silence"
    for span in survey.ranges:
        if not any(b.first < span.end and span.first < b.end for b in survey.billed_ranges):
            yield *_hours(*span, survey.context), "", "", "apart"


def _not_begun(survey: Survey) -> Iterator[_Span]:
    if not (ranges := survey.billed_ranges):
        return
    context = survey.context
    begins = (survey.first.min(axis=0) // context.per_hour).tolist()
    whole = _hours(ranges[0].first, ranges[-1].end, context)
    for hours, terms in spans_of(context.terms_at, *whole):
        for meter, place in terms.meters:
            if (end := min(begins[context.column[meter.id]], hours.stop)) > hours.start:
                yield hours.start, end, terms.ids[place], meter.id, "not_begun"


def _joined(spans: list[_Span]) -> Iterator[_Span]:
    spans = sorted(spans, key=lambda span: (span[2:], span[0]))
    for (member, meter, cause), group in groupby(spans, lambda span: span[2:]):
        (first, end), *later = (span[:2] for span in group)
        for begins, ends in later:
            if begins > end:
                yield first, end, member, meter, cause
                first = begins
            end = max(end, ends)
        yield first, end, member, meter, cause
