"""The settlement stage: billing records for each hour, and statements for each month."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from settlement.billing.accounts import Accounts
from settlement.billing.hours.billable import (
    BILLABLE_HOURS,
    BillableHours,
    correct,
    correct_devices,
    dispatched_billable,
)
from settlement.billing.hours.hourly import settle
from settlement.billing.hours.revisions import by_member, issue
from settlement.billing.invoices import NOTHING_BILLED, InvoiceDraft, record_issued
from settlement.billing.members.posting import stored_open_items, take_postings
from settlement.billing.restating import (
    REVERSED_HOURS,
    reopen_months,
    replace_hours,
    restatement_records,
    reverse_hours,
)
from settlement.billing.state import Restating, SettlementState
from settlement.model.blocks import Event, Handoff
from settlement.model.codec import encode, load
from settlement.model.handoffs import (
    Configured,
    Corrected,
    DevicesCorrected,
    Dispatched,
    Expired,
    Flushed,
    InvoicesOrdered,
    PostingsOrdered,
    Restated,
    Rewound,
    Skipped,
)
from settlement.model.outputs import Invoices, Rejected
from settlement.model.store import Store
from settlement.model.terms import store_configuration


def settlement(event: Event, store: Store) -> Iterator[Event]:
    if isinstance(event, Configured):
        store_configuration(event, store)
        return
    if isinstance(event, PostingsOrdered):
        yield from take_postings(event, store)
        return
    books = load(SettlementState, store, "books")
    assert isinstance(event, Handoff)
    if books and books.version < event.version:
        Accounts(books, store).upgrade(event.version)
    if isinstance(event, Dispatched):
        books = books or SettlementState(terms=event.terms, end_interval=0, version=event.version)
        continues = books.end_interval == event.first_interval
        books.terms, books.end_interval = event.terms, event.end_interval
        yield from _bill_closed(event, Accounts(books, store), continues=continues)
    elif isinstance(event, InvoicesOrdered):
        yield from _invoice(event, Accounts(books, store) if books else None)
        if books is None:
            return
    elif books is None:
        return
    elif isinstance(event, Corrected):
        for billable in Accounts(books, store).stored(event.hours.tolist()):
            correct(billable, event)
            yield from _bill_complete(billable, Accounts(books, store))
    elif isinstance(event, DevicesCorrected):
        for billable in Accounts(books, store).stored(event.hours.tolist()):
            correct_devices(billable, event)
            if event.readings_follow:  # so that both make one revision
                billable.save(store, books.rules)
            else:
                yield from _bill_complete(billable, Accounts(books, store))
    elif isinstance(event, Rewound):
        per_hour = Accounts(books, store).terms.clock.intervals_per_hour
        books.rewound_from = max(books.rewound_from, -(-event.end_interval // per_hour))
        books.restating, books.end_interval = Restating(reason=event.reason), 0
        if event.reopen_from is not None:
            reopen_months(event.reopen_from, Accounts(books, store))
    elif isinstance(event, Skipped):
        yield from reverse_hours(range(event.first_hour, event.end_hour), Accounts(books, store))
    elif isinstance(event, Restated) and books.restating:
        yield from restatement_records(Accounts(books, store))
    elif isinstance(event, Flushed):
        yield from _flush(event, Accounts(books, store))
    elif isinstance(event, Expired):
        Accounts(books, store).delete_before(event.end_hour)
        BILLABLE_HOURS.delete(range(event.first_hour, event.end_hour), store)
        rewound = range(event.first_hour, min(event.end_hour, books.rewound_from))
        REVERSED_HOURS.delete(rewound, store)
    store.put("books", encode(books))


def _bill_closed(event: Dispatched, accounts: Accounts, *, continues: bool) -> Iterator[Event]:
    books, intervals = accounts.books, accounts.terms.clock.intervals_per_hour
    continues = continues and event.first_interval % intervals > 0
    earlier = accounts.stored(event.hours[:1].tolist())[0] if continues else None
    billable = dispatched_billable(event, accounts.terms, earlier)
    if event.hours[0] < books.rewound_from and not continues:
        yield from replace_hours(billable, accounts)
        billable.save(accounts.store, accounts.books.rules)
    else:
        yield from _bill_complete(billable, accounts)
    if event.reported_until is not None:
        accounts.move_terms_last(billable.terms, int(event.hours[0]))
    if not books.restating:  # a month must not become final while it is half restated
        hour = event.end_interval // intervals
        yield from accounts.issue_due_statements(min(hour, event.reported_until or hour))


def _bill_complete(billable: BillableHours, accounts: Accounts) -> Iterator[Event]:
    """Bill the hours whose last interval has closed, and store all of the hours."""
    unfinished = accounts.books.end_interval // billable.terms.clock.intervals_per_hour
    complete = int(np.searchsorted(billable["hours"], unfinished))
    yield from _bill(billable.part(slice(complete)), accounts)
    billable.save(accounts.store, accounts.books.rules)


def _flush(event: Flushed, accounts: Accounts) -> Iterator[Event]:
    """Bill the closed part of an unfinished hour, and bring the statements up to date."""
    hour, closed = divmod(accounts.books.end_interval, accounts.terms.clock.intervals_per_hour)
    if closed:
        [billable] = accounts.stored([hour])
        yield from _bill(billable, accounts)
        billable.save(accounts.store, accounts.books.rules)
    if event.reported_until is not None:
        yield from accounts.issue_due_statements(event.reported_until)
    yield from accounts.issue_provisional()


def _invoice(event: InvoicesOrdered, accounts: Accounts | None) -> Iterator[Event]:
    """Issue an order's documents or its refusals."""
    drafted = NOTHING_BILLED
    if accounts:
        yield from _statements_before(event, accounts)
        drafted = accounts.draft(event)
        if drafted.documents and not drafted.refusals:
            if event.rules.keeps_accounts:
                items = stored_open_items(accounts.store)
                for document in drafted.documents:
                    items.add_document(document)
                items.save()
            record_issued(drafted.documents, accounts.store)
            yield Invoices(community=event.community, invoices=drafted.documents)
    for refusal in drafted.refusals:
        yield Rejected.one(event.community, "not_invoiced", refusal.cause, event.source)


def draft_order(event: InvoicesOrdered, store: Store) -> InvoiceDraft:
    """Draft an order's documents, even if refused. The caller must discard the store's changes."""
    if (books := load(SettlementState, store, "books")) is None:
        return NOTHING_BILLED
    (accounts := Accounts(books, store)).upgrade(event.version)
    deque(_statements_before(event, accounts), maxlen=0)
    return accounts.draft(event)


def _statements_before(event: InvoicesOrdered, accounts: Accounts) -> Iterator[Event]:
    """Update the statements, so that every correction on a document is also on a statement."""
    if event.rules.checks_orders:
        yield from accounts.finalise_by_clock(event.received_s)
    yield from accounts.issue_provisional()


def _bill(billable: BillableHours, accounts: Accounts) -> Iterator[Event]:
    if billable.rows["stale"].any():
        bills = issue(billable, settled := settle(billable))
        accounts.book(billable, by_member(bills), billable.book_items(settled.items))
        yield bills
