"""Invoices and credit notes: each bills what is due in final months and not yet invoiced.

All that is kept here follows from the final months' lines and the documents that were issued. So
a ledger that has only records can draft the same documents, for a preview.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal, TypeVar

from settlement.billing.months.lines import at_its_price, combined, heading_of, total_of, vat_lines
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.currency import unit_micros
from settlement.model.faults import abridged
from settlement.model.invoicing import InvoiceOrder, months_in
from settlement.model.outputs import Invoices, record_id
from settlement.model.records import InvoiceLine, InvoiceRecord, StatementLine
from settlement.model.store import Store

Kind = Literal["invoice", "credit_note"]
KINDS: tuple[Kind, ...] = ("invoice", "credit_note")
_Line = TypeVar("_Line", bound=StatementLine)
_MOST_NAMED = 10


class MonthDue(Block):
    """A final month as it now stands, with every correction."""

    lines: dict[str, list[StatementLine]] = {}  # by member
    estimated: dict[str, tuple[int, int]] = {}  # a member's estimated hours, and all its hours
    simulated: list[str] = []  # whose batteries are
    peaks: dict[str, int] = {}  # each member's charge on its peak


class MonthInvoiced(Block):
    lines: dict[str, list[StatementLine]] = {}  # by member, all that its documents have settled
    numbers: dict[str, dict[Kind, list[str]]] = {}  # of those that stand


class Invoicing(Block):
    last_date: date = date.min
    counts: dict[int, int] = {}  # by year
    months: list[str] = []  # those that documents have covered
    final_until: str = ""  # the last month that has become final
    cancelled: dict[str, str] = {}  # by which document
    odd_micros: dict[str, dict[Kind, int]] = {}  # by member: settled, and lost in rounding


@dataclass
class InvoiceDraft:
    documents: list[InvoiceRecord] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # why they must not be issued


def due_in(month: str, store: Store) -> MonthDue | None:
    return load(MonthDue, store, f"due/{month}")


def store_due(month: str, due: MonthDue, store: Store) -> None:
    store.put(f"due/{month}", encode(due))
    if month > (state := _state(store)).final_until:
        state.final_until = month
        store.put("invoicing", encode(state))


def draft(
    order: InvoiceOrder, community: str, currency: str, still_open: Collection[str], store: Store
) -> InvoiceDraft:
    """It changes nothing. `still_open` has the months that are billed and not final."""
    state, drafted = _state(store), InvoiceDraft()
    if order.cancel:
        contents = _cancelling(order.cancel, state, store, drafted.faults)
    else:
        contents = _billing(order, unit_micros(currency), still_open, state, store, drafted.faults)
    for count, content in enumerate(contents, state.counts.get(order.date.year, 0) + 1):
        number = f"{order.date.year}-{count:06}"
        net, vat = total_of(content["lines"]), total_of(content["vat"])
        head = {"community": community, "number": number, "date": order.date, "currency": currency}
        sums = {"net_micros": net, "vat_micros": vat, "gross_micros": net + vat}
        drafted.documents.append(
            InvoiceRecord(id=record_id(community, number), **head, **sums, **content)
        )
    if drafted.documents and order.date < state.last_date:
        drafted.faults.append(
            f"the date {order.date} is before that of the last document, {state.last_date}"
        )
    return drafted


def record_issued(documents: Iterable[InvoiceRecord], store: Store) -> None:
    state, months = _state(store), dict[str, MonthInvoiced]()
    for document in documents:
        member, kind = document.member, document.kind
        state.last_date = document.date
        state.counts[document.date.year] = int(document.number.partition("-")[2])
        state.months = sorted({*state.months, *months_in(document.period)})
        odd = state.odd_micros.setdefault(member, {})
        odd[kind] = odd.get(kind, 0) + total_of(document.settles) - document.gross_micros
        if document.cancels:
            state.cancelled[document.cancels] = document.number
        for name in {line.period for line in document.settles}:
            month = months.get(name) or months.setdefault(name, _invoiced(name, store))
            own = [line for line in document.settles if line.period == name]
            month.lines[member] = combined(month.lines.get(member, []) + own)
            numbers = month.numbers.setdefault(member, {}).setdefault(kind, [])
            if document.cancels:
                numbers.remove(document.cancels)
            else:
                numbers.append(document.number)
        kept = Invoices(community=document.community, invoices=[document])
        store.put(f"document/{document.number}", encode(kept))
    for name, month in months.items():
        store.put(f"invoiced/{name}", encode(month))
    store.put("invoicing", encode(state))


def _state(store: Store) -> Invoicing:
    return load(Invoicing, store, "invoicing") or Invoicing()


def _invoiced(month: str, store: Store) -> MonthInvoiced:
    return load(MonthInvoiced, store, f"invoiced/{month}") or MonthInvoiced()


def _billing(
    order: InvoiceOrder,
    unit: int,
    still_open: Collection[str],
    state: Invoicing,
    store: Store,
    faults: list[str],
) -> Iterator[dict[str, Any]]:
    """The period's months, and whatever has changed in earlier ones that were invoiced."""
    assert order.period
    months = months_in(order.period)
    if unfinished := [m for m in months if m in still_open or m > state.final_until]:
        faults.append(f"{unfinished[0]} is not final, for any member")
    elif f"{order.date:%Y-%m}" < months[-1]:
        faults.append(f"the date {order.date} is before the end of {order.period}")
    pending = defaultdict[tuple[str, Kind], list[StatementLine]](list)
    corrected: dict[tuple[str, Kind, str], str] = {}
    for name in sorted({*months, *(month for month in state.months if month < months[0])}):
        due, invoiced = due_in(name, store) or MonthDue(), _invoiced(name, store)
        to_bill = False
        for member in {*due.lines, *invoiced.lines}:
            now = [line for line in due.lines.get(member, []) if line.kind != "earned"]
            for line in combined(now, invoiced.lines.get(member, [])):
                pending[member, KINDS[line.side == "sales"]].append(line)
                to_bill |= bool(line.micros)
            for kind, numbers in invoiced.numbers.get(member, {}).items():
                if numbers:
                    corrected[member, kind, name] = numbers[-1]
        if to_bill:
            faults += _doubts(name, due, order, is_new=name not in state.months)
    for member in sorted({member for member, _ in pending}):
        for kind in KINDS:
            if any(line.micros for line in pending[member, kind]):
                numbers_by_month = {
                    line.period: corrected.get((member, kind, line.period))
                    for line in pending[member, kind]
                }
                odd = state.odd_micros.get(member, {}).get(kind, 0)
                lines = _lines(pending[member, kind], numbers_by_month, odd, months[-1], unit)
                yield {
                    "member": member,
                    "kind": kind,
                    "period": order.period,
                    "cancels": None,
                    "lines": lines,
                    "vat": _vat(lines, kind, months[-1], unit),
                    "settles": pending[member, kind],
                }


def _doubts(month: str, due: MonthDue, order: InvoiceOrder, *, is_new: bool) -> Iterator[str]:
    """Estimates that were accepted once do not hold up their corrections."""
    if due.simulated:
        owners = abridged(map(repr, due.simulated), _MOST_NAMED)
        yield f"{month} rests on the simulated batteries of {owners}"
    over = [
        f"{member!r} ({estimated / hours:.1%})"
        for member, (estimated, hours) in due.estimated.items()
        if estimated > order.max_estimated * hours
    ]
    if over and is_new and not order.accept_estimates:
        yield (
            f"more than {100 * order.max_estimated:g}% of {month} is estimated for "
            f"{abridged(over, _MOST_NAMED)}; add the readings, or accept the estimates"
        )


def _lines(
    settled: list[StatementLine], corrected: dict[str, str | None], odd: int, last: str, unit: int
) -> list[InvoiceLine]:
    """Months are added up, and priced once. The next document makes good what that rounds off."""
    alike = defaultdict[tuple[Any, ...], list[StatementLine]](list)
    for line in settled:
        if line.kind != "vat":
            alike[corrected[line.period], *heading_of(line)].append(line)
    lines = []
    for (corrects, *_), months in alike.items():
        period = months[-1].period
        for whole in combined(line.model_copy(update={"period": period}) for line in months):
            fields = vars(whole) | {"micros": at_its_price(whole, unit)}
            lines.append(InvoiceLine(**fields, first_period=months[0].period, corrects=corrects))
    lines.sort(key=lambda line: line.corrects or "")
    if odd or not lines:
        when = {"period": last, "first_period": last}
        lines.append(InvoiceLine(**when, kind="rounding", side="untaxed", micros=odd))
    return lines


def _vat(lines: list[InvoiceLine], kind: Kind, last: str, unit: int) -> list[StatementLine]:
    side = "sales" if kind == "credit_note" else "purchases"
    return list(vat_lines((line.model_copy(update={"side": side}) for line in lines), last, unit))


def _cancelling(
    number: str, state: Invoicing, store: Store, faults: list[str]
) -> Iterator[dict[str, Any]]:
    """One that has been cancelled needs nothing more, so the order may be repeated."""
    kept = load(Invoices, store, f"document/{number}")
    if kept is None:
        faults.append(f"there is no document {number}")
        return
    [wrong] = kept.invoices
    if wrong.cancels:
        faults.append(f"{number} is a cancellation; to undo it, invoice {wrong.period} again")
    elif number not in state.cancelled:
        for month in sorted({line.period for line in wrong.settles}, reverse=True):
            if (later := _invoiced(month, store).numbers[wrong.member][wrong.kind][-1]) != number:
                faults.append(f"{later} corrects {number}, and has to be cancelled first")
                return
        content = wrong.model_dump(include={"member", "kind", "period"}) | {"cancels": number}
        parts = ("lines", "vat", "settles")
        yield content | {part: list(map(_negated, getattr(wrong, part))) for part in parts}


def _negated(line: _Line) -> _Line:
    figures = {"wh": line.wh and -line.wh, "base_micros": -line.base_micros, "micros": -line.micros}
    return line.model_copy(update=figures)
