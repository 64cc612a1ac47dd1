"""Where a community's books are, and how its events get there."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from streams.errors import InputError
from streams.ledger.database import Database, follows_topics
from streams.ledger.places import open_to_read

if TYPE_CHECKING:
    from streams.ledger.communities import CommunityInfo


@dataclass(frozen=True)
class Location:
    """A ledger, a Kafka cluster, or a sink's ledger with the cluster that it follows."""

    ledger: str | None  # a folder, or a postgresql:// address
    community: str | None = None  # needed where the ledger has several
    bootstrap: str = "localhost:9092"
    prefix: str = "wattpool"

    @property
    def address(self) -> str:
        if self.ledger is None:
            raise InputError("name a ledger's folder or address")
        return self.ledger

    @contextmanager
    def reading(self) -> Iterator[tuple[Database, "CommunityInfo"]]:
        """One consistent view of the ledger, and the community in it."""
        from streams.ledger.communities import find_community  # it loads NumPy; help must not

        with open_to_read(self.address) as database:
            yield database, find_community(database, self.community)

    def following(self, database: Database) -> "Location":
        """Take the brokers and the prefix that a sink's ledger follows, unless others are named."""
        from streams.ledger import followed

        prefix, bootstrap = self.prefix, self.bootstrap
        if prefix == Location.prefix:
            prefix = followed.followed_prefix(database) or prefix
        if bootstrap == Location.bootstrap:
            bootstrap = followed.notes(database).get(followed.BROKERS, bootstrap)
        return replace(self, prefix=prefix, bootstrap=bootstrap)

    def folder_for(self, name: str, database: Database, community: str) -> Path:
        """The usual folder for a community's `invoices` or `payments`."""
        folder = Path(name) if "://" in self.address else Path(self.address, name)
        own = quote(community, safe="").replace(".", "%2E")
        return folder / own if follows_topics(database) else folder


def refuse_another_community(configured: str, expected: str | None) -> None:
    if expected not in (None, configured):
        cause = f"it is about {configured!r}, and not {expected!r}"
        raise InputError(cause, field="config", code="bad_configuration")
