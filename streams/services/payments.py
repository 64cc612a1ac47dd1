"""Make, preview or void a payment run, and write its files for the bank."""

import datetime
import hashlib
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from settlement.billing.members.open_items import PostingStatus
from settlement.model.base import composed
from settlement.model.currency import in_currency
from settlement.model.faults import unknown_name
from settlement.model.postings import SENT, WAITING, Posting
from settlement.model.records import PostingRecord
from streams.errors import InputError, NotFoundError
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.payments import Payment, sepa_xml
from streams.invoicing.references import batch_id, payment_id
from streams.ledger import postings as stored
from streams.ledger.exports import EXPORTS, csv_text
from streams.ledger.places import open_to_append, open_to_read
from streams.ledger.reports.members import unconfirmed
from streams.services.accounts import write_account_statements
from streams.services.bookkeeping import Bookkeeping, parsed_day
from streams.services.location import Location
from streams.services.parties import Parties, register_for
from streams.system.files import make_folder, replace_file, unwritable

_DAYS_TO_PAY = 14
_WHY_IT_WAITS = {
    "returned": "its debit came back, and it owes {}",
    "held": "{} may have been settled before a backup was restored, or have been written off",
}


@dataclass(frozen=True)
class RunOptions:
    date: datetime.date | str | None = None  # on which the bank is to act
    member: str | None = None  # only this one
    include: Collection[str] = ()  # what a run would leave waiting: any of `WAITING`
    preview: bool = False
    again: int | None = None  # write this run's files again, in place of a new run
    void: int | None = None  # take this run back, in place of a new run
    only: str | None = None  # with `void`: its "debits" or its "transfers"
    out: Path | None = None


@dataclass
class PaymentsReport:
    journal: Path
    payments: list[PostingRecord] = field(
        default_factory=list
    )  # of the run that was made or voided
    deferred: list[str] = field(default_factory=list)  # why members wait for a later run
    requests: dict[str, Path] = field(default_factory=dict)  # the letters that ask members to pay
    written: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what reading the register left out


def make_payments(
    location: Location, parties: Parties | None, options: RunOptions
) -> PaymentsReport:
    """Move what is open in a new run, or do as the options say with an earlier run.

    Unless it is a preview, it also writes the journal, and the files of an interrupted run.
    """
    books = Bookkeeping.at(location).checked(payments=options.out)
    options = _checked(options, books)
    report = PaymentsReport(books.folders["payments"] / "journal.csv")
    if options.void is not None:
        report.payments = _void(books, options.void, options)
    elif options.again is None:
        if parties is None:
            raise InputError("the option `members` is missing")
        _new_run(books, register := register_for(books.location, parties), options, report)
        report.notes = register.notes
    if not options.preview:
        books.commit()
        # Only now, so that no file is ever written for a run that is not posted.
        report.written = _write_files(books, options.again, report.journal)
    return report


def _checked(options: RunOptions, books: Bookkeeping) -> RunOptions:
    if options.again is not None and (
        options.date or options.member or options.void or options.preview
    ):
        raise InputError(
            "the option `again` writes a run's files as they were; for another date or other "
            "members, take the run back with the option `void`, and make a new one"
        )
    for name in {*options.include} - {*WAITING}:
        raise InputError(unknown_name(str(name), WAITING), field="include")
    if options.only not in (None, "debits", "transfers") or (options.only and options.void is None):
        raise InputError("give `debits` or `transfers`, with the option `void`", field="only")
    member = None if options.member is None else composed(str(options.member))
    if member is not None and not books.items.has_account(member):
        raise NotFoundError(f"{member!r} has no document and no posting", field="member")
    return replace(options, member=member)


def _new_run(
    books: Bookkeeping, register: MemberRegister, options: RunOptions, report: PaymentsReport
) -> None:
    if (currency := books.community.currency) != "EUR":
        raise InputError(
            f"SEPA moves only euros, and the community bills in {currency}; `wattpool export` "
            "lists the balances, and `wattpool record` takes what you pay by hand"
        )
    members = [options.member] if options.member else sorted(books.items.accounts)
    payments = [
        p for member in members if (p := _payment(books, member, register, options, report))
    ]
    debits = [payment for payment in payments if payment.micros > 0]
    dues = (books.items.account(payment.party.member).due for payment in debits)
    earliest = max([books.today + datetime.timedelta(days=1), *dues])
    day, issuer = parsed_day(options.date, "date") or earliest, register.community
    for payment in debits:
        if (payment.party.mandate_date or day) > day:
            report.deferred.append(f"{payment.party.place}: mandate_date: is after {day}")
            payments.remove(payment)
    coming = {p.member: p.date for p in unconfirmed(books.items) if p.micros > 0 and p.date > day}
    for payment in [p for p in payments if p.micros < 0 and p.party.member in coming]:
        name = payment.party.member
        report.deferred.append(f"{name!r} is not paid before its debit of {coming[name]}")
        payments.remove(payment)
    needed = {"iban": issuer.iban, "creditor_id": issuer.creditor_id or not debits}
    faults = [f"{issuer.place}: {name}: is empty" for name, value in needed.items() if not value]
    if day < earliest:
        faults.append(f"the option `date` is {day}, and the earliest collection date is {earliest}")
    if payments and faults:
        raise InputError.listing(faults).about("not_paid")
    if payments:
        report.payments = _post_run(books, issuer, payments, day, preview=options.preview)
    if report.requests and not options.preview:
        report.requests = write_account_statements(books, register, list(report.requests))


def _payment(
    books: Bookkeeping,
    member: str,
    register: MemberRegister,
    options: RunOptions,
    report: PaymentsReport,
) -> Payment | None:
    """Return what a run moves for a member. Otherwise the report says why it moves nothing."""
    account = books.items.account(member)
    party = register.members.get(member)
    waits = report.deferred
    if account.unrendered:
        waits.append(
            f"{min(account.unrendered)} has no PDF yet, so {member!r} waits; run `wattpool invoice`"
        )
        return None
    for part in WAITING:
        if (micros := account.waiting()[part]) and part in options.include:
            books.add(kind="released", date=books.today, member=member, reference=part)
        elif micros and part in _WHY_IT_WAITS:
            why = _WHY_IT_WAITS[part].format(in_currency(micros, "EUR"))
            waits.append(
                f"{member!r}: {why}; a run takes that only with the option `include` {part}"
            )
    if not (micros := account.for_runs):
        return None
    if party is None:
        waits.append(f"{register.name}: there is no row for the member {member!r}")
    elif micros < 0 and not party.iban:
        waits.append(f"{party.place}: iban: is empty, so {member!r} is not paid")
    elif micros < 0 or party.mandate:
        return Payment(party, micros, list(dict.fromkeys(account.unbatched))[-1000:])
    elif account.awaits_replacement:
        waits.append(
            f"{member!r} has no mandate, and owes for a cancellation; invoice its period again"
        )
    else:
        due = max(account.due, books.today + datetime.timedelta(days=_DAYS_TO_PAY))
        books.add(kind="requested", date=books.today, member=member, micros=micros, due=due)
        report.requests[member] = Path()
    return None


def _post_run(
    books: Bookkeeping, issuer: Party, payments: list[Payment], day: datetime.date, *, preview: bool
) -> list[PostingRecord]:
    # A bank refuses a repeated message id. The hash keeps it unique if a run's number is reused.
    run, community = books.items.counts.runs + 1, books.community.id
    content = community, [(p.party.member, p.micros, p.documents) for p in payments]
    digest = hashlib.sha256(repr(content).encode()).hexdigest()
    payments = [replace(p, reference=payment_id(run, digest, n)) for n, p in enumerate(payments, 1)]
    postings, files = [], {}
    for kind in SENT:
        if own := [payment for payment in payments if SENT[payment.micros < 0] == kind]:
            xml = sepa_xml(batch := batch_id(kind, run, digest), issuer, own, day)
            common = {"run": run, "batch": batch, "sha256": hashlib.sha256(xml).hexdigest()}
            postings += [
                Posting.model_validate(
                    {"kind": kind, "date": day, "member": p.party.member, "micros": p.micros}
                    | {"documents": p.documents, "reference": p.reference}
                    | common
                )
                for p in own
            ]
            files[stored.file_name(postings[-1])] = xml
    try:
        records = books.add_all(postings)
    except InputError as error:
        raise error.about("not_paid") from None
    if not preview:
        with open_to_append(books.location.address) as database:
            for name, xml in files.items():
                stored.store_attachment(database, community, name, xml)
    return sorted(records, key=lambda record: record.member or "")


def _void(books: Bookkeeping, run: int, options: RunOptions) -> list[PostingRecord]:
    """Void a run's payments, or some of them. Returns those that were not void already."""
    statuses = [
        status
        for status in books.items.standing(*SENT)
        if status.record.run == run
        and options.member in (None, status.record.member)
        and options.only in (None, f"{status.record.kind}s")
    ]
    if not statuses:
        raise InputError(f"the ledger has no such payment in a run {run}").about(
            "not_found", "void"
        )
    payments = [status.record for status in statuses if "void" not in status.followed_by]
    for p in payments:
        books.add(
            kind="void",
            date=p.date,
            member=p.member,
            micros=-p.micros,
            refers_to=p.number,
            reference=p.reference,
        )
    return payments


def _write_files(books: Bookkeeping, again: int | None, journal: Path) -> list[Path]:
    """Write the files that were never handed out, or a run's again, and put void ones aside."""
    folder, community, written = books.folders["payments"], books.community.id, []
    files = defaultdict[Path, list[PostingStatus]](list)
    for status in books.items.standing(*SENT):
        files[folder / stored.file_name(status.record)].append(status)
    make_folder(folder)
    with open_to_read(books.location.address) as database:
        unwritten = {p for p, own in files.items() if stored.is_unwritten(database, own[0].record)}
        columns, rows = EXPORTS["journal"]
        replace_file(journal, csv_text(columns, rows(database, community)))
    for path, statuses in files.items():
        first, is_void = statuses[0].record, ["void" in s.followed_by for s in statuses]
        is_unused = not any(status.followed_by for status in statuses)
        if all(is_void) and path.exists():
            with unwritable(path):
                path.replace(path.with_suffix(".void"))
        elif is_unused and (first.run == again or (again is None and path in unwritten)):
            with open_to_append(books.location.address) as database:
                if xml := stored.attachment(database, first):
                    replace_file(path, xml)
                    stored.note_written(database, first)
                    written.append(path)
    if again is not None and not written:
        cause = f"the ledger has no file of a payment run {again} that the bank has yet to get"
        raise InputError(cause).about("not_found", "again")
    return written
