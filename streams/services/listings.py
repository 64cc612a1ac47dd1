"""List a community's documents, payment runs, accounts and files, for a treasurer to act on."""

import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from settlement.billing.members.account import MemberAccount
from settlement.billing.members.open_items import PostingStatus
from settlement.billing.members.posting import REVERSIBLE
from settlement.billing.reminders import LAST_STEP, next_reminder, overdue_items
from settlement.model.config import Community
from settlement.model.inputs import IssueInvoices
from settlement.model.invoicing import InvoiceOrder, months_in
from settlement.model.postings import SENT
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.documents.views import shown_names
from streams.errors import NotFoundError
from streams.invoicing.bank import lines
from streams.invoicing.bank.matching import LineMatcher
from streams.invoicing.bank_days import submission_days
from streams.invoicing.mail.history import mail_histories
from streams.ledger.postings import file_name
from streams.ledger.queries import latest_statements
from streams.ledger.reports.members import Movement, movements, unconfirmed
from streams.services.backends import backend_at
from streams.services.bookkeeping import Bookkeeping
from streams.services.mail import DAYS_BETWEEN_REMINDERS
from streams.services.workspace import Workspace

_PARTS_OF_A_YEAR = (
    *(f"-{m:02}" for m in range(1, 13)),
    "-Q1",
    "-Q2",
    "-Q3",
    "-Q4",
    "-H1",
    "-H2",
    "",
)


@dataclass(frozen=True)
class PaymentBatch:
    """The debits or the transfers of a run, which are one file for the bank."""

    statuses: list[PostingStatus]

    @property
    def first(self) -> PostingRecord:
        return self.statuses[0].record

    @property
    def file_name(self) -> str:
        return file_name(self.first)

    @property
    def micros(self) -> int:
        return abs(sum(status.record.micros for status in self.statuses))

    @property
    def submission(self) -> tuple[date, date]:
        """The first and the last day on which a bank takes it, if it has debits."""
        return submission_days([status.record.date for status in self.statuses])

    def count(self, outcome: str) -> int:
        return sum(outcome in status.followed_by for status in self.statuses)

    @property
    def unconfirmed(self) -> int:
        return sum(not status.followed_by for status in self.statuses)


class MemberBalance(NamedTuple):
    member: str
    account: MemberAccount
    overdue_micros: int


class Listings:
    """What the books hold now. Each list is worked out when it is first asked for."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.books = workspace, Bookkeeping.at(workspace.location)

    @cached_property
    def names(self) -> dict[str, str]:
        """Each member's name: that in the register, or else its label in the terms, or its id."""
        registered = self.workspace.names()
        with self.books.location.reading() as (database, community):
            billed = shown_names(database, community.id, None, registered)
        others = (member for member in self.books.items.accounts if member not in billed)
        return billed | {member: registered.get(member, member) for member in others}

    @cached_property
    def whole_months(self) -> list[str]:
        """The months that are billed to their end."""
        community, clock = self.books.community, self.books.community.clock
        if community.first_s is None or community.last_s is None:
            return []
        first = clock.month_of(clock.hour_at(community.first_s))
        unfinished = clock.month_of(clock.hour_at(community.last_s) + 1)
        years = range(int(first[:4]), int(unfinished[:4]) + 1)
        return [m for year in years for m in months_in(str(year)) if first <= m < unfinished]

    @cached_property
    def periods(self) -> list[str]:
        """The months, quarters, half-years and years that could be invoiced, the latest first."""
        years = dict.fromkeys(month[:4] for month in self.whole_months)
        periods = (year + part for year in years for part in _PARTS_OF_A_YEAR)
        ended = [period for period in periods if months_in(period)[-1] in self.whole_months]
        return sorted(ended, key=lambda p: (months_in(p)[-1], -len(months_in(p))), reverse=True)

    @cached_property
    def next_period(self) -> str | None:
        """The period to invoice next. It is as long as the last one was."""
        invoiced = [months_in(d.period) for d in self.books.documents if not d.cancels]
        last = max(invoiced, key=lambda months: months[-1], default=None)
        new = [p for p in reversed(self.periods) if not last or months_in(p)[-1] > last[-1]]
        lengths = [len(last)] if last else [3, 1] if len(self.whole_months) > 2 else [1]
        return next((p for n in lengths for p in new if len(months_in(p)) == n), None)

    def is_simulated(self, period: str) -> bool:
        """Whether its last month rests on simulated batteries, and so cannot be invoiced."""
        with self.books.location.reading() as (database, community):
            stated = latest_statements(database, community.id, period=months_in(period)[-1])
        return any(statement.simulated for statement in stated)

    @cached_property
    def last_period(self) -> str | None:
        """The latest period that has been invoiced."""
        periods = (document.period for document in reversed(self.books.documents))
        return max(periods, key=lambda period: months_in(period)[-1], default=None)

    def corrections(self, config: Community) -> int:
        """Count the documents that invoicing the last period again would issue."""
        if self.last_period is None:
            return 0
        books, order = self.books, InvoiceOrder(date=self.books.today, period=self.last_period)
        event = IssueInvoices(
            community=books.community.id, order=order, source="invoice", received_s=int(time.time())
        )
        with books.location.reading() as (database, community):
            query = "SELECT 1 FROM restatements WHERE community = ? LIMIT 1"
            if not (self.cancelled or list(database.execute(query, (community.id,)))):
                return 0
            return len(backend_at(books.location).draft(event, config, database)[0].documents)

    @cached_property
    def documents(self) -> list[InvoiceRecord]:
        return self.books.documents[::-1]

    @cached_property
    def cancelled(self) -> dict[str, str]:
        """The number of each cancelled document, with that of its cancellation."""
        return {d.cancels: d.number for d in self.books.documents if d.cancels}

    @cached_property
    def unsent(self) -> dict[str, int]:
        """How many documents and notices each member is yet to get."""
        items, today = self.books.items, self.books.today
        counts = {
            member: len(history.unsent_documents())
            + len(history.notices(items, today, again=False))
            for member, history in mail_histories(items, self.books.documents).items()
            if not items.account(member).erased
        }
        return {member: count for member, count in counts.items() if count}

    @cached_property
    def to_remind(self) -> list[str]:
        """The members whose next reminder is due."""
        sent, today = defaultdict[str | None, list[PostingRecord]](list), self.books.today
        for status in self.books.items.standing("reminded"):
            sent[status.record.member].append(status.record)
        reminders = {
            member: next_reminder(
                overdue_items(account, today), sent[member], DAYS_BETWEEN_REMINDERS
            )
            for member, account in self.books.items.accounts.items()
        }
        return [m for m, r in reminders.items() if r.step <= LAST_STEP and r.earliest <= today]

    @cached_property
    def balances(self) -> list[MemberBalance]:
        accounts = ((member, self.books.items.account(member)) for member in self.names)
        return [
            MemberBalance(member, own, sum(i.micros for i in overdue_items(own, self.books.today)))
            for member, own in accounts
        ]

    @cached_property
    def batches(self) -> list[PaymentBatch]:
        """The payment runs' files, the latest first."""
        found = defaultdict[str, list[PostingStatus]](list)
        for status in self.books.items.standing(*SENT):
            found[file_name(status.record)].append(status)
        return [PaymentBatch(own) for own in reversed(found.values())]

    @cached_property
    def coming_debits(self) -> dict[str | None, date]:
        """The day of each member's debit that the bank is yet to carry out."""
        sent = unconfirmed(self.books.items)
        return {p.member: p.date for p in sent if p.micros > 0 and p.date > self.books.today}

    @cached_property
    def unmatched(self) -> list[tuple[lines.LinePart, str]]:
        """The bank lines that wait, each with what it might be."""
        items = self.books.items
        with self.books.location.reading() as (database, community):
            parts = lines.unexplained(items, lines.stored_entries(database, community.id))
        suggestions = LineMatcher(items, self.books.documents).suggestions(parts)
        return list(zip(parts, suggestions, strict=True))

    @cached_property
    def last_statement_day(self) -> date | None:
        read = self.books.items.standing("bank_line", "bank_balance")
        return max((status.record.date for status in read), default=None)

    @cached_property
    def meter_files(self) -> dict[str, str]:
        """The names of the files that the ledger has, by digest, the latest first."""
        if self.workspace.is_sink:  # which knows no names
            return {}
        known = backend_at(self.books.location).known_files(self.books.community.id)
        return dict(reversed(list(zip(known.digests, known.names, strict=True))))

    def movements_of(self, member: str) -> list[Movement]:
        if member not in self.names:
            raise NotFoundError(f"there is no member {member!r}")
        return movements(self.books.items, self.books.documents).get(member, [])

    def reversible(self, member: str | None) -> list[PostingRecord]:
        """A member's postings that can be undone, or without one the lines that were set aside."""
        items = self.books.items
        records = (s.record for s in items.standing(*REVERSIBLE) if "seen" not in s.followed_by)
        return [
            record
            for record in records
            if record.member == member
            and (record.kind != "charge" or record.number in items.counts.charges)
        ][::-1]

    def files(self, folder: str, within: str = "") -> dict[str, Path]:
        """The files in one of the books' folders, by their paths from it."""
        if (root := self.books.folders.get(folder)) is None:
            raise NotFoundError("there is no such folder")
        paths = (path for path in sorted(root.rglob("[!.]*")) if path.is_file())
        named = {path.relative_to(root).as_posix(): path for path in paths}
        return {name: path for name, path in named.items() if name.startswith(within)}
