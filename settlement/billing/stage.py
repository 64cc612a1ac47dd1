"""The settlement stage: billing records for each hour, and statements for each month."""

from collections.abc import Iterator

import numpy as np

from settlement.billing.accounts import Accounts, Books
from settlement.billing.billable import (
    Sheet,
    corrected_sheet,
    dispatched_sheet,
    forget_windows,
    load_sheet,
)
from settlement.billing.revisions import issue
from settlement.model.blocks import Event
from settlement.model.codec import encode, load
from settlement.model.handoffs import Configured, Corrected, Dispatched, Expired, Flushed
from settlement.model.store import Store
from settlement.model.terms import keep_configuration


def settlement(event: Event, store: Store) -> Iterator[Event]:
    if isinstance(event, Configured):
        keep_configuration(event, store)
        return
    books = load(Books, store, "books")
    if isinstance(event, Dispatched):
        books = books or Books(terms=event.terms, end_slot=0)
        continues = books.end_slot == event.first_slot
        books.terms, books.end_slot = event.terms, event.end_slot
        yield from _bill_closed(event, Accounts(books, store), continues=continues)
    elif books is None:
        return
    elif isinstance(event, Corrected):
        yield from _bill_complete(corrected_sheet(event, store), Accounts(books, store))
    elif isinstance(event, Flushed):
        yield from _flush(Accounts(books, store))
    elif isinstance(event, Expired):
        forget_windows(range(event.first_window, event.end_window), store)
        Accounts(books, store).forget_before(event.end_window)
    store.put("books", encode(books))


def _bill_closed(event: Dispatched, accounts: Accounts, *, continues: bool) -> Iterator[Event]:
    slots = accounts.terms.clock.slots_per_window
    continues = continues and event.first_slot % slots > 0
    yield from _bill_complete(
        dispatched_sheet(event, accounts.store, continues=continues), accounts
    )
    yield from accounts.pass_time(event.end_slot // slots)


def _bill_complete(sheet: Sheet, accounts: Accounts) -> Iterator[Event]:
    """Keep every window, and bill those whose last slot has closed."""
    unfinished = accounts.books.end_slot // sheet.terms.clock.slots_per_window
    complete = int(np.searchsorted(sheet["windows"], unfinished))
    yield from _bill(sheet.part(slice(complete)), accounts)
    sheet.save(accounts.store)


def _flush(accounts: Accounts) -> Iterator[Event]:
    """A delivery that ends within an hour bills that much; the rest will be a revision."""
    window, closed = divmod(accounts.books.end_slot, accounts.terms.clock.slots_per_window)
    if closed:
        sheet = load_sheet(np.array([window]), accounts.store)
        yield from _bill(sheet, accounts)
        sheet.save(accounts.store)
    yield from accounts.issue_provisional()


def _bill(sheet: Sheet, accounts: Accounts) -> Iterator[Event]:
    if sheet.rows["stale"].any():
        bills, change = issue(sheet)
        accounts.book(sheet.terms, int(sheet.rows["windows"][0]), change)
        yield bills
