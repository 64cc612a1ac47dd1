"""Narrow each request to what its viewer may see. Every route gets its data through here."""

from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from settlement.model.base import MAX_ID_LENGTH, composed
from streams.documents.language import _
from streams.errors import InputError
from streams.services.access import Viewer
from streams.services.reports import Reports

_BEARER = HTTPBearer(
    auto_error=False, description="The operator's token, a treasurer's or a member's."
)


def _viewer(
    request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
) -> Viewer:
    """Return whom the middleware has admitted. `bearer` only describes the API."""
    viewer: Viewer | None = request.state.viewer
    if viewer is None:
        cause = _("Open the link that you were given, or enter your token.")
        raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})
    return viewer


SignedIn = Annotated[Viewer, Depends(_viewer)]


def visible_community(viewer: Viewer, asked: str | None) -> str | None:
    community = _id("community", asked)
    if viewer.community and community not in (None, viewer.community):
        raise HTTPException(403, _("This link shows nothing of another community."))
    return viewer.community or community


def _reports(
    request: Request,
    viewer: SignedIn,
    community: Annotated[str | None, Query(description="Needed if there are several.")] = None,
    member: Annotated[str | None, Query(description="Only this member's part.")] = None,
) -> Reports:
    community, member = visible_community(viewer, community), _id("member", member)
    if viewer.member and member not in (None, viewer.member):
        raise HTTPException(403, _("This link shows one member's data, and no other's."))
    whose = community, viewer.member or member
    state = request.app.state
    return Reports(
        state.ledger, *whose, private=bool(viewer.member), waits=True, registered=state.names
    )


def _id(parameter: str, text: str | None) -> str | None:
    if text is not None and not (text.isprintable() and 0 < len(composed(text)) <= MAX_ID_LENGTH):
        raise InputError(f"{parameter}: an id has 1 to {MAX_ID_LENGTH} printable characters")
    return text and composed(text)


VisibleReports = Annotated[Reports, Depends(_reports)]
