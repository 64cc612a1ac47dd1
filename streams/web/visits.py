"""One request's viewer and ledger. Every route gets its data through here."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from settlement.model.base import MAX_ID_LENGTH, composed
from streams.documents.explanation import Hour
from streams.documents.hours import find_hour
from streams.errors import InputError
from streams.ledger.communities import CommunityInfo, NotFoundError, find_community, member_names
from streams.ledger.database import Database
from streams.ledger.places import open_to_read
from streams.web.access import OPERATOR, Viewer, viewer_with

COOKIE = "wattpool"
_BEARER = HTTPBearer(auto_error=False, description="The operator's token, or a member's.")


@dataclass(frozen=True)
class Visit:
    """What is asked for, narrowed to what the viewer may see."""

    ledger: str
    private: bool  # the viewer is a member
    community: str | None
    member: str | None

    @contextmanager
    def reading(self) -> Iterator[tuple[Database, CommunityInfo]]:
        with open_to_read(self.ledger) as database:
            community = find_community(database, self.community)
            if self.member is not None and self.member not in member_names(database, community.id):
                raise NotFoundError(f"no member {self.member!r} has been billed")
            yield database, community

    def one_member(self) -> str:
        if self.member is None:
            raise InputError("name a member")
        return self.member

    def hour(self, when: str) -> Hour:
        with open_to_read(self.ledger) as database:  # also of one who has never been billed
            community = find_community(database, self.community)
            return find_hour(database, community, self.one_member(), when, private=self.private)


def _viewer(
    request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
) -> Viewer:
    secret = request.app.state.token
    token = bearer.credentials if bearer else request.cookies.get(COOKIE, "")
    viewer = OPERATOR if secret is None else viewer_with(token, secret, request.app.state.ledger)
    if viewer is None:
        cause = "Open the link that you were given, or enter your token."
        raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})
    return viewer


def _visit(
    request: Request,
    viewer: Annotated[Viewer, Depends(_viewer)],
    community: Annotated[str | None, Query(description="Needed if there are several.")] = None,
    member: Annotated[str | None, Query(description="Only this member's part.")] = None,
) -> Visit:
    community, member = _id("community", community), _id("member", member)
    if viewer == OPERATOR:
        return Visit(request.app.state.ledger, False, community, member)
    if community not in (None, viewer.community) or member not in (None, viewer.member):
        raise HTTPException(403, "This link shows one member's data, and no other's.")
    return Visit(request.app.state.ledger, True, viewer.community, viewer.member)


def _id(parameter: str, text: str | None) -> str | None:
    if text is not None and not (text.isprintable() and 0 < len(composed(text)) <= MAX_ID_LENGTH):
        raise InputError(f"{parameter}: an id has 1 to {MAX_ID_LENGTH} printable characters")
    return text and composed(text)


CurrentVisit = Annotated[Visit, Depends(_visit)]
