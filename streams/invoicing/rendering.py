"""Join issued documents with the register of members, check them, and render their PDFs."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import groupby
from pathlib import Path

from settlement.billing.members.open_items import OpenItems
from settlement.model.invoicing import months_in
from settlement.model.postings import IN_PAYMENT_RUN, OWN_TRANSFER, Posting
from settlement.model.records import InvoiceRecord
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.bank_days import business_day
from streams.invoicing.mandates import MandateHistory
from streams.invoicing.pdf import PRINTED, characters_without_font, render_pdf
from streams.invoicing.view import InvoiceView
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.places import open_to_append, open_to_read
from streams.ledger.postings import attachment, store_attachment, stored_digests
from streams.ledger.progress import OnProgress
from streams.ledger.queries import member_ids
from streams.ledger.reports.sums import Span, sums_by
from streams.system.files import make_folder, replace_file, unreadable

_USUAL_DAYS_TO_PAY = 14  # fewer count as a shorter notice that the members have agreed to
_Bars = dict[tuple[str, str], tuple[tuple[str, int], ...]]  # chart bars by member and document kind


def invoice_views(
    documents: Sequence[InvoiceRecord], register: MemberRegister, days: int, items: OpenItems
) -> tuple[list[InvoiceView], list[str]]:
    """Return unrendered documents' views in the order of posting, and what prevents rendering.

    How each is to be paid depends on those before it, so `items` is changed as if they were posted.
    """
    faults, views, mandates = [], list[InvoiceView](), MandateHistory(items)
    routes = {s.record.documents[0]: s.record.paid_by for s in items.standing("rendered")}
    for (member, day, *_), group in groupby(
        documents, lambda d: (d.member, d.date, d.period, d.cancels)
    ):
        if (party := register.members.get(member)) is None:
            advice = "add one, or let its amount wait with the option `leave_out`"
            faults.append(f"{register.name}: there is no row for the member {member!r}; {advice}")
            continue
        party = mandates.checked(party, day + timedelta(days), register.notes)
        first = len(views)
        # A credit goes first, so that the invoice beside it asks only for the difference.
        for document in sorted(group, key=lambda document: document.gross_micros > 0):
            was_asked = routes.get(document.cancels or "") == OWN_TRANSFER
            view = _view(document, register.community, party, days, items, was_asked)
            if view.is_debited and not items.is_held(member, document.number):
                view = _announcing(view, register.issuer.debit_notice_days, items)
            views.append(view)
            items.add(rendered_posting(view, "0" * 64), document.community)
            routes[document.number] = "member" if view.payment_route == OWN_TRANSFER else None
            faults += view.faults()
        # Documents that are sent together name the same debit, which takes them all.
        micros = max(items.account(member).for_runs, 0)
        views[first:] = [_netted(v, micros) if v.debit_micros else v for v in views[first:]]
    return views, list(dict.fromkeys([*faults, *_font_faults(views)]))


def _view(
    document: InvoiceRecord,
    issuer: Party,
    party: Party,
    days: int,
    items: OpenItems,
    was_asked: bool,
) -> InvoiceView:
    account, gross = items.account(document.member), document.gross_micros
    may_debit = bool(document.cancels) or account.may_debit(document.number)
    is_held = items.is_held(document.member, document.number)
    if document.cancels or is_held:
        paid = 0
    elif gross > 0:
        paid = min(gross, account.credit_micros)
    else:
        paid = max(gross, -max(account.for_runs, 0) - account.waiting()["returned"])
    can_debit = (
        bool(party.mandate) and document.currency == "EUR" and may_debit
    )  # SEPA has only euros
    asks = was_asked and gross < 0 if document.cancels else gross > max(paid, 0) and not can_debit
    shown = party if can_debit else replace(party, mandate="")
    perhaps_paid = not document.cancels and (is_held or (asks and not may_debit))
    route = OWN_TRANSFER if asks else IN_PAYMENT_RUN
    return InvoiceView(issuer, shown, document, route, days, paid, perhaps_paid)


def _announcing(view: InvoiceView, notice_days: int, items: OpenItems) -> InvoiceView:
    """Move the due date to a day on which banks collect, and that gives the member its notice."""
    days, issued = view.days_to_pay, view.record.date
    days = days if days < _USUAL_DAYS_TO_PAY else max(days, notice_days)
    due = business_day(max(issued + timedelta(days), items.account(view.record.member).due))
    return replace(view, days_to_pay=(due - issued).days, debit_micros=view.payable_micros)


def _netted(view: InvoiceView, micros: int) -> InvoiceView:
    """Name the amount of the debit. If a credit covers it all, there is none."""
    return replace(
        view,
        debit_micros=micros,
        member=view.member if micros else replace(view.member, mandate=""),
    )


def rendered_posting(view: InvoiceView, digest: str) -> Posting:
    record = view.record
    return Posting.model_validate(
        {"kind": "rendered", "date": record.date, "member": record.member, "sha256": digest}
        | {"documents": [record.number], "micros": max(view.paid_micros, 0)}
        | {"paid_by": view.payment_route, "due": view.due_date}
        | {"reference": view.reference if view.debit_micros else ""}
    )


def _font_faults(views: list[InvoiceView]) -> Iterator[str]:
    def text_of(party: Party) -> str:
        return "".join(getattr(party, name) for name in PRINTED).replace("\n", "")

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
    hours = clock.month_hours(month)
    for day, group in groupby(hours, lambda hour: str(clock.local(clock.hour_start(hour)).date())):
        own = list(group)
        span = Span(community, range(own[0], own[-1] + 1))
        for number, wh in sums_by(
            database, span, "member_number", ["shared_in_wh", "shared_out_wh"]
        ):
            sums[ids[number], "invoice"][day] = wh["shared_in_wh"]
            sums[ids[number], "credit_note"][day] = wh["shared_out_wh"]
        days.append(day)
    return {key: tuple((day, wh[day]) for day in days) for key, wh in sums.items()}


def render_and_store(ledger: str, views: list[InvoiceView]) -> list[Posting]:
    """Render PDFs into the ledger, and return the postings that make them the issued ones."""
    pdfs, postings = [render_pdf(view) for view in views], []
    with open_to_append(ledger) as database:
        for view, pdf in zip(views, pdfs, strict=True):
            name = pdf_path(view.record.number, Path()).name
            postings.append(
                rendered_posting(view, store_attachment(database, view.record.community, name, pdf))
            )
    return postings


def exchange_pdfs(
    ledger: str, community: str, items: OpenItems, folder: Path
) -> tuple[list[Path], list[str]]:
    """Give the folder and the ledger each the PDFs that only the other has.

    Returns the files that were written, and the numbers of which neither has the issued PDF.
    """
    make_folder(folder)
    written, lost, found = [], [], []
    with open_to_read(ledger) as database:
        stored = stored_digests(database, community)
        for posting in (status.record for status in items.standing("rendered")):
            path = pdf_path(posting.documents[0], folder)
            if posting.sha256 in stored and path.exists():
                continue
            if (pdf := attachment(database, posting)) and not path.exists():
                replace_file(path, pdf)
                written.append(path)
            elif pdf is None and not items.account(posting.member or "").erased:
                with unreadable(path):
                    pdf = path.read_bytes() if path.exists() else b""
                is_issued = hashlib.sha256(pdf).hexdigest() == posting.sha256
                found += [(path.name, pdf)] * is_issued
                lost += posting.documents * (not is_issued)
    if found:
        with open_to_append(ledger) as database:
            for name, pdf in found:
                store_attachment(database, community, name, pdf)
    return sorted(written), lost


def write_previews(views: list[InvoiceView], folder: Path, on_progress: OnProgress) -> list[Path]:
    """Replace the preview PDFs in the folder with previews of these documents."""
    make_folder(folder)
    for old in folder.glob("*2???-??????.pdf"):
        old.unlink()
    paths = [pdf_path(view.record.number, folder) for view in views]
    for done, (view, path) in enumerate(zip(views, paths, strict=True)):
        on_progress("Rendering", done, len(views))
        replace_file(path, render_pdf(replace(view, preview=True)))
    return paths


def pdf_path(number: str, folder: Path) -> Path:
    return folder / f"{number}.pdf"
