"""The commands that turn statements into money: `invoice` and `payments`."""

import re
import time
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streams.cli.live.kafka import DEFAULT_BOOTSTRAP, DEFAULT_PREFIX, Bootstrap, Prefix, connect
from streams.cli.options import CommunityId, Ledger, checked
from streams.cli.output import counted, warn
from streams.errors import CheckFailedError, InputError
from streams.inputs.hints import Hints, parsed_hint

if TYPE_CHECKING:
    from settlement.billing.invoices import InvoiceDraft
    from settlement.model.invoicing import InvoiceOrder
    from streams.inputs.register import MemberRegister
    from streams.invoicing.view import InvoiceView
    from streams.ledger.communities import CommunityInfo
    from streams.ledger.database import Database

_WAIT_S, _POLL_S = 120, 0.5
_MOST_LISTED = 25
RegisterFile = Annotated[Path, Option(help="Names, addresses and accounts, as CSV or xlsx.")]
IssuerFile = Annotated[
    Path | None, Option(help="Has [invoicing]. Default: that of the ledger's last run.")
]
Encoding = Annotated[str | None, Option(help="Of a register that is neither Unicode nor cp1252.")]
DateOrder = Annotated[str | None, Option(help="dmy or mdy, for a register's dates with slashes.")]


def invoice(
    ledger: Ledger,
    members: RegisterFile,
    period: Annotated[str | None, Option(help="Such as 2026-03, 2026-Q1, 2026-H1, 2026.")] = None,
    preview: Annotated[
        bool, Option("--preview", help="Show every document and its checks, and issue nothing.")
    ] = False,
    cancel: Annotated[str | None, Option(help="Take back the document with this number.")] = None,
    day: Annotated[str | None, Option("--date", help="Of the documents. Default: today.")] = None,
    days_to_pay: Annotated[int, Option(min=0, max=365, help="From that date.")] = 14,
    max_estimated: Annotated[
        float | None, Option(help="The part of a member's month that may be. Default: 0.05.")
    ] = None,
    accept_estimates: Annotated[
        bool, Option("--accept-estimates", help="Issue, however much is estimated.")
    ] = False,
    out: Annotated[Path | None, Option(help="For the PDFs. Default: LEDGER/invoices.")] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Issue invoices and credit notes for what is due and not yet invoiced, and draw them."""
    from settlement.model.invoicing import PERIOD, InvoiceOrder
    from streams.embedded.run import issue_invoices
    from streams.inputs.register import refuse
    from streams.invoicing import rendering as drawing
    from streams.ledger.communities import find_community
    from streams.ledger.database import follows_topics
    from streams.ledger.invoices import unbatched_documents
    from streams.ledger.places import open_to_read

    if (period is None) == (cancel is None) or not re.fullmatch(PERIOD, (period or "2026").upper()):
        raise InputError(
            "give a --period, such as 2026-03, 2026-Q1, 2026-H1 or 2026, or else --cancel"
        )
    asked = {"max_estimated": max_estimated, "accept_estimates": accept_estimates, "cancel": cancel}
    order = checked(
        InvoiceOrder, date=day or date.today(), period=period and period.upper(), **asked
    )
    with open_to_read(ledger) as database:
        listed, is_sink = find_community(database, community), follows_topics(database)
        parties = _register(members, config, database, listed, encoding, date_order)
        drafted, paid_by = (
            _drafted(database, listed, order),
            unbatched_documents(database, listed.id),
        )
        views, faults = drawing.invoice_views(drafted.documents, parties, days_to_pay, paid_by)
        folder = out or _beside(ledger, "invoices", listed if is_sink else None)
        faults = [*drafted.faults, *faults, *_doubts(drafted, order, folder)]
        warn([] if faults else _never_invoiced(database, listed, order))
        if preview:
            return _preview(
                drawing.with_charts(views, database, listed), faults, folder / "preview"
            )
    refuse([f"nothing was issued: {fault}" for fault in faults])
    if drafted.documents and is_sink:
        _issue_on_kafka(ledger, listed, order, bootstrap, prefix)
    elif drafted.documents:
        issue_invoices(order, Path(ledger), drafted.documents)
    return _draw(ledger, listed, parties, days_to_pay, folder)


def payments(
    ledger: Ledger,
    members: Annotated[Path | None, Option(help="Names and accounts, as CSV or xlsx.")] = None,
    day: Annotated[
        str | None, Option("--date", help="When the bank should act. Default: once all is due.")
    ] = None,
    again: Annotated[
        int | None, Option(min=1, max=10**9, help="Write this run's files again.")
    ] = None,
    out: Annotated[Path | None, Option(help="For the files. Default: LEDGER/payments.")] = None,
    community: CommunityId = None,
    config: IssuerFile = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
) -> None:
    """Write SEPA debits and transfers for the documents that no payment file has, and a journal."""
    import io

    from streams.cli.books.summary import plain_console
    from streams.invoicing import payments as sepa
    from streams.ledger.communities import find_community
    from streams.ledger.database import follows_topics
    from streams.ledger.exports import EXPORTS, write_csv
    from streams.ledger.places import open_to_append, open_to_read
    from streams.system.files import make_folder, replace_file

    with open_to_read(ledger) as database:
        listed = find_community(database, community)
        folder = out or _beside(ledger, "payments", listed if follows_topics(database) else None)
    console, journal = plain_console(), io.StringIO()
    if again is None:
        if members is None:
            raise InputError("--members is missing")
        with open_to_append(ledger) as database:
            parties = _register(members, config, database, listed, encoding, date_order)
            run = sepa.next_run(database, listed, parties)
            for path in filter(Path.exists, sepa.files_of(run.number, folder)):
                raise InputError(_ahead_of_the_ledger(path))
            if run.payments:
                on = sepa.store_run(database, listed.id, run, parties.community, _bank_day(day))
        warn(run.left_out)
        for verb, sign in (("collects", 1), ("pays", -1)) if run.payments else ():
            own = [sign * payment.micros for payment in run.payments if sign * payment.micros > 0]
            whom = f"on {on}: {counted(len(own), 'member')}"
            console.print(
                f"Run {run.number} {verb} {_money(sum(own), listed.currency)} EUR {whom}."
            )
        if not run.payments:
            console.print("No document waits for a payment file.")
    with open_to_append(ledger) as database:
        for number in [again] if again else sepa.unwritten_runs(database, listed.id):
            for path in sepa.write_run(database, listed.id, number, folder):
                console.print(f"Give {path} to the bank, once.")
        columns, rows = EXPORTS["journal"]
        write_csv(columns, rows(database, listed.id), journal)
    make_folder(folder)
    replace_file(folder / "journal.csv", journal.getvalue())
    console.print(f"The journal is in {folder / 'journal.csv'}.")


def _bank_day(text: str | None) -> date | None:
    try:
        return date.fromisoformat(text) if text else None
    except ValueError:
        raise InputError(f"--date is {text!r}: write a date as in 2026-03-15") from None


def _beside(ledger: str, name: str, one_of_many: "CommunityInfo | None") -> Path:
    from urllib.parse import quote

    folder = Path(name) if "://" in ledger else Path(ledger, name)
    return folder / quote(one_of_many.id, safe="").replace(".", "%2E") if one_of_many else folder


def _money(micros: int, currency: str) -> str:
    from settlement.model.currency import in_currency

    return f"{in_currency(micros, currency):,}"


def _register(
    path: Path,
    config: Path | None,
    database: "Database",
    listed: "CommunityInfo",
    encoding: str | None,
    order: str | None,
) -> "MemberRegister":
    from streams.cli.books.summary import print_notes
    from streams.inputs.config_file import read_config
    from streams.inputs.register import read_register
    from streams.ledger.invoices import stored_issuer

    terms = read_config(config) if config else None
    if terms and terms.id != listed.id:
        raise InputError(f"{config}: it is about {terms.id!r}, and not {listed.id!r}")
    if (issuer := terms.invoicing if terms else stored_issuer(database)) is None:
        raise InputError(
            "the configuration needs the table [invoicing], with the community's name, street, "
            "postcode, city, country and iban; add it, and name that file with --config"
        )
    given = {"encoding": encoding, "date_order": order}
    hints = Hints(**{name: parsed_hint(name, text)[2] for name, text in given.items() if text})
    register = read_register(path, issuer, hints)
    print_notes(register.notes)
    return register


def _drafted(
    database: "Database", listed: "CommunityInfo", order: "InvoiceOrder"
) -> "InvoiceDraft":
    from streams.embedded.run import try_invoices
    from streams.ledger.database import follows_topics
    from streams.ledger.invoices import drafted_from_records

    if follows_topics(database):
        return drafted_from_records(database, listed, order)
    return try_invoices(order, database)


def _doubts(drafted: "InvoiceDraft", order: "InvoiceOrder", folder: Path) -> list[str]:
    from streams.invoicing.rendering import pdf_path

    files = (pdf_path(document.number, folder) for document in drafted.documents)
    faults = [_ahead_of_the_ledger(path) for path in files if path.exists()][:1]
    # No later document could be dated before it.
    if order.date > date.today() + timedelta(days=31):
        faults.append(f"the date {order.date} is more than a month from today")
    return faults


def _ahead_of_the_ledger(path: Path) -> str:
    return (
        f"{path} exists, and the ledger does not know it. If the ledger is an older backup, "
        "going on would use a number twice; restore the latest"
    )


def _never_invoiced(
    database: "Database", listed: "CommunityInfo", order: "InvoiceOrder"
) -> list[str]:
    from settlement.model.invoicing import months_in
    from streams.ledger.invoices import invoice_records

    query = "SELECT DISTINCT period FROM statements WHERE community = ? AND period < ? ORDER BY 1"
    first = months_in(order.period)[0] if order.period else ""
    earlier = [month for (month,) in database.execute(query, (listed.id, first))]
    periods = {d.period for d in invoice_records(database, listed.id)} if earlier else set()
    covered = {month for period in periods for month in months_in(period)}
    skipped = [month for month in earlier if month not in covered]
    return [f"these months have never been invoiced: {', '.join(skipped[-12:])}"] * bool(skipped)


def _issue_on_kafka(
    ledger: str, listed: "CommunityInfo", order: "InvoiceOrder", bootstrap: str, prefix: str
) -> None:
    """Publish the order, and wait until the sink has its documents or its refusal."""
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.tools.replay import order_invoices
    from streams.ledger.communities import find_community
    from streams.ledger.places import open_to_read
    from streams.ledger.queries import rejected_records

    def refusals(database: "Database") -> list[str]:
        rejected = rejected_records(database, listed.id, "not_invoiced")
        return [record["reason"] for record in rejected]

    connection, deadline = connect(bootstrap), time.monotonic() + _WAIT_S
    topics = existing_topics(connection, prefix, upgraded=True)
    with open_to_read(ledger) as database:
        query = "SELECT 1 FROM positions WHERE topic = ?"
        if not list(database.execute(query, (topics.name("invoices"),))):
            raise InputError(f"--prefix: the ledger does not follow {topics.name('invoices')}")
        earlier, changes = len(refusals(database)), listed.changes
    order_invoices(connection, topics, listed.id, order)
    while time.monotonic() < deadline:
        time.sleep(_POLL_S)
        with open_to_read(ledger) as database:
            if changes == (changes := find_community(database, listed.id).changes):
                continue
            if reasons := refusals(database)[earlier:]:
                raise InputError("\n".join(f"nothing was issued: {reason}" for reason in reasons))
            if not _drafted(database, listed, order).documents:
                return
    raise InputError(
        "the order is published, but its documents have not reached the ledger. See that a worker "
        "and the sink are running, and run this again; nothing is issued twice"
    )


def _preview(views: list["InvoiceView"], faults: list[str], folder: Path) -> None:
    from dataclasses import replace

    from streams.cli.books.summary import plain_console
    from streams.invoicing.pdf import render_pdf
    from streams.invoicing.rendering import pdf_path
    from streams.system.files import make_folder, replace_file
    from streams.system.progress import progress_bar

    make_folder(folder)
    for old in folder.glob("2???-??????.pdf"):
        old.unlink()
    with progress_bar() as bar:
        printable = not any("no font" in fault for fault in faults)
        for view in bar.track(views if printable else [], description="Drawing"):
            replace_file(
                pdf_path(view.record.number, folder), render_pdf(replace(view, preview=True))
            )
    _list(views, len(views))
    plain_console().print(f"Nothing was issued. {counted(len(views), 'preview')} in {folder}.")
    if faults:
        raise CheckFailedError("\n".join(f"it would be refused: {fault}" for fault in faults))
    plain_console().print("The months are final and measured, and the register has all they need.")


def _draw(
    ledger: str, listed: "CommunityInfo", parties: "MemberRegister", days: int, folder: Path
) -> None:
    """Also what an earlier command, or a message from elsewhere, has left undrawn."""
    from streams.cli.books.summary import plain_console
    from streams.inputs.register import refuse
    from streams.invoicing import rendering as drawing
    from streams.ledger.invoices import invoice_records, payers, unbatched_documents
    from streams.ledger.places import open_to_read
    from streams.system.progress import progress_bar

    with open_to_read(ledger) as database:
        paid_by, documents = payers(database, listed.id), invoice_records(database, listed.id)
        undrawn = [document for document in documents if document.number not in paid_by]
        views, faults = drawing.invoice_views(
            undrawn, parties, days, unbatched_documents(database, listed.id)
        )
        refuse([f"issued, but not drawn: {fault}" for fault in faults])
        views = drawing.with_charts(views, database, listed)
    with progress_bar() as bar:
        task = bar.add_task("Drawing", total=len(views))
        drawing.draw_and_keep(ledger, views, lambda count: bar.advance(task, count))
    written = drawing.write_missing(ledger, listed.id, folder)
    _list(views, _MOST_LISTED)
    issued = f"Issued {counted(len(views), 'document')}" if views else "Nothing new is due"
    plain_console().print(f"{issued}. Wrote {counted(written, 'PDF')} to {folder}.")


def _list(views: list["InvoiceView"], most: int) -> None:
    from rich import box
    from rich.table import Column, Table

    from streams.cli.books.summary import plain_console

    if not 0 < len(views) <= most:
        return
    currency = views[0].record.currency
    figures = (Column(name, justify="right") for name in ("net", "VAT", f"owes {currency}"))
    table = Table("number", "member", "kind", *figures, "how", box=box.SIMPLE_HEAD)
    for view in views:
        d = view.record
        kind = f"cancels {d.cancels}" if d.cancels else d.kind.replace("_", " ")
        sums = (_money(micros, currency) for micros in (d.net_micros, d.vat_micros, d.gross_micros))
        by_hand = "the member pays" if view.member_pays else "refund by hand, if it was paid"
        how = "by the community" if view.paid_by == "community" else by_hand
        table.add_row(d.number, d.member, kind, *sums, how)
    plain_console().print(table)
