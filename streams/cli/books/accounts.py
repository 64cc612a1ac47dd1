"""The commands that keep the members' accounts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streams.cli.books.invoices import DateOrder, Encoding, IssuerFile, RegisterFile
from streams.cli.options import Bootstrap, CommunityId, Ledger, Prefix
from streams.cli.output import counted, money, print_notes, print_text, warn
from streams.errors import InputError, escaped
from streams.services.location import Location

if TYPE_CHECKING:
    from streams.services.accounts import PostingReport

_MOST_LISTED = 25
OptionalRegister = Annotated[Path | None, Option(help="The register of members, as CSV or xlsx.")]
Preview = Annotated[bool, Option("--preview", help="Show what would be done, and change nothing.")]


def record(
    ledger: Ledger,
    kind: Annotated[
        str | None, Argument(help="paid, paid-out, returned, written-off, advance or opening.")
    ] = None,
    member: Annotated[str | None, Argument(help="The member's id.")] = None,
    amount: Annotated[
        str | None, Argument(help="Such as 72.00. An opening balance is negative in its favour.")
    ] = None,
    day: Annotated[str | None, Option("--date", help="When it happened. Default: today.")] = None,
    reference: Annotated[str, Option(help="A note. It can never be erased, so name nobody.")] = "",
    paid_until: Annotated[
        str | None, Option(help="In place of the three: mark all up to this day as paid.")
    ] = None,
    only: Annotated[
        str | None, Option("--member", help="With --paid-until: only this one.")
    ] = None,
    undo: Annotated[
        int | None, Option(help="In place of the three: take back this posting.")
    ] = None,
    community: CommunityId = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Record a payment, a returned debit, a write-off or an opening balance."""
    from streams.services import accounts

    location, tasks = Location(ledger, community, bootstrap, prefix), (kind, paid_until, undo)
    if tasks.count(None) != 2 or (kind and amount is None) or (only and not paid_until):
        raise InputError("give a kind, a member and an amount; or else --paid-until, or --undo")
    if undo is not None:
        _print(accounts.undo(location, undo))
    elif paid_until is not None:
        _print(accounts.mark_as_paid(location, paid_until, only))
    else:
        _print(
            accounts.record(
                location, kind or "", member or "", amount or "", date=day, reference=reference
            )
        )


def charge(
    ledger: Ledger,
    member: Annotated[str, Argument(help="The member's id.")],
    amount: Annotated[str, Argument(help="Before VAT; negative for a discount.")],
    text: Annotated[str, Option(help="What the line says. It can never be erased.")],
    vat_rate: Annotated[
        float | None, Option(help="0.2 is 20 %. Default: that of its fees.")
    ] = None,
    community: CommunityId = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Put a fee or a discount of your own on a member's next invoice."""
    from streams.services import accounts

    report = accounts.charge(
        Location(ledger, community, bootstrap, prefix), member, amount, text, vat_rate
    )
    warn(report.warnings)
    [posted] = report.postings
    net = f"{money(posted.micros, report.currency)} {report.currency}"
    print_text(
        f"Posting {posted.number}: the next invoice of {escaped(member)} gets {net}, "
        f"with {100 * (posted.vat_rate or 0):g} % VAT on top.\n"
    )


def reconcile(
    ledger: Ledger,
    files: Annotated[
        list[Path], Argument(help="Bank statements: camt, MT940, CSV, or zips of them.")
    ],
    members: OptionalRegister = None,
    preview: Preview = False,
    account: Annotated[
        str | None, Option(help="How the statements name the account. Default: its IBAN.")
    ] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Annotated[str | None, Option(help="A table's, if not Unicode or cp1252.")] = None,
    date_order: Annotated[str | None, Option(help="dmy or mdy, for dates with slashes.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark in a bank's table.")] = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Read bank statements, and match their lines with the members' accounts."""
    from streams.services import reconciling

    options = reconciling.StatementOptions(
        members, config, account, encoding, date_order, decimal, preview
    )
    report = reconciling.reconcile(Location(ledger, community, bootstrap, prefix), files, options)
    print_notes(report.notes)
    report.postings = [p for p in report.postings if p.kind not in ("bank_line", "bank_balance")]
    _print(report)
    waiting = "; `wattpool export` lists them, and `wattpool assign` explains one" * bool(
        report.unmatched
    )
    print_text(
        f"{counted(report.new_lines, 'new line')}, and {report.known_lines:,} known. "
        f"Unmatched: {report.unmatched:,}{waiting}.{' Nothing was posted.' * preview}\n"
    )


def assign(
    ledger: Ledger,
    line: Annotated[str, Argument(help="As `wattpool export LEDGER unmatched` names it.")],
    member: Annotated[str | None, Option(help="It is this member's payment.")] = None,
    run: Annotated[int | None, Option(help="It is this payment run's batch.")] = None,
    set_aside: Annotated[
        str | None,
        Option(help="It is no member's: a bank's `fee`, `other` money, or a `duplicate`."),
    ] = None,
    amount: Annotated[str | None, Option(help="Only so much of it.")] = None,
    advance: Annotated[
        bool, Option("--advance", help="With --member: keep it for the next invoice.")
    ] = False,
    community: CommunityId = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Say whose an unmatched bank line is, or set it aside."""
    from streams.services import reconciling

    location = Location(ledger, community, bootstrap, prefix)
    _print(
        reconciling.assign(
            location,
            line,
            member=member,
            run=run,
            set_aside=set_aside,
            amount=amount,
            advance=advance,
        )
    )


def accounts(
    ledger: Ledger,
    members: RegisterFile,
    member: Annotated[str | None, Option(help="A member's id. Default: everyone.")] = None,
    period: Annotated[
        str | None, Option(help="Such as 2026 or 2026-Q2. Default: all so far.")
    ] = None,
    out: Annotated[Path | None, Option(help="The PDFs' folder. Default: LEDGER/accounts.")] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
) -> None:
    """Write each member's account statement, as a PDF."""
    from streams.services.accounts import account_statements
    from streams.services.parties import Parties

    parties = Parties(members, config, encoding, date_order)
    paths, notes = account_statements(
        Location(ledger, community), parties, member=member, period=period, out=out
    )
    print_notes(notes)
    print_text(
        f"Wrote {counted(len(paths), 'PDF')}{''.join(f' to {p.parent}' for p in paths[:1])}.\n"
    )


def year_end(
    ledger: Ledger,
    year: Annotated[str, Argument(help="Such as 2026.")],
    members: Annotated[Path | None, Option(help="The register, to add account statements.")] = None,
    out: Annotated[Path | None, Option(help="The folder. Default: LEDGER/year-end/YEAR.")] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
) -> None:
    """Write a year's result, VAT, balances, journal and PDFs for the bookkeeper."""
    from streams.services.parties import Parties
    from streams.services.year_end import write_year_end

    parties = Parties(members, config, encoding, date_order) if members else None
    paths, warnings = write_year_end(Location(ledger, community), year, parties, out)
    warn(warnings)
    print_text(f"Wrote {counted(len(paths), 'file')} to {paths[0].parent}.\n")


def recover(
    ledger: Ledger,
    next_number: Annotated[
        str | None, Option(help="Go on from this number, without the documents that are lost.")
    ] = None,
    members: OptionalRegister = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
) -> None:
    """Go on from a restored backup, with the PDFs and payment files that are newer."""
    from streams.services import recovery
    from streams.services.parties import Parties

    parties = Parties(members, config, encoding, date_order) if members else None
    report = recovery.recover(Location(ledger), parties, next_number)
    warn(report.warnings)
    files = counted(len(report.payment_files), "payment file")
    print_text(
        f"Recovered {counted(len(report.documents), 'document')} and {files}. You can go on.\n"
    )


def erase(
    ledger: Ledger,
    member: Annotated[str, Argument(help="The member's id.")],
    preview: Preview = False,
    community: CommunityId = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Erase a member's personal details for good, and keep its amounts."""
    from streams.services import erasure

    done = erasure.erase(Location(ledger, community, bootstrap, prefix), member, preview=preview)
    warn(done.warnings)
    print_text("".join(f"{name}\n" for name in done.names))
    files, lines = counted(len(done.names), "file"), counted(done.bank_lines, "bank line")
    print_text(
        f"{'Would erase' if preview else 'Erased'} {files} in the ledger, "
        f"{len(done.deleted):,} in its folders, and the texts of {lines}.\n"
    )


def _print(report: "PostingReport") -> None:
    warn(report.warnings)
    lines = []
    for posting in report.postings[:_MOST_LISTED]:
        kind = posting.kind.replace("_", " ")
        whose = escaped(posting.member or posting.booked_as or "")
        amount = money(abs(posting.micros), report.currency)
        lines.append(f"Posting {posting.number}: {posting.date} {kind} {whose} {amount}")
    lines += [f"and {len(report.postings) - _MOST_LISTED:,} more"] * (
        len(report.postings) > _MOST_LISTED
    )
    for member, micros in (
        report.open_micros.items() if len(report.open_micros) <= _MOST_LISTED else ()
    ):
        amount = f"{money(abs(micros), report.currency)} {report.currency}"
        state = (
            f"owes {amount}"
            if micros > 0
            else f"is owed {amount}"
            if micros
            else "has nothing open"
        )
        lines.append(f"{escaped(member)} {state}.")
    print_text("".join(f"{line}\n" for line in lines or ["No member's account has changed."]))
