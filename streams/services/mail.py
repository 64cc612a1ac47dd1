"""Send the members their new documents, and remind them of what is overdue."""

import datetime
import hashlib
from contextlib import suppress
from dataclasses import dataclass

from settlement.billing.members.account import AskedItem
from settlement.billing.reminders import LAST_STEP, next_reminder, overdue_items
from settlement.model.postings import Posting
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.errors import InputError
from streams.invoicing.account_statement import render_account_statement
from streams.invoicing.file_names import readable_name
from streams.invoicing.mail.history import BY_HAND, Since, mail_histories
from streams.invoicing.mail.message import NotSentError
from streams.invoicing.pdf import characters_without_font
from streams.invoicing.view import Letter
from streams.ledger.postings import attachment, file_name
from streams.ledger.reports.members import Movement, movements
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.outbox import Draft, MailOptions, MailReport, Outbox
from streams.services.parties import Parties

DAYS_BETWEEN_REMINDERS = 14
_DOCUMENTS_PER_MESSAGE = 24  # a few megabytes, which every server takes
_DOCUMENTS_PER_POSTING = 1000
_LONGEST_BACKLOG = datetime.timedelta(days=100)  # two quarterly orders are within it


def send_documents(
    location: Location,
    parties: Parties,
    options: MailOptions,
    *,
    since: datetime.date | str | None = None,
    again: bool = False,
) -> MailReport:
    """Send each member the documents and notices that it has not had.

    Those before `since` are posted as delivered by hand. With `again`, a member gets all from
    `since` on once more, or without it those of its last message.
    """
    start = None if since is None else Since.parsed(since)
    outbox = Outbox(location, parties, options)
    sending = _Sending(outbox, start, again)
    if start and not again:
        sending.pass_over_earlier(start)
    sending.warn_of_short_notice()
    return outbox.deliver(sending.has_mail, sending.drafts)


def send_reminders(
    location: Location,
    parties: Parties,
    options: MailOptions,
    *,
    days: int = DAYS_BETWEEN_REMINDERS,
) -> MailReport:
    """Send the next reminder to each member that is overdue, and has had none for so many days."""
    if not isinstance(days, int) or not 1 <= days <= 365:
        raise InputError("give a whole number from 1 to 365", field="days")
    outbox = Outbox(location, parties, options)
    reminding = _Reminding(outbox, days)
    reminding.explain()
    return outbox.deliver(reminding.has_mail, reminding.drafts)


def record_as_delivered(location: Location, *, preview: bool = False) -> dict[str, list[str]]:
    """Post all that members are yet to get as delivered by hand. Returns each one's documents."""
    books, numbers = Bookkeeping.at(location).checked(), {}
    for member, history in sorted(mail_histories(books.items, books.documents).items()):
        account = books.items.account(member)
        unsent = [
            d.number for d in history.unsent_documents() if d.number not in account.unrendered
        ]
        marks = [str(n.number) for n in history.notices(books.items, books.today, again=False)]
        if (unsent or marks) and not account.erased:
            numbers[member] = unsent[:_DOCUMENTS_PER_POSTING]
            fields = {"documents": numbers[member], "marks": marks, "reference": BY_HAND}
            books.add(kind="mailed", date=books.today, member=member, **fields)
    if not preview:
        books.commit(whole=False)
    return numbers


class _Statements:
    """Renders account statements. All members' movements are gathered once, and not for each."""

    def __init__(self) -> None:
        self._books: Bookkeeping | None = None
        self._moved: dict[str, list[Movement]] = {}

    def attached(self, books: Bookkeeping, letter: Letter) -> dict[str, bytes]:
        if books is not self._books:
            self._books, self._moved = books, movements(books.items, books.documents)
        for party in (letter.community, letter.member):
            text = party.member + party.name + party.street + party.postcode + party.city
            for missing in () if text.isascii() else sorted(characters_without_font(text)):
                raise NotSentError(f"{party.place}: no font here has U+{ord(missing):04X}")
        member, currency = letter.member.member, books.community.currency
        pdf = render_account_statement(
            letter, books.items.account(member), self._moved[member], currency, books.today
        )
        return {f"{letter.words['account_statement']} {books.today}.pdf": pdf}


@dataclass
class _Sending:
    outbox: Outbox
    since: Since | None
    again: bool

    def __post_init__(self) -> None:
        self._statements = _Statements()

    def pass_over_earlier(self, since: Since) -> None:
        """Post the earlier documents as delivered, so that the next order need not name a start."""
        outbox, postings = self.outbox, []
        for member in outbox.members:
            unsent = outbox.histories[member].unsent_documents()
            numbers = [document.number for document in unsent if not since.includes(document)]
            outbox.report.by_hand += numbers
            for first in range(0, len(numbers), _DOCUMENTS_PER_POSTING):
                own = numbers[first : first + _DOCUMENTS_PER_POSTING]
                postings.append(self._posting(member, own, reference=BY_HAND))
        outbox.post(postings)

    def warn_of_short_notice(self) -> None:
        outbox, today, late = self.outbox, self.outbox.books.today, []
        days = outbox.register.issuer.debit_notice_days
        for member in () if self.again else outbox.members:
            unsent = {document.number for document in self._documents(member)}
            rendered = outbox.histories[member].of_kind("rendered")
            # Only a document that announces a debit has a reference.
            told = [p for p in rendered if p.reference and p.documents[0] in unsent]
            told += (notice for notice in self._notices(member) if notice.kind == "announced")
            late += [p.due for p in told if p.due and 0 <= (p.due - today).days < days]
        if late:
            outbox.report.warnings.append(
                f"members are owed {days} days' notice of a debit, and get less for "
                f"{len(late):,}; the first is on {min(late)}"
            )

    def has_mail(self, member: str) -> bool:
        return bool(self._documents(member) or self._notices(member))

    def drafts(self, member: str) -> list[Draft]:
        documents, notices = self._documents(member), self._notices(member)
        if unrendered := self.outbox.books.items.account(member).unrendered:
            raise NotSentError(f"{min(unrendered)} has no PDF yet; run `wattpool invoice` again")
        is_first = not (self.since or self.outbox.histories[member].of_kind("mailed"))
        if is_first and documents and documents[-1].date - documents[0].date > _LONGEST_BACKLOG:
            raise NotSentError(
                f"it has had no e-mail yet, and its documents go back to {documents[0].date}; "
                "say where to begin with the option `since`"
            )
        starts = range(0, max(len(documents), 1), _DOCUMENTS_PER_MESSAGE)
        return [
            self._draft(
                member,
                documents[first : first + _DOCUMENTS_PER_MESSAGE],
                notices * (first == starts[-1]),
            )
            for first in starts
        ]

    def _documents(self, member: str) -> list[InvoiceRecord]:
        history = self.outbox.histories[member]
        if self.again and self.since:
            return list(filter(self.since.includes, history.documents))
        found = history.unsent_documents() + (history.last_documents() if self.again else [])
        numbers = {document.number for document in found}
        return [document for document in history.documents if document.number in numbers]

    def _notices(self, member: str) -> list[PostingRecord]:
        books = self.outbox.books
        return self.outbox.histories[member].notices(books.items, books.today, again=self.again)

    def _draft(
        self, member: str, documents: list[InvoiceRecord], notices: list[PostingRecord]
    ) -> Draft:
        books, history = self.outbox.books, self.outbox.histories[member]
        wording = self.outbox.wording(member)
        rendered = {posting.documents[0]: posting for posting in history.of_kind("rendered")}
        issued = {readable_name(d, wording.letter.member): rendered[d.number] for d in documents}
        issued |= {file_name(notice): notice for notice in notices if notice.kind == "announced"}
        attachments = dict(zip(issued, _issued_files(books, list(issued.values())), strict=True))
        if any(notice.kind == "requested" for notice in notices):
            attachments |= self._statements.attached(books, wording.letter)
        text = wording.text(
            documents,
            notices,
            {d.cancels: d.number for d in history.documents if d.cancels},
            books.items.account(member),
            history.coming_payments(books.items, books.today),
        )
        numbers, marks = [d.number for d in documents], [str(n.number) for n in notices]
        posting = self._posting(member, numbers, marks=marks)
        return Draft(posting, wording.subject(documents, notices), text, attachments)

    def _posting(self, member: str, numbers: list[str], **more: object) -> Posting:
        fields = {"kind": "mailed", "date": self.outbox.books.today, "member": member}
        return Posting.model_validate(fields | {"documents": numbers} | more)


def _issued_files(books: Bookkeeping, postings: list[PostingRecord]) -> list[bytes]:
    with books.location.reading() as (database, _):
        return [attachment(database, p) or _from_a_folder(books, p) for p in postings]


def _from_a_folder(books: Bookkeeping, posting: PostingRecord) -> bytes:
    """Return an issued PDF that a rebuilt sink lacks."""
    name = file_name(posting)
    folder = books.folders["invoices"]
    if posting.kind == "announced":
        folder = books.folders["payments"] / "notices"
    with suppress(OSError):
        if hashlib.sha256(pdf := (folder / name).read_bytes()).hexdigest() == posting.sha256:
            return pdf
    raise NotSentError(f"the issued {name} is neither in the ledger nor in {folder}")


@dataclass
class _Reminding:
    outbox: Outbox
    days: int

    def __post_init__(self) -> None:
        self._statements = _Statements()

    def explain(self) -> None:
        """Say who is overdue and gets no reminder, and warn if a payment could have gone unseen."""
        books, report, dues, later = self.outbox.books, self.outbox.report, [], []
        for member in self.outbox.members:
            if overdue := self._overdue(member):
                sent = self.outbox.histories[member].of_kind("reminded")
                reminder = next_reminder(overdue, sent, self.days)
                if reminder.step > LAST_STEP:
                    report.warnings.append(f"{member!r} has had its last reminder, and still owes")
                elif reminder.earliest > books.today:
                    later.append(reminder.earliest)
                else:
                    dues += [item.due for item in overdue]
        if later:
            report.notes.append(
                f"overdue, and reminded within {self.days} days: {len(later):,}; "
                f"the next reminder is due on {min(later)}"
            )
        read = (status.record.date for status in books.items.standing("bank_line", "bank_balance"))
        if dues and max(read, default=datetime.date.min) < max(dues):
            report.warnings.append(
                f"no bank statement that was read goes up to the due date {max(dues)}, so members "
                "may have paid unseen; `wattpool reconcile` or `wattpool record` takes that in"
            )
        lines = books.items.standing("bank_line")
        if dues and any(line.record.micros > max(line.explained_micros, 0) for line in lines):
            report.warnings.append(
                "money has come in that is unmatched; see `wattpool export LEDGER unmatched`"
            )

    def has_mail(self, member: str) -> bool:
        return self._step(member) is not None

    def drafts(self, member: str) -> list[Draft]:
        books, wording = self.outbox.books, self.outbox.wording(member)
        overdue, step = self._overdue(member), self._step(member) or 1
        numbers = list(dict.fromkeys(number for item in overdue for number in item.documents))
        posting = Posting(
            kind="reminded",
            date=books.today,
            member=member,
            micros=sum(item.micros for item in overdue),
            documents=numbers[-_DOCUMENTS_PER_POSTING:],
            step=step,
        )
        statement = self._statements.attached(books, wording.letter)
        return [Draft(posting, *wording.reminder(step, overdue), statement)]

    def _overdue(self, member: str) -> list[AskedItem]:
        return overdue_items(self.outbox.books.items.account(member), self.outbox.books.today)

    def _step(self, member: str) -> int | None:
        """Return the step of the reminder that is due today, if one is."""
        sent = self.outbox.histories[member].of_kind("reminded")
        reminder = next_reminder(self._overdue(member), sent, self.days)
        is_due = reminder.step <= LAST_STEP and reminder.earliest <= self.outbox.books.today
        return reminder.step if is_due else None
