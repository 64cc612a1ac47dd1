"""A treasurer's files: the terms and the register, with the ledger that they go with."""

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from streams.errors import InputError, LedgerError
from streams.inputs.config_file import read_config
from streams.inputs.register_sheet import RegisterSheet, name_in
from streams.ledger.communities import CommunityInfo, communities
from streams.ledger.database import FILE_NAME, follows_topics, has_ledger
from streams.ledger.places import open_to_read
from streams.services.location import Location
from streams.services.parties import Parties
from streams.system.files import make_folder, unreadable

TERMS_FILE = "community.toml"
REGISTER_FILES = ("register.csv", "register.xlsx")


@dataclass(frozen=True)
class Workspace:
    location: Location
    folder: Path  # of the terms and the register
    is_sink: bool = False

    @classmethod
    def at(cls, location: Location) -> "Workspace":
        """Find a folder's files, or make the folder. A sink's are found by `of_community`.

        The ledger is in the folder or in its `out`, and the files are beside it or one level up.
        """
        if "://" in location.address:
            return cls(location, Path(), is_sink=True)
        make_folder(folder := Path(location.address).absolute())
        if not (folder / FILE_NAME).exists() and (folder / "out" / FILE_NAME).exists():
            location = replace(location, ledger=str(folder / "out"))
        else:
            location = replace(location, ledger=str(folder))
        with suppress(InputError):  # a damaged ledger can still be restored here
            with location.reading() as (database, community):
                is_above = not (folder / TERMS_FILE).exists() and not follows_topics(database)
            if is_above and read_config(folder.parent / TERMS_FILE, []).id == community.id:
                return cls(location, folder.parent)
        with suppress(LedgerError), open_to_read(location.address) as database:
            return cls(location, folder, follows_topics(database))
        return cls(location, folder)

    def of_community(self, community: str | None) -> "Workspace":
        """Narrow it to one community. In a sink's ledger each has a folder of its own."""
        location = replace(self.location, community=community)
        if not (self.is_sink or community):
            return self
        with location.reading() as (database, found):
            own = location.folder_for("communities", database, found.id).absolute()
            location = replace(location.following(database), community=found.id)
        return Workspace(location, own if self.is_sink else self.folder, self.is_sink)

    @property
    def terms(self) -> Path:
        return self.folder / TERMS_FILE

    @property
    def register(self) -> Path:
        paths = [self.folder / name for name in REGISTER_FILES]
        return next((path for path in paths if path.exists()), paths[0])

    @property
    def parties(self) -> Parties:
        return Parties(self.register, self.terms)

    def communities(self) -> list[CommunityInfo]:
        """The ledger's communities, or the one that it is narrowed to. A new folder has none."""
        if not (self.is_sink or has_ledger(Path(self.location.address))):
            return []
        with open_to_read(self.location.address, may_be_empty=True) as database:
            return communities(database, self.location.community)

    def community(self) -> CommunityInfo | None:
        """The community, or None before its first import."""
        return next(iter(self.communities()), None)

    def names(self) -> dict[str, str]:
        """The members' names in the register, also while other details are missing."""
        with suppress(InputError, OSError):
            rows = RegisterSheet(self.register.name, self.register.read_bytes()).rows
            return {member: name for member, row in rows.items() if (name := name_in(row))}
        return {}

    def version(self) -> str:
        """A digest of the day, the ledger's state and the files, by which a preview is outdated."""
        counts: list[int] = []
        with suppress(LedgerError):
            counts = [community.changes for community in self.communities()]
        parts = (
            date.fromtimestamp(time.time()),
            counts,
            *map(digest_of, (self.terms, self.register)),
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def digest_of(path: Path) -> str:
    """Return a file's digest, or nothing if there is no such file."""
    with unreadable(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()[:24] if path.exists() else ""
