"""Who may see what. Any other token is its holder's id, signed with the operator's token."""

import base64
import hmac
import os
import re
from dataclasses import dataclass
from pathlib import Path

import orjson

from settlement.model.base import composed
from streams.errors import InputError, NotFoundError
from streams.ledger.communities import member_names
from streams.ledger.places import open_to_read
from streams.ledger.postings import link_generations
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.system.secrets import read_secret

TOKEN_VARIABLE = "WATTPOOL_TOKEN"
MIN_TOKEN_CHARACTERS = 16


@dataclass(frozen=True)
class Viewer:
    """The operator; with a community, its treasurer; or with a member too, that member."""

    community: str | None = None
    member: str | None = None
    generation: int = 0  # how often its link has been revoked


OPERATOR = Viewer()


def operators_token(file: Path | None) -> str | None:
    try:
        token = read_secret(file) if file else os.environ.get(TOKEN_VARIABLE)
    except ValueError as error:
        raise InputError(str(error), field="token_file") from None
    return None if token is None else checked_token(token, str(file or TOKEN_VARIABLE))


def checked_token(token: str, place: str = "token") -> str:
    if not re.fullmatch(f"[!-~]{{{MIN_TOKEN_CHARACTERS},}}", token):
        raise InputError(
            f"{place}: a token has {MIN_TOKEN_CHARACTERS} or more ASCII characters and no spaces; "
            "`openssl rand -hex 16` makes one"
        )
    return token


def members_token(secret: str, community: str, member: str | None, generation: int = 0) -> str:
    """Return a member's token, or without a member that of the community's treasurer."""
    claim = _in_address(orjson.dumps([community, member, *[generation] * bool(generation)]))
    return f"{claim}.{_signature(secret, claim)}"


def viewer_with(token: str, secret: str, ledger: str) -> Viewer | None:
    if _same(token, secret):
        return OPERATOR
    claim, _, signature = token.partition(".")
    if not _same(signature, _signature(secret, claim)):
        return None
    viewer = Viewer(*orjson.loads(base64.urlsafe_b64decode(f"{claim}==")))
    with open_to_read(ledger, may_be_empty=True) as database:
        current = link_generations(database, viewer.community or "")
    return viewer if viewer.generation == current.get(viewer.member or "", 0) else None


def _signature(secret: str, claim: str) -> str:
    return _in_address(hmac.digest(secret.encode(), claim.encode(errors="replace"), "sha256")[:18])


def _in_address(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def _same(given: str, right: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), right.encode())


def members_links(location: Location, secret: str, url: str, revoke: str | None) -> dict[str, str]:
    """Each member's private link to the dashboard; with `revoke`, only that member's new one."""
    with location.reading() as (database, community):
        members = list(member_names(database, community.id))
    if revoke is not None:
        if composed(revoke) not in members:
            raise NotFoundError(f"no member {revoke!r} has been billed", field="revoke")
        members = [composed(revoke)]
        _revoke(location, members[0])
    with location.reading() as (database, _):
        revoked = link_generations(database, community.id)
    return {m: members_link(url, secret, community.id, m, revoked.get(m, 0)) for m in members}


def treasurers_link(location: Location, secret: str, url: str, *, renew: bool = False) -> str:
    """The link that shows all of one community. With `renew`, the earlier one ends."""
    if renew:
        _revoke(location, None)
    with location.reading() as (database, community):
        generation = link_generations(database, community.id).get("", 0)
    return members_link(url, secret, community.id, None, generation)


def _revoke(location: Location, member: str | None) -> None:
    books = Bookkeeping.at(location)
    books.add(kind="link_revoked", date=books.today, member=member)
    books.commit()


def members_link(url: str, secret: str, community: str, member: str | None, generation: int) -> str:
    return f"{url.rstrip('/')}/?token={members_token(secret, community, member, generation)}"
