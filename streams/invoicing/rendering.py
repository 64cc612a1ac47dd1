"""Join issued documents with the register of members, check them, and render their PDFs."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from settlement.model.clock import HOUR_S
from settlement.model.invoicing import months_in
from settlement.model.records import InvoiceRecord
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.pdf import characters_without_font, render_pdf
from streams.invoicing.view import InvoiceView
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.invoices import (
    IN_PAYMENT_RUN,
    OWN_TRANSFER,
    payment_routes,
    store_pdf,
    stored_pdf,
)
from streams.ledger.places import open_to_append, open_to_read
from streams.ledger.progress import OnProgress
from streams.ledger.queries import STANDING, member_ids
from streams.ledger.reports.sums import Span
from streams.system.files import make_folder, replace_file

_PDFS_PER_TRANSACTION = 50
_Bars = dict[tuple[str, str], tuple[tuple[str, int], ...]]  # chart bars by member and document kind


def invoice_views(
    documents: Sequence[InvoiceRecord], register: MemberRegister, days: int, routes: dict[str, str]
) -> tuple[list[InvoiceView], list[str]]:
    """Return the documents' views, and the faults that prevent rendering them.

    `routes` maps the documents in no payment run to their payment routes. A cancellation gets that
    of the document that it cancels, so that the two offset each other.
    """
    faults, views, routes = [], [], dict(routes)
    for (member, _), group in groupby(documents, lambda document: (document.member, document.date)):
        if (party := register.members.get(member)) is None:
            faults.append(f"{register.name}: there is no row for the member {member!r}")
            continue
        same_day = list(group)
        balance = sum(
            document.gross_micros for document in same_day if document.cancels not in routes
        )
        for document in same_day:
            # SEPA is for euros only. Without a mandate, a run settles an invoice only by set-off.
            can_debit = bool(party.mandate) and document.currency == "EUR"
            in_payment_run = can_debit or balance <= 0 or document.gross_micros <= 0
            default = IN_PAYMENT_RUN if in_payment_run else OWN_TRANSFER
            route = routes.setdefault(document.number, routes.get(document.cancels or "", default))
            shown_party = party if can_debit else replace(party, mandate="")
            views.append(InvoiceView(document, register.community, shown_party, route, days))
            faults += views[-1].faults()
    return views, list(dict.fromkeys([*faults, *_font_faults(views)]))


def _font_faults(views: list[InvoiceView]) -> Iterator[str]:
    def text_of(party: Party) -> str:
        return party.name + party.street + party.postcode + party.city + party.tax_number

    texts = {party.place: text_of(party) for p in views for party in (p.community, p.member)}
    for view in views:
        names = (f"{line.name}{line.meter}{line.asset}" for line in view.record.lines)
        texts[f"document {view.record.number}"] = view.record.member + "".join(names)
    no_font = characters_without_font("".join(texts.values()))
    for place, text in texts.items() if no_font else ():
        for character in sorted(no_font.intersection(text))[:1]:
            yield f"{place}: no font here has U+{ord(character):04X}; install one, or respell it"


def with_charts(
    views: list[InvoiceView], database: Database, community: CommunityInfo
) -> list[InvoiceView]:
    """Add an energy chart to each view: by day for one month, and by month for a longer period."""
    periods = {view.record.period for view in views if not view.record.cancels}
    days = {p: _daily_bars(database, community, p) for p in periods if months_in(p) == [p]}

    def bars(record: InvoiceRecord) -> tuple[tuple[str, int], ...]:
        if record.cancels:
            return ()
        if record.period in days:
            return days[record.period].get((record.member, record.kind), ())
        wh = Counter[str]()
        for line in record.settles:
            wh[line.period] += (line.wh or 0) * (line.kind in ("received", "supplied"))
        return tuple((month, max(wh[month], 0)) for month in months_in(record.period))

    return [replace(view, chart=bars(view.record)) for view in views]


def _daily_bars(database: Database, community: CommunityInfo, month: str) -> _Bars:
    clock, sums = community.clock, defaultdict[tuple[str, str], Counter[str]](Counter)
    ids, days = member_ids(database, community.id), []
    starts_s = Span(community, clock.month_hours(month)).starts_s
    for day, group in groupby(starts_s, lambda start_s: str(clock.local(start_s).date())):
        hours = list(group)
        query = (
            "SELECT member_number, sum(shared_in_wh), sum(shared_out_wh) FROM bills "
            f"WHERE start_s >= ? AND start_s < ? AND {STANDING} GROUP BY member_number"
        )
        for number, received, supplied in database.execute(query, (hours[0], hours[-1] + HOUR_S)):
            if number in ids:
                sums[ids[number], "invoice"][day] = int(received)
                sums[ids[number], "credit_note"][day] = int(supplied)
        days.append(day)
    return {key: tuple((day, wh[day]) for day in days) for key, wh in sums.items()}


def render_and_store(ledger: str, views: list[InvoiceView], on_progress: OnProgress) -> None:
    """Render the PDFs into the ledger in batches, so that an interruption loses little."""
    for first in range(0, len(views), _PDFS_PER_TRANSACTION):
        on_progress("Rendering", first, len(views))
        part = [(view, render_pdf(view)) for view in views[first : first + _PDFS_PER_TRANSACTION]]
        with open_to_append(ledger) as database:
            for view, pdf in part:
                store_pdf(database, view.record, view.payment_route, view.due_date, pdf)


def write_missing_pdfs(ledger: str, community: str, folder: Path) -> list[Path]:
    """Copy the stored PDFs that the folder lacks from the ledger, and return their paths."""
    make_folder(folder)
    with open_to_read(ledger) as database:
        missing = [
            n for n in payment_routes(database, community) if not pdf_path(n, folder).exists()
        ]
        for number in missing:
            replace_file(pdf_path(number, folder), stored_pdf(database, community, number) or b"")
    return [pdf_path(number, folder) for number in missing]


def write_previews(views: list[InvoiceView], folder: Path, on_progress: OnProgress) -> list[Path]:
    """Replace the preview PDFs in the folder with previews of these documents."""
    make_folder(folder)
    for old in folder.glob("2???-??????.pdf"):
        old.unlink()
    paths = [pdf_path(view.record.number, folder) for view in views]
    for done, (view, path) in enumerate(zip(views, paths, strict=True)):
        on_progress("Rendering", done, len(views))
        replace_file(path, render_pdf(replace(view, preview=True)))
    return paths


def pdf_path(number: str, folder: Path) -> Path:
    return folder / f"{number}.pdf"
