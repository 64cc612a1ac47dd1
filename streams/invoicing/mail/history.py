"""What a member has been sent, as the postings say, and what it is yet to get.

A posting `mailed` lists its documents, and has the numbers of its notices as `marks`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date

from settlement.billing.members.open_items import OpenItems
from settlement.model.invoicing import PERIOD, months_in
from settlement.model.postings import SENT, PostingKind
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.errors import InputError

BY_SERVER, AS_FILE, BY_HAND = "e-mail", "eml file", "by hand"  # a posting's `reference`
_MOST_NOTICES = 10  # a posting has no more `marks`


@dataclass(frozen=True)
class Since:
    """Where e-mail begins: with the documents of a day, or with those for a month."""

    day: date = date.min
    month: str = ""

    @classmethod
    def parsed(cls, given: date | str) -> "Since":
        if re.fullmatch(PERIOD, text := str(given).upper().removesuffix(" 00:00:00")):
            return cls(month=months_in(text)[0])
        try:
            return cls(day=date.fromisoformat(text))
        except ValueError:
            cause = "write a date such as 2026-07-01, or a period such as 2026-06 or 2026-Q2"
            raise InputError(cause, field="since") from None

    def includes(self, document: InvoiceRecord) -> bool:
        return document.date >= self.day and months_in(document.period)[-1] >= self.month


@dataclass
class MailHistory:
    """One member's documents and postings, in order."""

    documents: list[InvoiceRecord] = field(default_factory=list)
    postings: list[PostingRecord] = field(default_factory=list)

    def of_kind(self, *kinds: PostingKind) -> list[PostingRecord]:
        return [posting for posting in self.postings if posting.kind in kinds]

    def unsent_documents(self) -> list[InvoiceRecord]:
        sent = {number for posting in self.of_kind("mailed") for number in posting.documents}
        return [document for document in self.documents if document.number not in sent]

    def last_documents(self) -> list[InvoiceRecord]:
        """Return those of the last message that had any, or else of the last day of issue."""
        for posting in reversed(self.of_kind("mailed")):
            if posting.documents and posting.reference != BY_HAND:
                return [d for d in self.documents if d.number in posting.documents]
        return [d for d in self.documents if d.date == self.documents[-1].date]

    def notices(self, items: OpenItems, today: date, *, again: bool) -> list[PostingRecord]:
        """Return the notices of debits to come, and the requests to pay that are still open."""
        sent = {mark for posting in self.of_kind("mailed") for mark in posting.marks}
        debits = {payment.reference for payment in self.coming_payments(items, today)}

        def stands(notice: PostingRecord) -> bool:
            if notice.kind == "announced":
                return bool(notice.sha256) and notice.reference in debits
            asked = items.account(notice.member or "").asked
            return any(item.posting == notice.number for item in asked)

        found = filter(stands, self.of_kind("announced", "requested"))
        return [n for n in found if again or str(n.number) not in sent][-_MOST_NOTICES:]

    def coming_payments(self, items: OpenItems, today: date) -> list[PostingRecord]:
        """Return what runs have sent to the bank, for today or later."""
        later = (payment for payment in self.of_kind(*SENT) if payment.date >= today)
        return [payment for payment in later if not items.status(payment.number).followed_by]


def mail_histories(items: OpenItems, documents: Iterable[InvoiceRecord]) -> dict[str, MailHistory]:
    found = defaultdict[str, MailHistory](MailHistory)
    for document in documents:
        found[document.member].documents.append(document)
    for record in (status.record for status in items.statuses.values()):
        if record.member:
            found[record.member].postings.append(record)
    return dict(found)
