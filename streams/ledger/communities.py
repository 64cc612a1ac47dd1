"""The communities of a ledger, and their members."""

from functools import cached_property

from pydantic import BaseModel, Field

from settlement.model.base import composed
from settlement.model.clock import Clock
from streams.errors import InputError, NotFoundError
from streams.ledger.database import Database
from streams.ledger.queries import matching


class CommunityInfo(BaseModel):
    """A community in a ledger."""

    id: str
    timezone: str
    currency: str
    first_s: int | None = Field(description="The first billed hour's start, in seconds since 1970.")
    last_s: int | None = Field(description="The last billed hour's start.")
    changes: int = Field(description="Grows whenever the ledger gets records of this community.")

    @cached_property
    def clock(self) -> Clock:
        """The community's clock, with 60-minute intervals since a ledger stores only hours."""
        return Clock(self.timezone, 60)


def communities(database: Database, only: str | None = None) -> list[CommunityInfo]:
    where, parameters = matching(community=only)
    query = (
        "SELECT community, timezone, currency, first_s, last_s, changes FROM communities "
        f"WHERE timezone IS NOT NULL AND {where} ORDER BY community"
    )
    rows = database.execute(query, parameters)
    return [
        CommunityInfo(**dict(zip(CommunityInfo.model_fields, row, strict=True))) for row in rows
    ]


def find_community(database: Database, name: str | None) -> CommunityInfo:
    """Return the named community, or the ledger's only community if `name` is None."""
    found = communities(database, name and composed(name))
    if not found:
        raise NotFoundError(f"the ledger has no community {'yet' if name is None else repr(name)}")
    if len(found) > 1:
        cause = f"the ledger has several communities; name one, such as {found[0].id!r}"
        raise InputError(cause).about("ambiguous", "community")
    return found[0]


def member_names(database: Database, community: str) -> dict[str, str]:
    """Map the id of every member with a bill, reversal or statement to its name, or to ""."""
    query = (
        "SELECT member, coalesce(name, '') FROM members LEFT JOIN names USING (community, member) "
        "WHERE community = ?"
    )
    stated = "SELECT DISTINCT member, '' FROM statements WHERE community = ?"  # asset owners too
    rows = (row for text in (stated, query) for row in database.execute(text, (community,)))
    return dict(sorted(dict(rows).items()))


def rejection_counts(database: Database, community: str) -> dict[str, int]:
    query = "SELECT code, count(*) FROM rejected WHERE community = ? GROUP BY code ORDER BY code"
    return dict(database.execute(query, (community,)))
