"""Post to the members' accounts by hand, and write their account statements."""

import datetime
import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from urllib.parse import quote

from settlement.model.base import composed
from settlement.model.currency import in_currency
from settlement.model.invoicing import checked_period
from settlement.model.postings import SENT
from settlement.model.records import PostingRecord
from streams.errors import InputError, NotFoundError, check_choice
from streams.inputs.register import MemberRegister
from streams.invoicing.account_statement import render_account_statement
from streams.invoicing.bank.matching import RECORDED_DAYS, is_near
from streams.invoicing.pdf import characters_without_font
from streams.invoicing.view import Letter
from streams.ledger.reports.members import POSTING_COLUMNS as POSTING_COLUMNS
from streams.ledger.reports.members import movements
from streams.ledger.reports.members import posting_row as posting_row
from streams.services.bookkeeping import Bookkeeping, parsed_day
from streams.services.location import Location
from streams.services.parties import Parties, register_for
from streams.system.files import make_folder, replace_file

KINDS = ("paid", "paid-out", "returned", "written-off", "advance", "opening")
Amount = Decimal | float | int | str
_Day = datetime.date | str | None


@dataclass
class PostingReport:
    currency: str
    postings: list[PostingRecord]
    open_micros: dict[str, int]  # afterwards, for the members that they are about
    warnings: list[str] = field(default_factory=list)


def record(
    location: Location,
    kind: str,
    member: str,
    amount: Amount,
    *,
    date: _Day = None,
    reference: str = "",
    preview: bool = False,
) -> PostingReport:
    """Record money that has moved outside a payment run, a write-off, or an opening balance."""
    check_choice("kind", kind, KINDS)
    books = Bookkeeping.at(location).checked()
    member = composed(str(member))
    micros = micros_of(amount)
    if micros < 0 and kind != "opening":
        raise InputError("give it without a sign; the kind says which way it goes", field="amount")
    day = parsed_day(date, "date") or books.today
    account = books.items.account(member)
    refers_to = None
    if kind == "returned":
        payment = _sent_payment(books, member, micros, reference)
        micros = -payment.micros
        refers_to = payment.number
        reference = reference or payment.reference
    elif kind == "paid-out" or (kind == "written-off" and account.open_micros < 0):
        micros = -micros
    kind = kind.replace("-", "_")
    statuses = books.items.standing("paid", "paid_out", "advance", "opening")
    alike = [s.record for s in statuses if (s.record.member, s.record.micros) == (member, micros)]
    shown = [r.date for r in alike if r.line and is_near(r.date, day, RECORDED_DAYS)]
    if shown and kind in ("paid", "paid_out", "advance") and not reference:
        raise InputError(
            f"nothing was posted: a statement has shown such a payment on {shown[-1]}, and it "
            "counts already. If this is another, say which with the option `reference`",
            code="not_posted",
        )
    same = (r.number for r in alike if (r.kind, r.date, r.reference) == (kind, day, reference))
    warnings = [f"posting {n} is the same; the option `undo` takes one back" for n in same]
    posting = books.add(
        kind=kind, date=day, member=member, micros=micros, reference=reference, refers_to=refers_to
    )
    if preview:
        balance = {member: account.open_micros}
        return PostingReport(books.community.currency, [posting], balance, warnings)
    return committed(books, warnings)


def mark_as_paid(
    location: Location, until: datetime.date | str, member: str | None = None
) -> PostingReport:
    """Record as paid whatever was open on a day, and still is."""
    books, day = Bookkeeping.at(location).checked(), parsed_day(until, "paid_until")
    moved, member = movements(books.items, books.documents), member and composed(str(member))
    if day is None or (member and member not in moved):
        raise NotFoundError(f"{member!r} has no document and no posting", field="member")
    later = [document for document in books.documents if document.date > day]
    newer = {document.number for document in later}
    for name in [member] if member else sorted(moved):
        account = books.items.account(name)
        for item in list(account.asked):
            made = books.items.status(item.posting).record
            if newer.isdisjoint(item.documents) and (made.date <= day or made.kind == "requested"):
                books.add(
                    kind="paid", date=day, member=name, micros=item.micros, documents=item.documents
                )
        unasked = account.for_runs + account.held
        older = unasked - sum(
            d.gross_micros
            for d in later
            if d.member == name and (account.held or d.number in account.unbatched)
        )
        # A later document may have been set off against an older one, so both figures are limits.
        micros = sorted((0, unasked, older))[1]
        if micros > 0 and account.asked and not account.unbatched:
            continue  # it would be taken for a payment of what was asked for later
        if micros:
            kind = "paid" if micros > 0 else "paid_out"
            books.add(kind=kind, date=day, member=name, micros=micros, documents=account.unbatched)
    return committed(books)


def undo(location: Location, number: int) -> PostingReport:
    """Take back a posting that the treasurer made, or the match of a bank line."""
    books = Bookkeeping.at(location).checked()
    if number not in books.items.statuses:
        raise NotFoundError(f"there is no posting {number}", field="undo")
    undone = books.items.status(number).record
    books.add(
        kind="reversal",
        date=books.today,
        member=undone.member,
        micros=-undone.micros,
        refers_to=number,
    )
    return committed(books)


def charge(
    location: Location, member: str, amount: Amount, text: str, vat_rate: float | None = None
) -> PostingReport:
    """Put a line on a member's next invoice. The amount is before VAT, and may be negative."""
    if (
        not isinstance(text, str)
        or not 0 < len(text := composed(" ".join(text.split()))) <= 140
        or not text.isprintable()
    ):
        raise InputError("give 1 to 140 characters that can be printed", field="text")
    for character in sorted(characters_without_font(text))[:1]:
        raise InputError(f"no font here has U+{ord(character):04X}; respell it", field="text")
    books = Bookkeeping.at(location)
    fields = {"member": composed(str(member)), "micros": micros_of(amount), "reference": text}
    same = [c.number for c in books.items.unbilled_charges() if fields.items() <= vars(c).items()]
    books.add(kind="charge", date=books.today, vat_rate=vat_rate, **fields)
    return committed(
        books, [f"posting {n} is the same; `wattpool record` can undo one" for n in same]
    )


def account_statements(
    location: Location,
    parties: Parties,
    *,
    member: str | None = None,
    period: str | None = None,
    out: Path | None = None,
) -> tuple[list[Path], list[str]]:
    """Write each member's account statement as a PDF. Returns the files, and notes."""
    books, period = Bookkeeping.at(location), period and checked_period(period)
    register, member = register_for(books.location, parties), member and composed(str(member))
    if member and not (books.items.has_account(member) and member in register.members):
        raise NotFoundError(f"{member!r} has no account, or no row in the register", field="member")
    books.folders["accounts"] = out or books.folders["accounts"]
    members = (
        [member] if member else [m for m, a in sorted(books.items.accounts.items()) if not a.erased]
    )
    notes = [
        f"{register.name}: there is no row for the member {m!r}"
        for m in members
        if m not in register.members
    ]
    return list(
        write_account_statements(books, register, members, period).values()
    ), register.notes + notes


def write_account_statements(
    books: Bookkeeping, register: MemberRegister, members: list[str], period: str | None = None
) -> dict[str, Path]:
    moved, paths = movements(books.items, books.documents), {}
    parties = [register.members[member] for member in members if member in register.members]
    for party in (register.community, *parties):
        text = (
            party.member
            + party.name
            + party.street
            + party.postcode
            + party.city
            + party.tax_number
        )
        for character in sorted(characters_without_font(text))[:1] if not text.isascii() else ():
            raise InputError(f"{party.place}: no font here has U+{ord(character):04X}; respell it")
    make_folder(books.folders["accounts"])
    for party in parties:
        member, letter = party.member, Letter(register.community, party)
        pdf = render_account_statement(
            letter,
            books.items.account(member),
            moved[member],
            books.community.currency,
            books.today,
            period,
        )
        paths[member] = books.folders["accounts"] / statement_name(member)
        replace_file(paths[member], pdf)
    return paths


def statement_name(member: str) -> str:
    return f"account-{quote(member, safe='')[:200]}.pdf"


def micros_of(amount: Amount) -> int:
    """Parse an amount of money. A comma is its decimal mark, unless it could group thousands."""
    text = f"{amount:.6f}" if isinstance(amount, float) else str(amount).strip()
    if not re.fullmatch(r"[+-]?\d{1,11}(\.\d{1,6}|,\d\d?)?", text, re.ASCII) or re.fullmatch(
        r"[+-]?[1-9]\d{0,2}\.000", text
    ):
        raise InputError(f"{text[:30]!r} is no amount; write one such as 1234.50", field="amount")
    if not (micros := int(Decimal(text.replace(",", ".")).scaleb(6))):
        raise InputError("it is zero", field="amount")
    return micros


def committed(books: Bookkeeping, warnings: list[str] | None = None) -> PostingReport:
    postings = books.commit()
    members = sorted({posting.member for posting in postings if posting.member})
    balances = {member: books.items.account(member).open_micros for member in members}
    return PostingReport(books.community.currency, postings, balances, warnings or [])


def _sent_payment(books: Bookkeeping, member: str, micros: int, reference: str) -> PostingRecord:
    """Return the member's latest payment of that amount that has not come back."""
    statuses = (s for s in books.items.standing(*SENT) if s.record.member == member)
    payments = [s.record for s in statuses if not {"returned", "void"} & s.followed_by.keys()]
    if same := [payment for payment in payments if abs(payment.micros) == micros]:
        same = [payment for payment in same if payment.reference == reference] or same
        if len(latest := {payment.kind: payment for payment in same}) > 1:
            ids = " or ".join(f"{p.reference} for the {kind}" for kind, p in latest.items())
            cause = f"{member!r} has a debit and a transfer of that amount"
            raise InputError(f"{cause}; give the option `reference` {ids}", code="ambiguous")
        return same[-1]
    currency = books.community.currency
    amounts = ", ".join(str(in_currency(abs(p.micros), currency)) for p in payments[-3:]) or "none"
    cause = f"no run has a payment of that amount for {member!r} that could come back"
    raise NotFoundError(
        f"{cause}; the latest are: {amounts}. Leave out the bank's fee", field="amount"
    )
