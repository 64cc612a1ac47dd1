"""The dashboard's pages. Links are relative, so it also works under a proxy's path."""

from typing import Annotated, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from settlement.model.invoicing import NUMBER
from streams.documents.language import _
from streams.documents.page import render
from streams.web.visits import VisibleReports

router = APIRouter(default_response_class=HTMLResponse, include_in_schema=False)


@router.get("/overview")
@router.get("/member")
def overview(
    reports: VisibleReports,
    period: str | None = None,
    day: str | None = None,
    part: Literal["", "members", "days", "account", "battery", "quality"] = "",
) -> str:
    if len(names := [community.id for community in reports.communities()]) > 1:
        page = {"title": _("Communities"), "message": _("Choose one."), "communities": names}
        return render("message.html", "", _link, **page)
    return reports.overview_page(period, day, _link, part)


@router.get("/hour")
def explanation(reports: VisibleReports, hour: str) -> str:
    return reports.hour_page(hour, _link)


@router.get("/statement")
def statement(reports: VisibleReports, period: str) -> str:
    """A member's statement; or without a member, everyone's, to be printed in one go."""
    return reports.statements_page(period, _link)


@router.get("/document")
def document(reports: VisibleReports, number: Annotated[str, Query(pattern=NUMBER)]) -> Response:
    name = {"Content-Disposition": f'attachment; filename="{number}.pdf"'}
    return Response(reports.pdf(number), headers=name, media_type="application/pdf")


def _link(page: str, at: str = "", **parameters: str | None) -> str:
    query = urlencode({name: value for name, value in parameters.items() if value})
    return f"./{page}?{query}{at and f'#{at}'}"
