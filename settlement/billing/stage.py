"""The settlement stage: billing records for each hour, and statements for each month."""

from collections.abc import Iterator

import numpy as np

from settlement.billing.accounts import Accounts, Books
from settlement.billing.billable import (
    BillableHours,
    corrected_billable,
    dispatched_billable,
    forget_hours,
    load_billable,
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
        books = books or Books(terms=event.terms, end_interval=0)
        continues = books.end_interval == event.first_interval
        books.terms, books.end_interval = event.terms, event.end_interval
        yield from _bill_closed(event, Accounts(books, store), continues=continues)
    elif books is None:
        return
    elif isinstance(event, Corrected):
        yield from _bill_complete(corrected_billable(event, store), Accounts(books, store))
    elif isinstance(event, Flushed):
        yield from _flush(Accounts(books, store))
    elif isinstance(event, Expired):
        forget_hours(range(event.first_hour, event.end_hour), store)
        Accounts(books, store).forget_before(event.end_hour)
    store.put("books", encode(books))


def _bill_closed(event: Dispatched, accounts: Accounts, *, continues: bool) -> Iterator[Event]:
    intervals = accounts.terms.clock.intervals_per_hour
    continues = continues and event.first_interval % intervals > 0
    yield from _bill_complete(
        dispatched_billable(event, accounts.store, continues=continues), accounts
    )
    yield from accounts.pass_time(event.end_interval // intervals)


def _bill_complete(billable: BillableHours, accounts: Accounts) -> Iterator[Event]:
    """Keep every hour, and bill those whose last interval has closed."""
    unfinished = accounts.books.end_interval // billable.terms.clock.intervals_per_hour
    complete = int(np.searchsorted(billable["hours"], unfinished))
    yield from _bill(billable.part(slice(complete)), accounts)
    billable.save(accounts.store)


def _flush(accounts: Accounts) -> Iterator[Event]:
    """A delivery that ends within an hour bills that much; the rest will be a revision."""
    hour, closed = divmod(accounts.books.end_interval, accounts.terms.clock.intervals_per_hour)
    if closed:
        billable = load_billable(np.array([hour]), accounts.store)
        yield from _bill(billable, accounts)
        billable.save(accounts.store)
    yield from accounts.issue_provisional()


def _bill(billable: BillableHours, accounts: Accounts) -> Iterator[Event]:
    if billable.rows["stale"].any():
        bills, change = issue(billable)
        accounts.book(billable.terms, int(billable.rows["hours"][0]), change)
        yield bills
