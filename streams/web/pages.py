"""The dashboard's pages. Links are relative, so it also works under a proxy's path."""

from functools import partial
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from settlement.model.invoicing import NUMBER
from streams.documents.calendar import Shown, checked_period
from streams.documents.explanation import headline, sections
from streams.documents.page import render, statements_html
from streams.documents.views import View, restated_months
from streams.ledger.communities import CommunityInfo, NotFoundError, communities
from streams.ledger.invoices import stored_pdf
from streams.ledger.places import open_to_read
from streams.ledger.queries import latest_statements
from streams.web.visits import CurrentVisit

router = APIRouter(default_response_class=HTMLResponse, include_in_schema=False)


@router.get("/")
@router.get("/member")
def overview(visit: CurrentVisit, period: str | None = None, day: str | None = None) -> str:
    with open_to_read(visit.ledger) as database:
        listed = communities(database, visit.community)
    if len(listed) > 1:
        names = [community.id for community in listed]
        page = {"title": "Communities", "message": "Choose one.", "communities": names}
        return render("message.html", "", _link, **page)
    with visit.reading() as (database, community):
        link = partial(_link, community=community.id)
        restated = restated_months(database, community.id, visit.member)
        shown = Shown.of(community, period, day, restated)
        view = View(database, community, shown, link, visit.member, visit.private)
        return render(
            "member.html" if visit.member else "community.html",
            community.currency,
            link,
            view=view,
            private=visit.private,
            changes=_changes(community),
        )


@router.get("/hour")
def explanation(visit: CurrentVisit, hour: str) -> str:
    found = visit.hour(hour)
    return render(
        "hour.html",
        found.currency,
        partial(_link, community=found.bill.community),
        member=visit.member,
        day=found.bill.window_start.astimezone(found.clock.zone).date().isoformat(),
        headline=headline(found),
        sections=sections(found),
    )


@router.get("/statement")
def statement(visit: CurrentVisit, period: str) -> str:
    """Without a member, everyone's, to be printed in one go."""
    with visit.reading() as (database, community):
        found = latest_statements(database, community.id, visit.member, checked_period(period))
        if not found:
            raise NotFoundError(f"there is no statement for {period}")
        return statements_html(database, community, found, partial(_link, community=community.id))


@router.get("/document")
def document(visit: CurrentVisit, number: Annotated[str, Query(pattern=NUMBER)]) -> Response:
    with visit.reading() as (database, community):
        pdf = stored_pdf(database, community.id, number, visit.member)
    if pdf is None:
        raise NotFoundError(f"there is no document {number}")
    name = {"Content-Disposition": f'attachment; filename="{number}.pdf"'}
    return Response(pdf, headers=name, media_type="application/pdf")


def _link(page: str, at: str = "", **parameters: str | None) -> str:
    query = urlencode({name: value for name, value in parameters.items() if value is not None})
    return f"./{page}?{query}{at and f'#{at}'}"


def _changes(community: CommunityInfo) -> int:
    """As live.js counts them: a community's appearing is a change too."""
    return community.changes + 1
