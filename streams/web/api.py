"""The read-only JSON API. Ids are parameters, since they may hold any character."""

from datetime import date
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel

from settlement.model.clock import HOUR_S, utc_text
from settlement.model.records import (
    BillingRecord,
    InvoiceRecord,
    RestatementRecord,
    StatementRecord,
)
from streams.documents.calendar import checked_day, checked_period
from streams.documents.explanation import headline, in_lines, sections
from streams.documents.gaps import ALL_TIME, Gaps, month_s
from streams.documents.revisions import for_a_member
from streams.ledger.communities import CommunityInfo, communities
from streams.ledger.invoices import invoice_records
from streams.ledger.places import open_to_read
from streams.ledger.queries import Record, billing_records, latest_statements, restatement_records
from streams.ledger.reports import sums
from streams.ledger.reports.account import CommunityAccount, accounts_of
from streams.ledger.reports.sums import HourSums, Span, Sums
from streams.web.visits import CurrentVisit, Visit

router = APIRouter(prefix="/api")
Period = Annotated[str, Query(description="A month of the community's clock: `2026-03`.")]
Day = Annotated[str, Query(description="A day of the community's clock: `2026-03-01`.")]
Moment = Annotated[str, Query(description="A time in the hour; local, unless it has an offset.")]


class Explanation(BaseModel):
    bill: BillingRecord
    headline: str
    sections: dict[str, list[str]]


class Quality(Gaps):
    restatements: list[RestatementRecord]


@router.get("/communities", summary="The communities that the token may see")
def list_communities(visit: CurrentVisit) -> list[CommunityInfo]:
    with open_to_read(visit.ledger) as database:
        return communities(database, visit.community)


@router.get("/statements", summary="The latest statement of each member and month")
def statements(visit: CurrentVisit, period: str | None = None) -> list[StatementRecord]:
    with visit.reading() as (database, community):
        month = None if period is None else checked_period(period)
        return latest_statements(database, community.id, visit.member, month)


@router.get("/account", summary="The community's own account, by month")
def account(visit: CurrentVisit) -> list[CommunityAccount]:
    """No part of it is one member's, so with a member it is empty."""
    with visit.reading() as (database, community):
        return [] if visit.member else accounts_of(latest_statements(database, community.id))


@router.get(
    "/invoices", summary="Invoices and credit notes; `/document?number=` has each one's PDF"
)
def invoices(visit: CurrentVisit) -> list[InvoiceRecord]:
    with visit.reading() as (database, community):
        return invoice_records(database, community.id, visit.member)


@router.get("/members", summary="A month's bills, added up by member")
def members(visit: CurrentVisit, period: Period) -> dict[str, Sums]:
    with visit.reading() as (database, community):
        return sums.by_member(database, _month(visit, community, period))


@router.get("/days", summary="A month's bills, added up by day")
def days(visit: CurrentVisit, period: Period) -> dict[date, Sums]:
    with visit.reading() as (database, community):
        return sums.by_day(community, sums.by_hour(database, _month(visit, community, period)))


@router.get("/hours", summary="A day's bills, added up by the hour's start in UTC")
def hours(visit: CurrentVisit, day: Day) -> dict[str, HourSums]:
    with visit.reading() as (database, community):
        billed = sums.by_hour(database, _day(visit, community, day))
    return {utc_text(start_s): figures for start_s, figures in billed.items()}


@router.get("/bills", summary="A day's billing records", response_model=list[BillingRecord])
def bills(visit: CurrentVisit, day: Day) -> list[Record]:
    """Every revision. Each says which coalition its member was in."""
    with visit.reading() as (database, community):
        first, *_, last = _day(visit, community, day).starts_s
        return list(billing_records(database, first, last + HOUR_S, community.id, visit.member))


@router.get("/explanation", summary="One member's hour in words")
def explanation(visit: CurrentVisit, hour: Moment) -> Explanation:
    found = visit.hour(hour)
    told = {title: in_lines(parts) for title, parts in sections(found).items()}
    return Explanation(bill=found.bill, headline=headline(found), sections=told)


@router.get("/quality", summary="Estimated and unbilled spans, and restatements")
def quality(visit: CurrentVisit, period: str | None = None) -> Quality:
    with visit.reading() as (database, community):
        when = ALL_TIME if period is None else month_s(community.clock, checked_period(period))
        gaps = Gaps.of(database, community, visit.member, when)
        records = restatement_records(database, community.id, visit.member, period)
    shown = list(map(for_a_member, records)) if visit.private else records
    return Quality(**dict(gaps), restatements=shown)


def _month(visit: Visit, community: CommunityInfo, period: str) -> Span:
    return Span(community, community.clock.month_hours(checked_period(period)), visit.member)


def _day(visit: Visit, community: CommunityInfo, day: str) -> Span:
    return Span(community, community.clock.day_hours(checked_day(day)), visit.member)
