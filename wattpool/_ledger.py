"""Keep a community's books from Python, as the command line does."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from settlement.errors import InputError
from settlement.model.base import composed
from settlement.model.currency import in_currency
from streams.inputs.config_file import Config, path_of
from streams.services import (
    access,
    accounts,
    audit,
    deliveries,
    erasure,
    exports,
    invoices,
    leaving,
    mail,
    payments,
    reconciling,
    recovery,
    terms,
    year_end,
)
from streams.services.deliveries import DeliveryOptions, RunReport
from streams.services.frames import frame_of
from streams.services.location import Location
from streams.services.outbox import MailOptions, MailReport
from streams.services.parties import Parties
from streams.services.reports import Reports
from streams.services.status import community_statuses
from wattpool._arguments import Options, Table, Tables, delivery_files, files_of, hints_of

_Path = str | PathLike[str]
_Day = datetime.date | str | None
_Amount = Decimal | float | str
_CHANGES = ["member", "period", "before", "after", "due_difference", "adjusted"]
_DOCUMENTS = ["number", "member", "kind", "cancels", "net", "vat", "gross", "paid_by"]
_PAYMENTS = ["run", "date", "member", "amount", "documents"]
_MESSAGES = [
    *("member", "status", "cause", "address", "subject", "text", "documents", "step", "amount")
]


@dataclass(frozen=True, eq=False)
class Result:
    """What a call has done; or for a preview or a dry run, what it would do."""

    table: pd.DataFrame
    files: list[Path] = field(default_factory=list)  # the PDFs, payment files or drafts written
    notes: list[str] = field(default_factory=list)  # all that the command would note or warn of
    refusals: list[str] = field(default_factory=list)  # of a previewed order, or of messages


class Ledger:
    """A folder's ledger, which the first `run` makes, or the address of a sink's.

    A sink's needs the `bootstrap` and `prefix` of its topics, and a `community` if it has several.
    Every method raises `InputError` for bad input.
    """

    def __init__(
        self,
        location: _Path,
        *,
        community: str | None = None,
        bootstrap: str = Location.bootstrap,
        prefix: str = Location.prefix,
    ) -> None:
        address = location if isinstance(location, str) else str(_path(location, "location"))
        self._location = Location(address, community and composed(community), bootstrap, prefix)

    def run(
        self,
        config: Config,
        readings: Tables,
        *,
        forecasts: Tables = (),
        prices: Tables = (),
        options: Options = None,
        restate: bool = False,
        dry_run: bool = False,
        accept_future: bool = False,
    ) -> Result:
        """Settle readings as `settle` does, and store them. The table has each changed amount."""
        notes: list[str] = []
        files = delivery_files(readings, forecasts, prices, options, notes)
        how = DeliveryOptions(restate, dry_run, accept_future)
        report = deliveries.import_files(self._location, config, files, how)
        report.result.require_prices(path_of(config))
        notes += (f"already in the ledger: {name}" for name in report.files)
        return _changes(report, notes)

    def configure(self, config: Config, *, restate: bool = False, dry_run: bool = False) -> Result:
        """Change the terms, without any readings."""
        how = DeliveryOptions(restate, dry_run)
        return _changes(deliveries.configure(self._location, config, how), [])

    def withdraw(self, files: Tables, *, options: Options = None, dry_run: bool = False) -> Result:
        """Take back files or DataFrames that were given, as if the ledger had never had them."""
        if not (given := files_of(files, "files", [])):
            raise InputError("give at least one file or DataFrame", field="files")
        how = DeliveryOptions(dry_run=dry_run)
        return _changes(deliveries.withdraw(self._location, given, hints_of(options), how), [])

    def invoice(
        self,
        period: str | None = None,
        *,
        members: Table,
        date: _Day = None,
        cancel: str | None = None,
        preview: bool = False,
        days_to_pay: int = 14,
        max_estimated: float | None = None,
        accept_estimates: bool = False,
        keep_terms: bool = False,
        leave_out: Sequence[str] = (),
        first_number: int | None = None,
        number_prefix: str | None = None,
        config: Config | None = None,
        options: Options = None,
        out: _Path | None = None,
    ) -> Result:
        """Issue a period's documents, or `cancel` one by its number. The table lists them."""
        accepted = {"accept_estimates": accept_estimates, "keep_terms": keep_terms}
        numbering = {"first_number": first_number, "number_prefix": number_prefix}
        order = invoices.invoice_order(
            period,
            cancel,
            date,
            max_estimated=max_estimated,
            leave_out=_listed(leave_out),
            **accepted,
            **numbering,
        )
        report = invoices.issue_invoices(
            self._location,
            order,
            _parties(members, config, options),
            preview=preview,
            days_to_pay=days_to_pay,
            out=_folder(out),
        )
        rows = [
            vars(view.record)
            | {"paid_by": view.payment_route}
            | {
                name: in_currency(getattr(view.record, f"{name}_micros"), view.record.currency)
                for name in ("net", "vat", "gross")
            }
            for view in report.documents
        ]
        notes, refusals = report.notes + report.warnings, [r.cause for r in report.refusals]
        return Result(frame_of(rows, _DOCUMENTS), report.written, notes, refusals)

    def payments(
        self,
        members: Table | None = None,
        *,
        date: _Day = None,
        again: int | None = None,
        preview: bool = False,
        member: str | None = None,
        include: Sequence[str] = (),
        void: int | None = None,
        only: str | None = None,
        config: Config | None = None,
        options: Options = None,
        out: _Path | None = None,
    ) -> Result:
        """Make the next payment run, `void` one, or write one `again`. Debits are positive."""
        parties = None if members is None else _parties(members, config, options)
        how = payments.RunOptions(
            date, member, _listed(include), preview, again, void, only, _folder(out)
        )
        report = payments.make_payments(self._location, parties, how)
        rows = (accounts.posting_row(payment, "EUR") for payment in report.payments)
        asked = [f"{name!r} has no mandate, and is asked to pay" for name in report.requests]
        files = report.written + list(report.requests.values()) * (not preview)
        return Result(frame_of(rows, _PAYMENTS), files, report.notes + report.deferred + asked)

    def send(
        self,
        members: Table,
        *,
        since: _Day = None,
        again: bool = False,
        preview: bool = False,
        member: str | None = None,
        eml: bool = False,
        out: _Path | None = None,
        server: str | None = None,
        port: int | None = None,
        security: str | None = None,
        user: str | None = None,
        password_file: _Path | None = None,
        ca_file: _Path | None = None,
        sender: str | None = None,
        url: str | None = None,
        token: str | None = None,
        config: Config | None = None,
        options: Options = None,
    ) -> Result:
        """E-mail each member its new documents. `refusals` names the messages that failed."""
        files = _optional(password_file, "password_file"), _optional(ca_file, "ca_file")
        login = server, port, security, user, sender, url, token or access.operators_token(None)
        how = MailOptions(*login, *files, eml, _folder(out), member, preview)
        parties = _parties(members, config, options)
        return _mailed(mail.send_documents(self._location, parties, how, since=since, again=again))

    def remind(
        self,
        members: Table,
        *,
        days: int = mail.DAYS_BETWEEN_REMINDERS,
        preview: bool = False,
        member: str | None = None,
        eml: bool = False,
        out: _Path | None = None,
        server: str | None = None,
        port: int | None = None,
        security: str | None = None,
        user: str | None = None,
        password_file: _Path | None = None,
        ca_file: _Path | None = None,
        sender: str | None = None,
        url: str | None = None,
        token: str | None = None,
        config: Config | None = None,
        options: Options = None,
    ) -> Result:
        """E-mail the next reminder to each member that is overdue, as `send` does."""
        files = _optional(password_file, "password_file"), _optional(ca_file, "ca_file")
        login = server, port, security, user, sender, url, token or access.operators_token(None)
        how = MailOptions(*login, *files, eml, _folder(out), member, preview)
        parties = _parties(members, config, options)
        return _mailed(mail.send_reminders(self._location, parties, how, days=_whole(days)))

    def record(
        self, kind: str, member: str, amount: _Amount, *, date: _Day = None, reference: str = ""
    ) -> Result:
        """Record `paid`, `paid-out`, `returned`, `written-off`, `advance` or `opening`."""
        return _posted(
            accounts.record(self._location, kind, member, amount, date=date, reference=reference)
        )

    def mark_as_paid(self, until: datetime.date | str, *, member: str | None = None) -> Result:
        """Record as paid all that is open of the documents up to a day."""
        return _posted(accounts.mark_as_paid(self._location, until, member))

    def undo(self, posting: int) -> Result:
        """Take back a posting by its number: a record, a charge, or the match of a bank line."""
        return _posted(accounts.undo(self._location, _whole(posting)))

    def charge(
        self, member: str, amount: _Amount, *, text: str, vat_rate: float | None = None
    ) -> Result:
        """Put a line on a member's next invoice. The amount is before VAT, and may be negative."""
        return _posted(accounts.charge(self._location, member, amount, text, vat_rate))

    def reconcile(
        self,
        files: Tables,
        *,
        members: Table | None = None,
        preview: bool = False,
        account: str | None = None,
        config: Config | None = None,
        options: Options = None,
    ) -> Result:
        """Read bank statements, and match their lines. The table has the postings."""
        register = None if members is None else _parties(members, None, None).members
        hints = hints_of(options).of(Path())
        how = reconciling.StatementOptions(
            register, config, account, hints.encoding, hints.date_order, hints.decimal, preview
        )
        report = reconciling.reconcile(self._location, files_of(files, "files", []), how)
        return _posted(report, report.notes)

    def assign(
        self,
        line: int | str,
        *,
        member: str | None = None,
        run: int | None = None,
        set_aside: str | None = None,
        amount: _Amount | None = None,
        advance: bool = False,
    ) -> Result:
        """Explain a line of the export `unmatched`: by a `member`, a `run`, or `set_aside`."""
        return _posted(
            reconciling.assign(
                self._location,
                line,
                member=member,
                run=run,
                set_aside=set_aside,
                amount=amount,
                advance=advance,
            )
        )

    def accounts(
        self,
        members: Table,
        *,
        member: str | None = None,
        period: str | None = None,
        config: Config | None = None,
        options: Options = None,
        out: _Path | None = None,
    ) -> Result:
        """Write each member's account statement as a PDF. The table has the balances."""
        parties = _parties(members, config, options)
        files, notes = accounts.account_statements(
            self._location, parties, member=member, period=period, out=_folder(out)
        )
        return Result(self.export("balances"), files, notes)

    def year_end(
        self,
        year: int,
        *,
        members: Table | None = None,
        config: Config | None = None,
        options: Options = None,
        out: _Path | None = None,
    ) -> Result:
        """Write a year's files for the bookkeeper. The table has its journal."""
        parties = None if members is None else _parties(members, config, options)
        files, notes = year_end.write_year_end(self._location, year, parties, _folder(out))
        return Result(self.export("journal", period=str(year)), files, notes)

    def recover(
        self,
        *,
        next_number: str | None = None,
        members: Table | None = None,
        config: Config | None = None,
        options: Options = None,
    ) -> Result:
        """Go on from a restored backup. The table has the documents that were taken in again."""
        parties = None if members is None else _parties(members, config, options)
        report = recovery.recover(self._location, parties, next_number)
        return Result(pd.DataFrame({"number": report.documents}), notes=report.warnings)

    def erase(self, member: str, *, preview: bool = False) -> Result:
        """Erase a member's personal details for good. The table has the files that go."""
        done = erasure.erase(self._location, member, preview=preview)
        return Result(pd.DataFrame({"file": done.names}), notes=done.warnings)

    def export(self, what: str, *, period: str | None = None) -> pd.DataFrame:
        """A table of `wattpool export`, such as `statements`, `balances` or `journal`."""
        with exports.export(self._location, what, period) as (columns, rows):
            return frame_of(rows, columns)

    def explain(self, member: str, when: datetime.datetime | str) -> str:
        """A member's bill for the hour of that moment, from the readings to the amount."""
        moment = when.isoformat() if isinstance(when, datetime.datetime) else str(when)
        return self._reports(member).explanation(moment, checked=True).text()

    def statements(self, period: str | None = None, member: str | None = None) -> str:
        """A month's statements as a web page for printing, by default the latest month's."""
        return self._reports(member).statements_page(period)

    def links(self, token: str, url: str, *, revoke: str | None = None) -> dict[str, str]:
        """Each member's private link to the dashboard at `url`, signed with `token`."""
        return access.members_links(self._location, access.checked_token(token), url, revoke)

    def unschedule(self, effective_from: datetime.datetime | str | None = None) -> list[str]:
        """On Kafka, withdraw the terms scheduled for an hour, or all, and list their starts."""
        return terms.unschedule(self._location, effective_from)

    def extract(self, folder: _Path) -> Result:
        """On Kafka, export the community to a new folder's ledger. The table counts its records."""
        return _counts(leaving.extract(self._location, _path(folder, "folder")))

    def remove(self, *, confirm: str | None = None, extracted: _Path | None = None) -> Result:
        """On Kafka, remove the community for good. Without its id as `confirm`, only preview it."""
        return _counts(leaving.remove(self._location, confirm, _optional(extracted, "extracted")))

    def status(self) -> list[dict[str, Any]]:
        """How far each community is billed and what it waits for, with the keys of the JSON."""
        return [status.model_dump() for status in community_statuses(self._location)]

    def verify(self) -> dict[str, int]:
        """Recompute and check the ledger, and count its records. Raises `CheckFailedError`."""
        counts = vars(audit.verify(self._location))
        return {name: counts[name] for name in ("bills", "statements", "restatements", "documents")}

    def backup(self, file: _Path) -> None:
        """Copy the ledger's last commit to a new file. A run may be under way."""
        audit.back_up(self._location, _path(file, "file"))

    def _reports(self, member: str | None) -> Reports:
        member = None if member is None else composed(str(member))
        return Reports(self._location.address, self._location.community, member)


def _counts(report: leaving.LeavingReport) -> Result:
    table = pd.DataFrame(list(report.counts.items()), columns=["kind", "count"])
    return Result(table, notes=report.warnings)


def _path(given: object, name: str) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"give a path, not {type(given).__name__}", field=name)
    return Path(given)


def _folder(out: _Path | None) -> Path | None:
    return _optional(out, "out")


def _optional(given: _Path | None, name: str) -> Path | None:
    return None if given is None else _path(given, name)


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _whole(number: int) -> int:
    """A DataFrame's cell is no `int`."""
    return int(number) if isinstance(number, Integral) else number


def _posted(report: accounts.PostingReport, notes: Sequence[str] = ()) -> Result:
    rows = (accounts.posting_row(posting, report.currency) for posting in report.postings)
    return Result(frame_of(rows, accounts.POSTING_COLUMNS), notes=[*notes, *report.warnings])


def _mailed(report: MailReport) -> Result:
    rows = (
        vars(message)
        | {"documents": " ".join(message.documents)}
        | {"amount": in_currency(message.micros, report.currency) if message.step else None}
        for message in report.messages
    )
    files = [message.file for message in report.messages if message.file]
    notes = [*report.notes, *report.warnings]
    notes += (f"no e-mail for {cause}" for cause in report.causes("no_address"))
    notes += [f"delivered by hand: {', '.join(report.by_hand)}"] * bool(report.by_hand)
    return Result(frame_of(rows, _MESSAGES), files, notes, report.causes("failed"))


def _parties(members: Table, config: Config | None, options: Options) -> Parties:
    if len(files := files_of(members, "members", [])) != 1:
        raise InputError("give one file or DataFrame", field="members")
    hints = hints_of(options).of(Path())
    return Parties(files[0], config, hints.encoding, hints.date_order)


def _changes(report: RunReport, notes: list[str]) -> Result:
    currency = report.result.config.currency if report.result.config else ""
    rows = [
        change._asdict()
        | {
            "before": in_currency(change.before_micros, currency),
            "after": in_currency(change.after_micros, currency),
            "due_difference": in_currency(change.due_micros, currency),
        }
        for change in report.changes
    ]
    return Result(frame_of(rows, _CHANGES), notes=[*notes, *report.notes, *report.warnings])
