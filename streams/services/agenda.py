"""Work out what a treasurer has to do now, in the order in which to do it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

from settlement.model.config import Community
from streams.errors import InputError, LedgerError
from streams.inputs.config_file import read_config
from streams.services.backends import backend_at
from streams.services.backups import last_backup_day
from streams.services.listings import Listings
from streams.services.location import Location
from streams.services.parties import register_for
from streams.services.status import community_statuses
from streams.services.terms import compare
from streams.services.workspace import Workspace

_NEEDS_NO_ACTION = (None, "readings", "backlog", "delivery", "restatement", "schedule")


@dataclass(frozen=True)
class Todo:
    code: str  # a front end has a sentence for each
    count: int = 0
    day: date | None = None
    text: str = ""  # a period, or a fault's message


def agenda(workspace: Workspace) -> tuple[list[Todo], Listings | None]:
    """Return what needs doing, and the books' lists if there are books."""
    try:
        listings = Listings(workspace) if workspace.community() else None
    except LedgerError as error:
        return [Todo("damaged", text=str(error))], None
    if not workspace.terms.exists():
        return [Todo("terms_missing" if listings else "set_up")], listings
    try:
        config = read_config(workspace.terms, [])
        if listings is None:
            return [Todo("first_import")], None
        todos = [Todo("old_backup")] * any(listings.books.signs_of_an_old_backup())
        # On Kafka the comparison reads a state topic, which is too slow for a first page.
        if not workspace.is_sink:
            edits = compare(backend_at(workspace.location), config, workspace.terms).changes
            edits = [edit for edit in edits if not edit.key.startswith("invoicing")]
            todos += [Todo("terms_edited", len(edits))] * bool(edits)
    except InputError as error:
        return [Todo("terms_fault", text=str(error))], listings
    steps = _billing(listings, config), _money(listings), _housekeeping(listings)
    return todos + [todo for step in steps for todo in step], listings


def _billing(listings: Listings, config: Community) -> Iterator[Todo]:
    books, workspace = listings.books, listings.workspace
    for status in community_statuses(Location(workspace.location.ledger)):
        if status.community == books.community.id and status.waiting_code not in _NEEDS_NO_ACTION:
            yield Todo("held_up", text=status.waiting_for or "")
    if listings.next_period and listings.is_simulated(listings.next_period):
        yield Todo("simulated", text=listings.next_period)
        return
    try:
        register_for(books.location, workspace.parties)
    except InputError as error:
        faults = str(error).split("\n")
        own = [fault for fault in faults if "[invoicing]" in fault]
        yield from [Todo("details_fault")] * bool(own)
        yield from [Todo("register_fault")] * (own != faults)
    if unrendered := [n for own in books.items.accounts.values() for n in own.unrendered]:
        period = next(d.period for d in books.documents if d.number == unrendered[0])
        yield Todo("unrendered", len(unrendered), text=period)
    if listings.next_period:
        yield Todo("invoice", text=listings.next_period)
    elif count := listings.corrections(config):
        yield Todo("corrections", count, text=listings.last_period or "")


def _money(listings: Listings) -> Iterator[Todo]:
    today, accounts = listings.books.today, listings.books.items.accounts.values()
    due = {m: own.for_runs for m, own in listings.books.items.accounts.items() if own.for_runs}
    debited = listings.coming_debits
    waiting = [
        debited[member] for member, micros in due.items() if micros < 0 and member in debited
    ]
    if len(due) > len(waiting):
        yield Todo("payment_run", len(due) - len(waiting))
    if waiting:
        yield Todo("refunds_wait", len(waiting), max(waiting))
    unconfirmed = [batch.first.date for batch in listings.batches if batch.unconfirmed]
    if coming := [day for day in unconfirmed if day > today]:
        yield Todo("upload", len(coming), min(coming))
    if listings.unsent:
        yield Todo("send", len(listings.unsent))
    read = listings.last_statement_day or date.min
    expected = unconfirmed + [item.due for account in accounts for item in account.asked]
    if passed := [day for day in expected if read < day < today]:
        yield Todo("statement", day=max(passed))
    if listings.unmatched:
        yield Todo("unmatched", len(listings.unmatched))
    if count := sum(bool(own.waiting()["returned"] or own.held) for own in accounts):
        yield Todo("waiting", count)
    if listings.to_remind:
        yield Todo("remind", len(listings.to_remind))


def _housekeeping(listings: Listings) -> Iterator[Todo]:
    books, workspace = listings.books, listings.workspace
    last_month = f"{books.today.replace(day=1) - timedelta(days=1):%Y-%m}"
    if max(listings.whole_months, default="") < last_month:
        yield Todo("readings")
    year = books.today.year - 1
    is_written = (books.folders["year-end"] / str(year)).exists()
    if any(document.date.year == year for document in books.documents) and not is_written:
        yield Todo("year_end", text=str(year))
    if books.documents and not workspace.is_sink:
        saved = last_backup_day(workspace)
        if saved is None or saved < min(books.documents[-1].date, books.today):
            yield Todo("backup", day=saved)
