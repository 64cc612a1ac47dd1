"""A community's accounts as a use case reads them, with the postings that it means to add."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import cached_property
from pathlib import Path

from pydantic import BaseModel, ValidationError

from settlement.billing.members.posting import NotPostedError, PostingRules
from settlement.model.faults import validated
from settlement.model.inputs import Post
from settlement.model.invoicing import NUMBER
from settlement.model.postings import MAX_POSTINGS, SENT, Posting, PostingOrder
from settlement.model.records import PostingRecord
from streams.errors import InputError, LedgerError
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import FORMAT_VERSION, Database, follows_topics, refuse_newer
from streams.ledger.postings import faults_of_format_2, file_name, open_items, postings_of_format_2
from streams.services.backends import Backend, backend_at
from streams.services.location import Location
from streams.system.files import replace_file

_COUNTS_FILE = "issued.json"
_ADVICE = "If the ledger is an older backup, restore the latest, or go on with `wattpool recover`"


class IssuedCounts(BaseModel):
    """How far a folder's ledger has got. It is kept beside it, so an older backup is noticed."""

    format: int = FORMAT_VERSION
    documents: int = 0
    postings: int = 0
    runs: int = 0
    last_number: str = ""


class Bookkeeping:
    def __init__(self, location: Location, database: Database, community: CommunityInfo) -> None:
        self.community, self.today = community, community.clock.local(int(time.time())).date()
        self.location = replace(location, community=community.id)
        self.items, self.documents = open_items(database, community.id)
        self.folders = {
            name: location.folder_for(name, database, community.id)
            for name in ("invoices", "payments", "accounts", "year-end", "mail")
        }
        self._counts_path = (
            None if follows_topics(database) else Path(location.address, _COUNTS_FILE)
        )
        # The first order migrates a ledger of format 2.
        self._pending = postings_of_format_2(database, community.id)
        self._migrating = len(self._pending)
        for fault in faults_of_format_2(database, community.id):
            raise LedgerError(f"{fault}; restore the ledger from a backup")
        self._rules = PostingRules(self.items, community.id, community.currency, self.today, bool)

    @classmethod
    def at(cls, location: Location) -> "Bookkeeping":
        """Read the accounts. A sink's orders go where the sink reads, unless a place is named."""
        with location.reading() as (database, community):
            return cls(location.following(database), database, community)

    def add(self, **fields: object) -> PostingRecord:
        """Check a posting and apply it to `items`. It counts only after `commit`."""
        return self.add_all([validated(Posting, **fields)])[0]

    def add_all(self, postings: list[Posting]) -> list[PostingRecord]:
        try:
            records = self._rules.post(postings)
        except NotPostedError as error:
            raise InputError(f"nothing was posted: {error}", code="not_posted") from None
        self._pending += postings
        return records

    def commit(self, *, whole: bool = True) -> list[PostingRecord]:
        """Post what was added, and return the records. Unless `whole`, it may be in parts."""
        pending, counts, records = self._pending, self.items.counts, list[PostingRecord]()
        if self._migrating > MAX_POSTINGS:
            raise InputError(
                f"only {MAX_POSTINGS:,} documents and payments of format 2 can be migrated"
            )
        orders = [pending[: self._migrating]]
        size = MAX_POSTINGS if whole else MAX_POSTINGS // 2
        orders += (
            pending[first : first + size] for first in range(self._migrating, len(pending), size)
        )
        posted = counts.postings - len(pending)
        for postings in filter(None, orders):
            order = PostingOrder(postings=postings, after=(counts.documents, posted + len(records)))
            event = Post(
                community=self.community.id, order=order, source="post", received_s=int(time.time())
            )
            records += self._backend.post(event)
        if records and not self._is_behind():
            self.note_counts()
        migrated, self._pending, self._migrating = self._migrating, [], 0
        return records[migrated:]

    def issued_counts(self) -> IssuedCounts:
        with suppress(OSError, ValidationError):
            if self._counts_path:
                counts = IssuedCounts.model_validate_json(self._counts_path.read_bytes())
                refuse_newer(counts.format, self._counts_path)
                return counts
        return IssuedCounts()

    def note_counts(self) -> None:
        if self._counts_path:
            last = self.documents[-1].number if self.documents else ""
            own = self.items.counts.model_dump(include={"documents", "postings", "runs"})
            replace_file(self._counts_path, IssuedCounts(**own, last_number=last).model_dump_json())

    def unknown_files(self) -> Iterator[Path]:
        """Yield the PDFs and payment files in the folders that the ledger has not issued."""
        known = {file_name(status.record) for status in self.items.standing("rendered", *SENT)}
        for name, pattern in (
            ("invoices", rf"{NUMBER[:-1]}\.pdf"),
            ("payments", r"\d{4,}-(debit|transfer)s\.xml"),
        ):
            paths = sorted(self.folders[name].glob("*"))
            yield from (p for p in paths if re.fullmatch(pattern, p.name) and p.name not in known)

    def signs_of_an_old_backup(self) -> Iterator[str]:
        for path in self.unknown_files():
            yield f"{path} exists, and the ledger does not know it. {_ADVICE}"
        if self._is_behind():
            issued = self.issued_counts()
            yield (
                f"{self._counts_path} says that there were {issued.documents} documents and "
                f"{issued.postings} postings, which is more than the ledger has. {_ADVICE}"
            )

    def checked(self, **folders: Path | None) -> "Bookkeeping":
        """Refuse an old backup. `folders` names those that are not in their usual places."""
        self.folders |= {name: folder for name, folder in folders.items() if folder}
        for sign in self.signs_of_an_old_backup():
            raise InputError(sign).about("old_backup")
        return self

    @cached_property
    def _backend(self) -> Backend:
        return backend_at(self.location)

    def _is_behind(self) -> bool:
        issued, own = self.issued_counts(), self.items.counts
        return (
            issued.documents > own.documents
            or issued.postings > own.postings
            or issued.runs > own.runs
        )


def parsed_day(given: date | str | None, field: str) -> date | None:
    try:
        return date.fromisoformat(str(given).removesuffix(" 00:00:00")) if given else None
    except ValueError:
        raise InputError(
            f"the option `{field}` is {given!r}: write a date as in 2026-03-15"
        ) from None
