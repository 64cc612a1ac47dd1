"""Erase a member's personal details, and leave its id and its amounts in the books."""

from dataclasses import dataclass
from pathlib import Path

from settlement.model.base import composed
from settlement.model.postings import SENT
from streams.embedded.run import open_run
from streams.errors import InputError, NotFoundError
from streams.inputs.bank.statement import BankTransaction
from streams.invoicing.bank.lines import EXPLAINING, Entries, store_entries, stored_entries
from streams.invoicing.file_names import named_copies
from streams.invoicing.mail.message import drafts_of
from streams.ledger.communities import member_names
from streams.ledger.database import follows_topics
from streams.ledger.places import open_to_append, scrub
from streams.ledger.postings import delete_attachment, file_name
from streams.services.accounts import statement_name
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.payments import PAYEES_FILE
from streams.system.files import unwritable

_WITH_FILES = ("rendered", "announced", *SENT)


@dataclass(frozen=True)
class Erasure:
    names: list[str]  # of the PDFs and payment files in the ledger
    bank_lines: int
    deleted: list[Path]
    warnings: list[str]


def erase(location: Location, member: str, *, preview: bool = False) -> Erasure:
    """Delete a member's PDFs and drafts, the payment files that name it, and its bank texts."""
    books, member = Bookkeeping.at(location).checked(), composed(str(member))
    with books.location.reading() as (database, community):
        labels = member_names(database, community.id)
        entries = stored_entries(database, community.id)
        is_sink = follows_topics(database)
    if member not in labels and not books.items.has_account(member):
        raise NotFoundError(f"there is no member {member!r}", field="member")
    own = [s.record for s in books.items.statuses.values() if s.record.member == member]
    if coming := [
        record.run for record in own if record.kind in SENT and record.date >= books.today
    ]:
        raise InputError(
            f"payment run {coming[0]} has {member!r}, and is yet to be carried out",
            code="not_posted",
        )
    books.add(kind="erased", date=books.today, member=member)
    files = [record for record in own if record.sha256 and record.kind in _WITH_FILES]
    names = list(dict.fromkeys(map(file_name, files)))
    wanted = {*names, *(Path(name).with_suffix(".void").name for name in names)}
    wanted |= {statement_name(member), PAYEES_FILE}
    paths = [
        p
        for folder in books.folders.values()
        for p in sorted(folder.rglob("*"))
        if p.name in wanted
    ]
    paths += sorted((books.folders["invoices"] / "preview").glob("*.pdf"))
    copies = named_copies(books.folders["invoices"])
    paths += [
        copies[d.number] for d in books.documents if d.member == member and d.number in copies
    ]
    paths += drafts_of(member, books.folders["mail"])
    blanked = Entries()
    for record in (r for r in own if r.kind in EXPLAINING and r.line in entries):
        entry = blanked[record.line or 0] = entries[record.line or 0]
        entry.text = ""
        for place, one in enumerate(entry.transactions):
            if record.part in (None, place + 1):
                entry.transactions[place] = BankTransaction(micros=one.micros)
    warnings = [
        f"take {member!r} out of the register, and out of your own copies, statements and backups"
    ]
    if labels.get(member):
        warnings.append(
            "its `name` in earlier configurations stays in the log; take it out of today's"
        )
    if not preview:
        books.commit()
        with open_to_append(books.location.address) as database:
            for record in files:
                delete_attachment(database, record)
            store_entries(database, community.id, blanked)
        for path in paths:
            with unwritable(path):
                path.unlink(missing_ok=True)
        if not is_sink:
            with open_run(Path(books.location.address), community.id) as run:
                run.settle([])  # which writes the report anew
        scrub(books.location.address)
    return Erasure(names, len(blanked), list(dict.fromkeys(paths)), warnings)
