"""The read-only JSON API. Ids are parameters, since they may hold any character."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, Query

from settlement.model.records import BillingRecord, InvoiceRecord, StatementRecord
from streams.services.location import Location
from streams.services.reports import (
    CommunityAccount,
    CommunityInfo,
    Explanation,
    HourSums,
    Quality,
    Sums,
)
from streams.services.status import CommunityStatus, community_statuses
from streams.web.visits import VisibleReports

router = APIRouter(prefix="/api")
Period = Annotated[str, Query(description="A month of the community's clock: `2026-03`.")]
Day = Annotated[str, Query(description="A day of the community's clock: `2026-03-01`.")]
Moment = Annotated[str, Query(description="A time in the hour; local, unless it has an offset.")]


@router.get("/communities", summary="The communities that the token may see")
def list_communities(reports: VisibleReports) -> list[CommunityInfo]:
    return reports.communities()


@router.get("/status", summary="How far each community is billed, and what it waits for")
def status(reports: VisibleReports) -> list[CommunityStatus]:
    """It names meters and terms of others, so with a member it is empty."""
    return [] if reports.member else community_statuses(Location(reports.ledger, reports.community))


@router.get("/statements", summary="The latest statement of each member and month")
def statements(reports: VisibleReports, period: str | None = None) -> list[StatementRecord]:
    return reports.statements(period)


@router.get("/account", summary="The community's own account, by month")
def account(reports: VisibleReports) -> list[CommunityAccount]:
    """No part of it is one member's, so with a member it is empty."""
    return reports.account()


@router.get(
    "/invoices", summary="Invoices and credit notes; `/document?number=` has each one's PDF"
)
def invoices(reports: VisibleReports) -> list[InvoiceRecord]:
    return reports.invoices()


@router.get("/balances", summary="What is open, in micros by member; positive where it owes")
def balances(reports: VisibleReports) -> dict[str, int]:
    return reports.balances()


@router.get("/members", summary="A month's bills, added up by member")
def members(reports: VisibleReports, period: Period) -> dict[str, Sums]:
    return reports.by_member(period)


@router.get("/days", summary="A month's bills, added up by day")
def days(reports: VisibleReports, period: Period) -> dict[date, Sums]:
    return reports.by_day(period)


@router.get("/hours", summary="A day's bills, added up by the hour's start in UTC")
def hours(reports: VisibleReports, day: Day) -> dict[str, HourSums]:
    return reports.by_hour(day)


@router.get("/bills", summary="A day's billing records", response_model=list[BillingRecord])
def bills(reports: VisibleReports, day: Day) -> list[dict[str, Any]]:
    """Every revision. Each says which coalition its member was in."""
    return reports.bills(day)


@router.get("/explanation", summary="One member's hour in words")
def explanation(reports: VisibleReports, hour: Moment) -> Explanation:
    return reports.explanation(hour)


@router.get("/quality", summary="Estimated and unbilled spans, and restatements")
def quality(reports: VisibleReports, period: str | None = None) -> Quality:
    return reports.quality(period)
