"""The commands that turn statements into money: `invoice` and `payments`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streams.cli.options import Bootstrap, CommunityId, Ledger, Prefix
from streams.cli.output import (
    counted,
    figures_table,
    money,
    plain_console,
    print_notes,
    progress,
    warn,
)
from streams.errors import CheckFailedError, escaped
from streams.services.location import Location

if TYPE_CHECKING:
    from streams.services.invoices import InvoiceView

_MOST_LISTED = 25
RegisterFile = Annotated[Path, Option(help="The register of members, as CSV or xlsx.")]
IssuerFile = Annotated[
    Path | None, Option(help="The configuration with [invoicing]. Default: the last run's.")
]
Encoding = Annotated[str | None, Option(help="The register's, if not Unicode or cp1252.")]
DateOrder = Annotated[str | None, Option(help="dmy or mdy, for a register's dates with slashes.")]


def invoice(
    ledger: Ledger,
    members: RegisterFile,
    period: Annotated[
        str | None, Option(help="What to invoice: 2026-03, 2026-Q1, 2026-H1 or 2026.")
    ] = None,
    preview: Annotated[
        bool, Option("--preview", help="Show every document and its checks, and issue nothing.")
    ] = False,
    cancel: Annotated[str | None, Option(help="Take back the document with this number.")] = None,
    day: Annotated[
        str | None, Option("--date", help="The documents' date. Default: today.")
    ] = None,
    days_to_pay: Annotated[
        int, Option(min=0, max=365, help="The days from that date to the due date.")
    ] = 14,
    max_estimated: Annotated[
        float | None, Option(help="The part of a month that may be estimated. Default: 0.05.")
    ] = None,
    accept_estimates: Annotated[
        bool, Option("--accept-estimates", help="Issue, however much is estimated or unbilled.")
    ] = False,
    keep_terms: Annotated[
        bool, Option("--keep-terms", help="Issue, although an edit of the terms is not applied.")
    ] = False,
    leave_out: Annotated[
        list[str] | None, Option(help="A member whose amounts are to wait; may be repeated.")
    ] = None,
    first_number: Annotated[
        int | None, Option(help="The count with which the year's numbers go on, such as 101.")
    ] = None,
    number_prefix: Annotated[
        str | None, Option(help="Letters before this and all later numbers, such as EEG-.")
    ] = None,
    out: Annotated[Path | None, Option(help="The PDFs' folder. Default: LEDGER/invoices.")] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Issue invoices and credit notes for what is due, as PDFs."""
    from streams.services.invoices import invoice_order, issue_invoices
    from streams.services.parties import Parties

    options = {
        "accept_estimates": accept_estimates,
        "keep_terms": keep_terms,
        "leave_out": leave_out,
    }
    numbering = {"first_number": first_number, "number_prefix": number_prefix}
    with progress() as show:
        report = issue_invoices(
            Location(ledger, community, bootstrap, prefix),
            invoice_order(period, cancel, day, max_estimated=max_estimated, **options, **numbering),
            Parties(members, config, encoding, date_order),
            preview=preview,
            days_to_pay=days_to_pay,
            out=out,
            on_progress=show,
        )
    print_notes(report.notes)
    warn(report.warnings)
    console, count = plain_console(), len(report.documents)
    if preview or count <= _MOST_LISTED:
        _list(report.documents)
    if not preview:
        issued = f"Issued {counted(count, 'document')}" if count else "Nothing new is due"
        console.print(f"{issued}. Wrote {counted(len(report.written), 'PDF')} to {report.folder}.")
        return
    console.print(f"Nothing was issued. {counted(count, 'preview')} in {report.folder}.")
    if report.refusals:
        raise CheckFailedError(
            "\n".join(f"it would be refused: {r.cause}" for r in report.refusals)
        )
    console.print("The order passes every check, and the register has all that it needs.")


def payments(
    ledger: Ledger,
    members: Annotated[Path | None, Option(help="The register of members, as CSV or xlsx.")] = None,
    day: Annotated[
        str | None, Option("--date", help="When the bank should act. Default: as announced.")
    ] = None,
    again: Annotated[
        int | None, Option(min=1, max=10**9, help="Write this run's files again.")
    ] = None,
    preview: Annotated[
        bool, Option("--preview", help="Show what would be moved, and write nothing.")
    ] = False,
    member: Annotated[str | None, Option(help="Only this member's payment.")] = None,
    include: Annotated[
        list[str] | None,
        Option(
            help="Also move what would wait: asked, returned, advance or held; may be repeated."
        ),
    ] = None,
    void: Annotated[
        int | None,
        Option(min=1, max=10**9, help="Take back this run, which the bank has not carried out."),
    ] = None,
    only: Annotated[
        str | None, Option(help="With --void: only its debits, or its transfers.")
    ] = None,
    out: Annotated[Path | None, Option(help="The files' folder. Default: LEDGER/payments.")] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Write the bank files that collect and pay what is open."""
    from streams.services.parties import Parties
    from streams.services.payments import RunOptions, make_payments

    parties = Parties(members, config, encoding, date_order) if members else None
    options = RunOptions(day, member, include or (), preview, again, void, only, out)
    report = make_payments(Location(ledger, community, bootstrap, prefix), parties, options)
    console, sent, currency = plain_console(), report.payments, report.currency
    print_notes(report.notes)
    warn(report.deferred + report.warnings)
    for payment in sent if preview or void else ():
        amount = money(abs(payment.micros), currency)
        console.print(f"{escaped(payment.member or '')}: {payment.kind} of {amount} {currency}")
    for name, micros in report.payees.items():
        console.print(f"{escaped(name)}: pay {money(micros, currency)} {currency} by hand")
    if void:
        done = "would be" if preview else "are"
        console.print(f"These payments of run {void} {done} void, and open again: {len(sent)}.")
    elif not (sent or again or report.payees):
        console.print("No document waits for a payment file.")
    for verb, sign in (("collect", 1), ("pay", -1)) if sent and not void else ():
        does = f"would {verb}" if preview else f"{verb}s"
        for on in sorted({p.date for p in sent if sign * p.micros > 0}):
            amounts = [sign * p.micros for p in sent if sign * p.micros > 0 and p.date == on]
            total, whom = money(sum(amounts), currency), counted(len(amounts), "member")
            console.print(f"Run {sent[0].run} {does} {total} {currency} on {on}: {whom}.")
    for name, path in report.notices.items():
        told = "it would get a notice" if preview else f"send it {path} today"
        console.print(f"{escaped(name)} has not been told of this amount and day: {told}.")
    for name, path in report.requests.items():
        asked = "would be asked to pay" if preview else f"is asked to pay: send it {path}"
        console.print(f"{escaped(name)} has no mandate, and {asked}.")
    for path in report.written:
        if path.suffix == ".xml":
            console.print(f"Give {path} to the bank, once.")
        elif report.payees:
            console.print(f"Pay those in {path}, and then record or reconcile the payments.")
        if path in report.submission:
            first, last = report.submission[path]
            console.print(f"  The bank takes it from {first} to {last}.")
    console.print("Nothing was written." if preview else f"The journal is in {report.journal}.")


def _list(views: list["InvoiceView"]) -> None:
    if not views:
        return
    currency = views[0].record.currency
    table = figures_table(("number", "member", "kind"), ("net", "VAT", f"owes {currency}"))
    table.add_column("how")
    for view in views:
        d = view.record
        kind = f"cancels {d.cancels}" if d.cancels else d.kind.replace("_", " ")
        sums = (money(micros, currency) for micros in (d.net_micros, d.vat_micros, d.gross_micros))
        how = "by the community" if view.payment_route == "community" else "nothing to pay"
        if view.member_must_transfer:
            how = "the member pays"
        if view.paid_micros:
            how += f"; {money(view.payable_micros, currency)} open"
        table.add_row(d.number, d.member, kind, *sums, how)
    plain_console().print(table)
