"""Make, preview or void a payment run, and write its files for the bank."""

import datetime
import hashlib
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from settlement.billing.members.open_items import PostingStatus
from settlement.model.base import LAST_YEAR, composed
from settlement.model.currency import in_currency
from settlement.model.postings import SENT, WAITING, Posting
from settlement.model.records import PostingRecord
from streams.errors import InputError, NotFoundError, check_choice
from streams.inputs.bank_details import has_payment_files, is_qr_iban
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.bank_days import business_day, first_collection_day, submission_days
from streams.invoicing.debit_notice import render_debit_notice
from streams.invoicing.mandates import MandateHistory, mandate_marks
from streams.invoicing.payments import Payment, PaymentFile, remittance_text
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

PAYEES_FILE = "to-pay.csv"
_PAYEE_COLUMNS = ["member", "account_holder", "iban", "bic", "amount", "currency", "text"]
_DAYS_TO_PAY = 14
_MOST_MICROS = 999_999_999_990_000  # that a SEPA payment may have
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
    currency: str
    payments: list[PostingRecord] = field(
        default_factory=list
    )  # of the run that was made or voided
    deferred: list[str] = field(default_factory=list)  # why members wait for a later run
    requests: dict[str, Path] = field(default_factory=dict)  # the letters that ask members to pay
    written: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what reading the register left out
    warnings: list[str] = field(default_factory=list)
    notices: dict[str, Path] = field(default_factory=dict)  # of debits that were not so announced
    # By file of debits, the first and the last day on which the bank takes it.
    submission: dict[Path, tuple[datetime.date, datetime.date]] = field(default_factory=dict)
    payees: dict[str, int] = field(default_factory=dict)  # micros to pay by hand, without a file


def make_payments(
    location: Location, parties: Parties | None, options: RunOptions
) -> PaymentsReport:
    """Move what is open in a new run, or do as the options say with an earlier run.

    Unless it is a preview, it also writes the journal, and the files of an interrupted run.
    """
    books = Bookkeeping.at(location).checked(payments=options.out)
    options = _checked(options, books)
    report = PaymentsReport(books.folders["payments"] / "journal.csv", books.community.currency)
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
        _write_files(books, options.again, report)
    return report


def _checked(options: RunOptions, books: Bookkeeping) -> RunOptions:
    if options.again is not None and (
        options.date or options.member or options.void or options.preview
    ):
        raise InputError(
            "the option `again` writes a run's files as they were; for another date or other "
            "members, take the run back with the option `void`, and make a new one"
        )
    for name in options.include:
        check_choice("include", name, WAITING)
    if options.only not in (None, "debits", "transfers") or (options.only and options.void is None):
        raise InputError("give `debits` or `transfers`, with the option `void`", field="only")
    member = None if options.member is None else composed(str(options.member))
    if member is not None and not books.items.has_account(member):
        raise NotFoundError(f"{member!r} has no document and no posting", field="member")
    return replace(options, member=member)


def _new_run(
    books: Bookkeeping, register: MemberRegister, options: RunOptions, report: PaymentsReport
) -> None:
    members = [options.member] if options.member else sorted(books.items.accounts)
    mandates, payments = MandateHistory(books.items), list[Payment]()
    for member in members:
        party, account = register.members.get(member), books.items.account(member)
        if party and (account.for_runs > 0 or options.include):
            register.members[member] = mandates.checked(party, books.today, register.notes)
        payments += filter(None, [_payment(books, member, register, options, report)])
    if not has_payment_files(report.currency, register.community.iban):
        _list_payees(books, register.community, payments, report, preview=options.preview)
    elif payments := _scheduled(books, register, payments, options.date, report):
        _check_own_account(register.community, payments, report)
        with books.location.reading() as (database, _):
            payments = [
                replace(p, has_new_account=mandates.has_new_account(p.party, database))
                for p in payments
            ]
        _post_run(books, register, payments, report, preview=options.preview)
    if report.requests and not options.preview:
        report.requests = write_account_statements(books, register, list(report.requests))


def _check_own_account(own: Party, payments: list[Payment], report: PaymentsReport) -> None:
    has_debits = any(payment.micros > 0 for payment in payments)
    needed = {"iban": own.iban, "creditor_id": own.creditor_id or not has_debits}
    faults = [f"{name}: is empty" for name, value in needed.items() if not value]
    if faults := [f"{own.place}: {fault}" for fault in (*faults, own.account_fault) if fault]:
        raise InputError.listing(faults).about("not_paid")
    if is_qr_iban(own.iban):
        report.warnings.append(
            f"{own.place}: iban: banks pay from the account's ordinary IBAN, and this is its "
            "QR-IBAN. For payment runs, name a file that has the other with the option `config`"
        )


def _scheduled(
    books: Bookkeeping,
    register: MemberRegister,
    payments: list[Payment],
    date: datetime.date | str | None,
    report: PaymentsReport,
) -> list[Payment]:
    """Give each payment its day, and leave out those that have to wait for a later run."""
    debits = [payment for payment in payments if payment.micros > 0]
    tomorrow, first = books.today + datetime.timedelta(1), first_collection_day(books.today)
    noticed = books.today + datetime.timedelta(register.issuer.debit_notice_days)
    if (given := parsed_day(date, "date")) and payments:
        earliest = max([tomorrow, *(books.items.account(p.party.member).due for p in debits)])
        if given < earliest:
            cause = f"the option `date` is {given}, and the earliest collection date is {earliest}"
            raise InputError(cause).about("not_paid")
        if given.year > LAST_YEAR:
            raise InputError(f"the option `date` is {given}, which is too far ahead")
        if (day := business_day(max(given, first) if debits else given)) != given:
            report.warnings.append(f"banks cannot act on {given}, so the day is {day}")
        given = day
    dated = []
    for payment in debits:
        account, party = books.items.account(payment.party.member), payment.party
        announced = account.announced_day
        if not announced or announced < max(first, account.due):
            announced = max(noticed, first, account.due)
        day = given or business_day(announced)
        if (party.mandate_date or day) > day:
            report.deferred.append(f"{party.place}: mandate_date: is after {day}")
            continue
        if day != account.announced_day and day < noticed:
            report.warnings.append(
                f"{party.member!r} is told of its debit only {(day - books.today).days} days "
                f"before, and is owed {register.issuer.debit_notice_days} unless it agrees"
            )
        dated.append(replace(payment, day=day))
    soonest = min((payment.day for payment in dated), default=first)
    for payment in list(dated):
        opens, closes = submission_days([soonest, payment.day])
        if opens > closes:
            name = payment.party.member
            report.deferred.append(
                f"{name!r} is debited on {payment.day}, too late for this file; make another run"
            )
            dated.remove(payment)
    # The community pays out once it has collected.
    day = given or max([business_day(tomorrow), *(payment.day for payment in dated)])
    coming = {p.member: p.date for p in unconfirmed(books.items) if p.micros > 0 and p.date > day}
    for payment in (payment for payment in payments if payment.micros < 0):
        if (name := payment.party.member) in coming:
            report.deferred.append(f"{name!r} is not paid before its debit of {coming[name]}")
        else:
            dated.append(replace(payment, day=day))
    return sorted(dated, key=lambda payment: payment.party.member)


def _list_payees(
    books: Bookkeeping,
    own: Party,
    payments: list[Payment],
    report: PaymentsReport,
    *,
    preview: bool,
) -> None:
    """List whom to pay by hand. Nothing counts as moved until it is recorded or reconciled."""
    report.payees = {payment.party.member: -payment.micros for payment in payments}
    rows = (
        {"account_holder": p.party.account_holder or p.party.name, "currency": report.currency}
        | {"member": p.party.member, "iban": p.party.iban, "bic": p.party.bic}
        | {"amount": in_currency(-p.micros, report.currency), "text": remittance_text(p, own.iban)}
        for p in payments
    )
    if not preview:  # even if it is empty, lest an older list be paid again
        make_folder(folder := books.folders["payments"])
        replace_file(folder / PAYEES_FILE, csv_text(_PAYEE_COLUMNS, rows))
        report.written.append(folder / PAYEES_FILE)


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
            why = _WHY_IT_WAITS[part].format(in_currency(micros, report.currency))
            waits.append(
                f"{member!r}: {why}; a run takes that only with the option `include` {part}"
            )
    if not (micros := account.for_runs):
        return None
    has_files = has_payment_files(report.currency, register.community.iban)
    if party is None:
        waits.append(f"{register.name}: there is no row for the member {member!r}")
    elif micros < 0 and has_files and (party.account_fault or not party.iban):
        fault = party.account_fault or "iban: is empty"
        waits.append(f"{party.place}: {fault}, so {member!r} is not paid")
    elif has_files and abs(micros) > _MOST_MICROS:
        waits.append(f"{member!r} has more open than one payment can move")
    elif micros < 0 or (party.mandate and report.currency == "EUR"):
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
    books: Bookkeeping,
    register: MemberRegister,
    payments: list[Payment],
    report: PaymentsReport,
    *,
    preview: bool,
) -> None:
    # A bank refuses a repeated message id. The hash keeps it unique if a run's number is reused.
    run, community = books.items.counts.runs + 1, books.community.id
    content = community, [(p.party.member, p.micros, p.documents) for p in payments]
    digest = hashlib.sha256(repr(content).encode()).hexdigest()
    payments = [replace(p, reference=payment_id(run, digest, n)) for n, p in enumerate(payments, 1)]
    postings, files = [], {}
    for kind in SENT:
        if own := [payment for payment in payments if SENT[payment.micros < 0] == kind]:
            batch = batch_id(kind, run, digest)
            xml = PaymentFile(batch, register, report.currency, own).xml()
            common = {"run": run, "batch": batch, "sha256": hashlib.sha256(xml).hexdigest()}
            postings += [
                Posting.model_validate(
                    {"kind": kind, "date": p.day, "member": p.party.member, "micros": p.micros}
                    | {"documents": p.documents, "reference": p.reference}
                    | {
                        "marks": mandate_marks(community, p.party.mandate, p.party.iban)
                        if p.micros > 0
                        else []
                    }
                    | common
                )
                for p in own
            ]
            files[stored.file_name(postings[-1])] = xml
    unannounced = [
        p
        for p in payments
        if p.micros > 0 and p.day != books.items.account(p.party.member).announced_day
    ]
    try:
        records = books.add_all(postings)
    except InputError as error:
        raise error.about("not_paid") from None
    report.payments = sorted(records, key=lambda record: record.member or "")
    report.notices = {payment.party.member: Path() for payment in unannounced}
    for payment in () if preview else unannounced:
        pdf = render_debit_notice(register.community, payment, books.today)
        notice = books.add(
            kind="announced",
            date=books.today,
            member=payment.party.member,
            micros=payment.micros,
            due=payment.day,
            reference=payment.reference,
            sha256=hashlib.sha256(pdf).hexdigest(),
        )
        files[stored.file_name(notice)] = pdf
    if not preview:
        with open_to_append(books.location.address) as database:
            for name, file in files.items():
                stored.store_attachment(database, community, name, file)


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


def _write_files(books: Bookkeeping, again: int | None, report: PaymentsReport) -> None:
    """Write the files that were never handed out, or a run's again, and put void ones aside."""
    folder, community, written = books.folders["payments"], books.community.id, report.written
    files = defaultdict[Path, list[PostingStatus]](list)
    for status in books.items.standing(*SENT):
        files[folder / stored.file_name(status.record)].append(status)
    make_folder(folder)
    with open_to_read(books.location.address) as database:
        unwritten = {p for p, own in files.items() if stored.is_unwritten(database, own[0].record)}
        columns, rows = EXPORTS["journal"]
        replace_file(report.journal, csv_text(columns, rows(database, community)))
    _write_notices(books, again, report)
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
                    if first.kind == "debit":
                        report.submission[path] = submission_days([s.record.date for s in statuses])
    if again is not None and not written:
        cause = f"the ledger has no file of a payment run {again} that the bank has yet to get"
        raise InputError(cause).about("not_found", "again")


def _write_notices(books: Bookkeeping, again: int | None, report: PaymentsReport) -> None:
    """Write the notices of the files that are about to be written, and put void ones aside."""
    debits = {(s.record.member, s.record.reference): s for s in books.items.standing("debit")}
    with open_to_append(books.location.address) as database:
        for notice in (status.record for status in books.items.standing("announced")):
            path = books.folders["payments"] / "notices" / stored.file_name(notice)
            if (debit := debits.get((notice.member, notice.reference))) is None:
                continue
            if "void" in debit.followed_by:
                with unwritable(path), suppress(FileNotFoundError):
                    path.replace(path.with_suffix(".void"))
                continue
            is_wanted = debit.record.run == again or stored.is_unwritten(database, debit.record)
            if is_wanted and (pdf := stored.attachment(database, notice)):
                make_folder(path.parent)
                replace_file(path, pdf)
                report.notices[notice.member or ""] = path
