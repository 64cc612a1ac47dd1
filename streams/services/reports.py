"""Show a ledger to people: the dashboard's figures and pages, statements and explanations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import partial

from pydantic import BaseModel

from settlement.model.clock import HOUR_S, utc_text
from settlement.model.records import (
    BillingRecord,
    InvoiceRecord,
    RestatementRecord,
    StatementRecord,
)
from streams.documents.calendar import PageDate, checked_day, checked_period
from streams.documents.explanation import Hour, as_text_lines, headline, sections
from streams.documents.gaps import ALL_TIME, Gaps, hour_label, month_s
from streams.documents.hours import find_hour, redacted
from streams.documents.language import _
from streams.documents.page import no_link, render
from streams.documents.views import Link, View, last_invoiced, shown_names
from streams.errors import InputError, NotFoundError
from streams.ledger import queries
from streams.ledger.communities import CommunityInfo as CommunityInfo
from streams.ledger.communities import communities, find_community, member_names
from streams.ledger.database import Database
from streams.ledger.invoices import invoice_records
from streams.ledger.places import open_to_read
from streams.ledger.postings import attachment, balances, rendered
from streams.ledger.reports import sums
from streams.ledger.reports.account import CommunityAccount as CommunityAccount
from streams.ledger.reports.account import accounts_of
from streams.ledger.reports.sums import HourSums as HourSums
from streams.ledger.reports.sums import Span
from streams.ledger.reports.sums import Sums as Sums


class Explanation(BaseModel):
    bill: BillingRecord
    headline: str
    sections: dict[str, list[str]]

    def text(self) -> str:
        """The headline, and each section under its title."""
        parts = ("\n  ".join([title, *lines]) for title, lines in self.sections.items())
        return "\n\n".join([self.headline, *parts]) + "\n"


class Quality(Gaps):
    restatements: list[RestatementRecord]


@dataclass(frozen=True)
class Reports:
    """The reports on one community of a ledger, or on one of its members."""

    ledger: str
    community: str | None = None
    member: str | None = None
    private: bool = False  # the reader is that member, and may see nothing of the others
    waits: bool = False  # a ledger whose first run is under way counts as empty, and not as absent
    registered: Callable[[str], dict[str, str]] = lambda _community: {}  # its members' names

    def communities(self) -> list[CommunityInfo]:
        with open_to_read(self.ledger, may_be_empty=self.waits) as database:
            return communities(database, self.community)

    def statements(self, period: str | None) -> list[StatementRecord]:
        with self._reading() as (database, community):
            month = None if period is None else checked_period(period)
            return queries.latest_statements(database, community.id, self.member, month)

    def account(self) -> list[CommunityAccount]:
        """The community's own account by month. No part of it is one member's."""
        statements = self.statements(None)
        return [] if self.member else accounts_of(statements)

    def invoices(self) -> list[InvoiceRecord]:
        with self._reading() as (database, community):
            return invoice_records(database, community.id, self.member)

    def balances(self) -> dict[str, int]:
        """What each member owes, in micros."""
        with self._reading() as (database, community):
            return balances(database, community.id, self.member)

    def pdf(self, number: str) -> bytes:
        with self._reading() as (database, community):
            if (posting := rendered(database, community.id, self.member).get(number)) is None:
                raise NotFoundError(f"there is no document {number}")
            if (pdf := attachment(database, posting)) is None:
                raise NotFoundError(f"the ledger no longer has the PDF of {number}")
            return pdf

    def by_member(self, period: str) -> dict[str, Sums]:
        with self._reading() as (database, community):
            return sums.by_member(database, self._month(community, period))

    def by_day(self, period: str) -> dict[date, Sums]:
        with self._reading() as (database, community):
            return sums.by_day(community, sums.by_hour(database, self._month(community, period)))

    def by_hour(self, day: str) -> dict[str, HourSums]:
        with self._reading() as (database, community):
            billed = sums.by_hour(database, self._day(community, day))
        return {utc_text(start_s): figures for start_s, figures in billed.items()}

    def bills(self, day: str) -> list[queries.Record]:
        with self._reading() as (database, community):
            first, *_between, last = self._day(community, day).starts_s
            whose = community.id, self.member
            return list(queries.billing_records(database, first, last + HOUR_S, *whose))

    def quality(self, period: str | None) -> Quality:
        with self._reading() as (database, community):
            when = ALL_TIME if period is None else month_s(community.clock, checked_period(period))
            gaps = Gaps.of(database, community, self.member, when)
            records = queries.restatement_records(database, community.id, self.member, period)
        shown = list(map(redacted, records)) if self.private else records
        return Quality(**dict(gaps), restatements=shown)

    def explanation(self, when: str, *, checked: bool = False) -> Explanation:
        """The member's bill for one hour, from the readings to the amount, in words."""
        hour = self._hour(when, checked=checked)
        words = {title: as_text_lines(parts) for title, parts in sections(hour).items()}
        return Explanation(bill=hour.bill, headline=headline(hour), sections=words)

    def overview_page(self, period: str | None, day: str | None, link: Link, part: str = "") -> str:
        """One part of the community's pages or a member's, by default for the last invoices."""
        with self._reading() as (database, community):
            link = partial(link, community=community.id)
            if period is None and day is None:
                period = last_invoiced(database, community.id, self.member)
            shown, part = PageDate.of(community, period, day), part or ("days" if day else "")
            return render(
                "member.html" if self.member else "community.html",
                community.currency,
                link,
                view=View(
                    database,
                    community,
                    shown,
                    link,
                    self.member,
                    self.private,
                    part=part,
                    registered=self.registered(community.id),
                ),
                changes=_changes(community),
            )

    def hour_page(self, when: str, link: Link) -> str:
        # The count is read first, so that a change in between makes the page load again.
        with open_to_read(self.ledger, may_be_empty=self.waits) as database:
            community = find_community(database, self.community)
            names = shown_names(database, community.id, self.member, self.registered(community.id))
        hour = self._hour(when, called=_("The hour"))
        name, start = names.get(hour.bill.member), hour.bill.window_start
        return render(
            "hour.html",
            hour.currency,
            partial(link, community=community.id),
            bill=hour.bill,
            name=name,
            day=start.astimezone(hour.clock.zone).date(),
            time=hour_label(int(start.timestamp()), hour.clock),
            headline=headline(hour, name),
            sections=sections(hour, retail_price=True),
            changes=_changes(community),
        )

    def statements_page(self, period: str | None, link: Link | None = None) -> str:
        """One month's statements for printing, by default the latest month's."""
        if not (found := self.statements(period)):
            whose = "".join(f" for {part!r}" for part in (self.member, period) if part is not None)
            raise NotFoundError(f"the ledger has no statement{whose}")
        found = [statement for statement in found if statement.period == found[-1].period]
        member = found[0].member if len(found) == 1 else None
        with self._reading() as (database, community):
            names = shown_names(database, community.id, member, self.registered(community.id))
            gaps = Gaps.of(database, community, member, month_s(community.clock, found[0].period))
        # Without a count of changes, a statement is the same text from every ledger.
        served = {"changes": ""} if link else {}
        return render(
            "statements.html",
            community.currency,
            partial(link or no_link, community=community.id),
            statements=found,
            names=names,
            gaps=gaps.rows(community.clock),
            timezone=community.timezone,
            **served,
        )

    @contextmanager
    def _reading(self) -> Iterator[tuple[Database, CommunityInfo]]:
        with open_to_read(self.ledger, may_be_empty=self.waits) as database:
            community = find_community(database, self.community)
            if self.member is not None and self.member not in member_names(database, community.id):
                raise NotFoundError(f"no member {self.member!r} has been billed")
            yield database, community

    def _hour(self, when: str, *, checked: bool = False, called: str = "WHEN") -> Hour:
        """The hour of a member, who need never have been billed."""
        if self.member is None:
            raise InputError("name a member").about("invalid", "member")
        with open_to_read(self.ledger, checked=checked, may_be_empty=self.waits) as database:
            community = find_community(database, self.community)
            return find_hour(
                database, community, self.member, when, private=self.private, called=called
            )

    def _month(self, community: CommunityInfo, period: str) -> Span:
        return Span(community, community.clock.month_hours(checked_period(period)), self.member)

    def _day(self, community: CommunityInfo, day: str) -> Span:
        return Span(community, community.clock.day_hours(checked_day(day)), self.member)


def _changes(community: CommunityInfo) -> int:
    return community.changes + 1  # to live.js, a community's appearing is one too
