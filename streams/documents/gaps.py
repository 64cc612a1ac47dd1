"""The hours that are estimated or not billed, and how a page names them."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from pydantic import AwareDatetime, BaseModel, Field

from settlement.model.clock import HOUR_S, Clock, utc
from settlement.model.records import UnbilledSpan
from streams.documents.language import N_, _, gettext
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.queries import estimated_spans, latest_unbilled

MOST_SPANS_IN_A_ROW = 10
ALL_TIME = (0, 2**62)
_ESTIMATED = N_("readings are missing, or were marked as estimates")
_CAUSES = {
    "silence": N_("no meter reported for more than a day"),
    "not_begun": N_("meter %(meter)s had not begun to report"),
    "apart": N_("a few readings lie far from all others, and wait for more"),
    "missing_price": N_("a price is missing"),
}


class EstimatedSpan(BaseModel):
    """Consecutive hours whose latest bills are estimated."""

    member: str
    start: AwareDatetime = Field(description="The first hour's start, in UTC.")
    end: AwareDatetime = Field(description="The last hour's end.")


@dataclass(frozen=True)
class GapRow:
    """A table row of estimated or unbilled spans with one cause, for one member or for all."""

    member: str | None
    kind: str
    cause: str
    hours: int
    spans: list[str]
    more: int  # shorter spans that are not named


class Gaps(BaseModel):
    estimated: list[EstimatedSpan]
    unbilled: list[UnbilledSpan]
    more_unbilled: int = Field(description="Further spans, of any time, that are not on record.")

    @classmethod
    def of(
        cls,
        database: Database,
        community: CommunityInfo,
        member: str | None,
        when: tuple[int, int],
        unbilled_in: tuple[int, int] | None = None,
    ) -> Self:
        """Find the gaps within `when`: all, or a member's own and those that concern everyone."""
        record = latest_unbilled(database, community.id)
        estimated = [
            EstimatedSpan(member=whose, start=utc(start_s), end=utc(end_s))
            for whose, start_s, end_s in estimated_spans(database, community.id, *when, member)
        ]
        unbilled, (first_s, last_s) = [], unbilled_in or when
        for span in record.spans if record else []:
            start_s, end_s = _seconds(span)
            start_s, end_s = max(start_s, first_s), min(end_s, last_s)
            if start_s < end_s and (member is None or span.member in (None, member)):
                unbilled.append(span.model_copy(update={"start": utc(start_s), "end": utc(end_s)}))
        return cls(
            estimated=estimated, unbilled=unbilled, more_unbilled=record.more if record else 0
        )

    def rows(self, clock: Clock) -> dict[str | None, list[GapRow]]:
        """Group the gaps into table rows by member, with those that concern everyone first."""
        groups = defaultdict(list)
        for span in self.unbilled:
            groups[span.member or "", N_("Not billed"), cause_of(span)].append(_seconds(span))
        for own in self.estimated:
            groups[own.member, N_("Estimated"), gettext(_ESTIMATED)].append(_seconds(own))
        rows = defaultdict(list)
        for (member, kind, cause), spans in sorted(groups.items()):
            longest = sorted(spans, key=lambda s: (s[0] - s[1], s))[:MOST_SPANS_IN_A_ROW]
            hours = sum(end_s - start_s for start_s, end_s in spans) // HOUR_S
            named = [in_local_time(*span, clock) for span in sorted(longest)]
            row = GapRow(member or None, kind, cause, hours, named, len(spans) - len(named))
            rows[row.member].append(row)
        return dict(rows)


def month_s(clock: Clock, period: str) -> tuple[int, int]:
    hours = clock.month_hours(period)
    return clock.hour_start(hours.start), clock.hour_start(hours.stop)


def why_unbilled(
    database: Database, community: CommunityInfo, member: str, start_s: int
) -> str | None:
    """Describe the unbilled spans that contain a member's hour, with their causes, or None."""
    record = latest_unbilled(database, community.id)
    found = [
        _(
            "from %(span)s, %(cause)s",
            span=in_local_time(*_seconds(span), community.clock),
            cause=cause_of(span),
        )
        for span in (record.spans if record else [])
        if span.member in (None, member) and span.start <= utc(start_s) < span.end
    ]
    return "; ".join(found) or None


def cause_of(span: UnbilledSpan) -> str:
    return _(_CAUSES[span.cause], meter=span.meter)


def in_local_time(start_s: int, end_s: int, clock: Clock) -> str:
    return _("%(start)s to %(end)s", start=_local(start_s, clock), end=_local(end_s, clock))


def hour_label(start_s: int, clock: Clock) -> str:
    return _local(start_s, clock).partition(" ")[2]


def _local(moment_s: int, clock: Clock) -> str:
    """Format a local time, with its UTC offset only in the hour that the clocks repeat."""
    moment = clock.local(moment_s)
    repeated = moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset()
    return moment.isoformat(" ", "minutes") if repeated else f"{moment:%Y-%m-%d %H:%M}"


def _seconds(span: UnbilledSpan | EstimatedSpan) -> tuple[int, int]:
    return int(span.start.timestamp()), int(span.end.timestamp())
