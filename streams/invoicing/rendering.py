"""Put documents together with the register, check them, and draw those that never were."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

from settlement.model.clock import HOUR_S
from settlement.model.invoicing import months_in
from settlement.model.records import InvoiceRecord
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.pdf import render_pdf, unprintable
from streams.invoicing.view import InvoiceView
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.invoices import BY_COMMUNITY, BY_MEMBER, payers, store_pdf, stored_pdf
from streams.ledger.places import open_to_append, open_to_read
from streams.ledger.queries import STANDING, member_ids
from streams.ledger.reports.sums import Span
from streams.system.files import make_folder, replace_file

_AT_ONCE = 50  # in one transaction of the ledger
_Bars = dict[tuple[str, str], tuple[tuple[str, int], ...]]  # by member and kind of document


def invoice_views(
    documents: Sequence[InvoiceRecord], register: MemberRegister, days: int, paid_by: dict[str, str]
) -> tuple[list[InvoiceView], list[str]]:
    """And the faults that stand in their way. `paid_by` is of those in no payment run.

    A cancellation goes the way of its document, so that the two offset each other.
    """
    faults, views, paid_by = [], [], dict(paid_by)
    for (member, _), own in groupby(documents, lambda document: (document.member, document.date)):
        if (party := register.members.get(member)) is None:
            faults.append(f"{register.name}: there is no row for the member {member!r}")
            continue
        together = list(own)
        balance = sum(
            document.gross_micros for document in together if document.cancels not in paid_by
        )
        for document in together:
            # A SEPA file has only euros. Without a mandate, it can take an invoice only by set-off.
            can_debit = bool(party.mandate) and document.currency == "EUR"
            in_a_file = can_debit or balance <= 0 or document.gross_micros <= 0
            usual = BY_COMMUNITY if in_a_file else BY_MEMBER
            how = paid_by.setdefault(document.number, paid_by.get(document.cancels or "", usual))
            shown = party if can_debit else replace(party, mandate="")
            views.append(InvoiceView(document, register.community, shown, how, days))
            faults += views[-1].faults()
    return views, list(dict.fromkeys([*faults, *_unprintable(views)]))


def _unprintable(views: list[InvoiceView]) -> Iterator[str]:
    def text_of(party: Party) -> str:
        return party.name + party.street + party.postcode + party.city + party.tax_number

    texts = {party.place: text_of(party) for p in views for party in (p.community, p.member)}
    for view in views:
        names = (f"{line.name}{line.meter}{line.asset}" for line in view.record.lines)
        texts[f"document {view.record.number}"] = view.record.member + "".join(names)
    lacking = unprintable(character for text in texts.values() for character in text)
    for place, text in texts.items() if lacking else ():
        for character in sorted(lacking.intersection(text))[:1]:
            yield f"{place}: no font here has U+{ord(character):04X}; install one, or respell it"


def with_charts(
    views: list[InvoiceView], database: Database, community: CommunityInfo
) -> list[InvoiceView]:
    """A month is shown by day, and a longer period by month."""
    periods = {view.record.period for view in views if not view.record.cancels}
    days = {p: _by_day(database, community, p) for p in periods if months_in(p) == [p]}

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


def _by_day(database: Database, community: CommunityInfo, month: str) -> _Bars:
    clock, sums = community.clock, defaultdict[tuple[str, str], Counter[str]](Counter)
    ids, days = member_ids(database, community.id), []
    starts_s = Span(community, clock.month_hours(month)).starts_s
    for day, own in groupby(starts_s, lambda start_s: str(clock.local(start_s).date())):
        hours = list(own)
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


def draw_and_keep(ledger: str, views: list[InvoiceView], advance: Callable[[int], None]) -> None:
    """In parts, so that a run that is broken off loses little."""
    pdfs = ((view, render_pdf(view)) for view in views)
    while part := list(islice(pdfs, _AT_ONCE)):
        with open_to_append(ledger) as database:
            for view, pdf in part:
                store_pdf(database, view.record, view.paid_by, view.due_date, pdf)
        advance(len(part))


def write_missing(ledger: str, community: str, folder: Path) -> int:
    """Files come only from the ledger, so each document has one appearance. Returns how many."""
    make_folder(folder)
    with open_to_read(ledger) as database:
        missing = [n for n in payers(database, community) if not pdf_path(n, folder).exists()]
        for number in missing:
            replace_file(pdf_path(number, folder), stored_pdf(database, community, number) or b"")
    return len(missing)


def pdf_path(number: str, folder: Path) -> Path:
    return folder / f"{number}.pdf"
