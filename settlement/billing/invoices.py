"""Invoices and credit notes: each bills what is due in final months and not yet invoiced.

All state here follows from the final months' lines and the documents that were issued. So a
Kafka sink, which has no stage state, can rebuild it from its statements and invoices for a preview.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal, TypeVar

from settlement.billing.months.lines import combined, heading_of, priced_micros, total_of, vat_lines
from settlement.billing.orders import OrderChecks, Refusal
from settlement.model.blocks import Block
from settlement.model.clock import Clock
from settlement.model.codec import encode, load
from settlement.model.config import Community
from settlement.model.currency import unit_micros
from settlement.model.invoicing import months_in, unprefixed, year_and_count
from settlement.model.outputs import Invoices, record_id
from settlement.model.records import InvoiceLine, InvoiceRecord, PostingRecord, StatementLine
from settlement.model.sections.members import Member
from settlement.model.store import Store

Kind = Literal["invoice", "credit_note"]
KINDS: tuple[Kind, ...] = ("invoice", "credit_note")
_Line = TypeVar("_Line", bound=StatementLine)


class MonthDue(Block):
    """What is due for a final month, with every correction so far."""

    lines: dict[str, list[StatementLine]] = {}  # by member
    estimated: dict[str, tuple[int, int]] = {}  # a member's estimated hours, and all its hours
    simulated: list[str] = []  # the members whose batteries are simulated
    peaks: dict[str, int] = {}  # each member's charge on its peak


class MonthInvoiced(Block):
    """What the documents so far have billed of one month."""

    lines: dict[str, list[StatementLine]] = {}  # by member, all that its documents have settled
    numbers: dict[str, dict[Kind, list[str]]] = {}  # of the documents that are not cancelled
    estimated: dict[str, int] = {}  # by member, the estimated hours that its documents accepted
    unbilled: int = 0  # the unbilled hours that they accepted


class Invoicing(Block):
    """The numbering and the rounding differences that carry over from document to document."""

    last_date: date = date.min
    counts: dict[int, int] = {}  # by year, the last that a number has
    skipped: int = 0  # how many numbers were passed over
    prefix: str = ""
    months: list[str] = []  # those that documents have covered
    final_until: str = ""  # the last month that has become final
    cancelled: dict[str, str] = {}  # by cancelled document, the number of its cancellation
    rounding_micros: dict[str, dict[Kind, int]] = {}  # by member: what is not yet billed


@dataclass
class InvoiceDraft:
    """The documents that an order would issue."""

    documents: list[InvoiceRecord] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)  # why they must not be issued


NOTHING_BILLED = InvoiceDraft(refusals=[Refusal("period", "nothing has been billed yet")])


def due_in(month: str, store: Store) -> MonthDue:
    return load(MonthDue, store, f"due/{month}") or MonthDue()


def store_due(month: str, due: MonthDue, store: Store) -> None:
    store.put(f"due/{month}", encode(due))
    if month > (state := _state(store)).final_until:
        state.final_until = month
        store.put("invoicing", encode(state))


def last_invoiced_month(store: Store) -> str:
    return max(_state(store).months, default="")


def delete_due(month: str, last_final: str, store: Store) -> None:
    """Delete what is due for a reopened month. `last_final` is the latest month still final."""
    store.delete(f"due/{month}")
    store.put("invoicing", encode(_state(store).model_copy(update={"final_until": last_final})))


def draft(
    checks: OrderChecks,
    config: Community,
    open_months: Collection[str],
    charges: list[PostingRecord],
    store: Store,
) -> InvoiceDraft:
    """Work out an order's documents and refusals, without changing the store.

    `charges` are the treasurer's own lines that no document has yet.
    """
    ordered, order, state = checks.ordered, checks.ordered.order, _state(store)
    drafted, unit = InvoiceDraft(refusals=list(checks.not_ahead())), unit_micros(config.currency)
    if order.cancel:
        contents = _cancellation(order.cancel, checks, state, store, drafted.refusals)
    else:
        contents = _period_documents(checks, unit, open_months, charges, store, drafted.refusals)
    head = {"community": ordered.community, "date": order.date, "currency": config.currency}
    prefix = state.prefix if order.number_prefix is None else order.number_prefix
    following, members = state.counts.get(order.date.year, 0) + 1, {m.id: m for m in config.members}
    first = order.first_number or following
    for count, content in enumerate(contents):
        number = f"{prefix}{order.date.year}-{first + count:06}"
        net, vat = total_of(content["lines"]), total_of(content["vat"])
        content |= {"net_micros": net, "vat_micros": vat, "gross_micros": net + vat}
        if ordered.rules.checks_orders:
            content["sequence"] = sum(state.counts.values()) - state.skipped + count + 1
            content["numbers_skipped"] = 0 if count else first - following
        if ordered.rules.keeps_accounts and order.period and content["member"] in members:
            content |= _membership(members[content["member"]], content, checks.clock)
        drafted.documents.append(
            InvoiceRecord(id=record_id(ordered.community, number), number=number, **head, **content)
        )
    if drafted.documents and first < following:
        cause = f"the numbers of {order.date.year} have reached {following - 1}, and only go up"
        drafted.refusals.append(Refusal("first_number", cause))
    if drafted.documents:
        drafted.refusals += checks.not_before(_last_date(checks, state, store))
    return drafted


def record_issued(documents: Iterable[InvoiceRecord], store: Store) -> None:
    """Record in the store what the documents have billed. They must be in order of issue."""
    state, months = _state(store), dict[str, MonthInvoiced]()

    def month_named(name: str) -> MonthInvoiced:
        return months.get(name) or months.setdefault(name, _invoiced(name, store))

    for document in documents:
        member, kind = document.member, document.kind
        state.last_date = document.date
        state.counts[document.date.year] = year_and_count(document.number)[1]
        state.prefix = document.number.removesuffix(unprefixed(document.number))
        state.skipped += document.numbers_skipped
        state.months = sorted({*state.months, *months_in(document.period)})
        rounding = state.rounding_micros.setdefault(member, {})
        rounding[kind] = rounding.get(kind, 0) + rounding_left_by(document)
        if document.cancels:
            state.cancelled[unprefixed(document.cancels)] = document.number
        for name in {line.period for line in document.settles}:
            month = month_named(name)
            settled = [line for line in document.settles if line.period == name]
            month.lines[member] = combined(month.lines.get(member, []) + settled)
            numbers = month.numbers.setdefault(member, {}).setdefault(kind, [])
            if document.cancels:
                numbers.remove(document.cancels)
            else:
                numbers.append(document.number)
        for name, hours in document.estimated_hours.items():
            month_named(name).estimated[member] = hours
        for name, hours in document.unbilled_hours.items():
            month_named(name).unbilled = hours
        stored = Invoices(community=document.community, invoices=[document])
        store.put(f"document/{unprefixed(document.number)}", encode(stored))
    for name, month in months.items():
        store.put(f"invoiced/{name}", encode(month))
    store.put("invoicing", encode(state))


def rounding_left_by(document: InvoiceRecord) -> int:
    """Return what a document settles beyond its total, which the member's next one makes good."""
    return total_of(document.settles) + document.charged_micros - document.gross_micros


def documents_before_accounts(store: Store) -> Iterator[InvoiceRecord]:
    """Yield the documents of a community that has no accounts yet, as under format 2."""
    for year, count in sorted(_state(store).counts.items()):
        yield from filter(None, (_document(f"{year}-{n + 1:06}", store) for n in range(count)))


def _state(store: Store) -> Invoicing:
    return load(Invoicing, store, "invoicing") or Invoicing()


def _invoiced(month: str, store: Store) -> MonthInvoiced:
    return load(MonthInvoiced, store, f"invoiced/{month}") or MonthInvoiced()


def _document(number: str, store: Store) -> InvoiceRecord | None:
    stored = load(Invoices, store, f"document/{unprefixed(number)}")
    return stored.invoices[0] if stored else None


def _last_date(checks: OrderChecks, state: Invoicing, store: Store) -> date:
    """Return the last document's date, ignoring those that format 2 allowed far in the future."""
    if not checks.ordered.rules.checks_orders:
        return state.last_date
    for year, count in sorted(state.counts.items(), reverse=True):
        for number in (f"{year}-{n:06}" for n in range(count, 0, -1)):
            document = _document(number, store)
            if document and document.date <= checks.latest_date and number not in state.cancelled:
                return document.date
    return date.min


def _period_documents(
    checks: OrderChecks,
    unit: int,
    open_months: Collection[str],
    charges: list[PostingRecord],
    store: Store,
    refusals: list[Refusal],
) -> Iterator[dict[str, Any]]:
    """Yield the documents for a period, including corrections to earlier invoiced months."""
    period, is_checked = checks.ordered.order.period, checks.ordered.rules.checks_orders
    assert period
    months, state, waiting = months_in(period), _state(store), set(checks.ordered.order.leave_out)
    unfinished = [month for month in months if month in open_months or month > state.final_until]
    refusals += checks.all_final(period, unfinished)
    pending = defaultdict[tuple[str, Kind], list[StatementLine]](list)
    corrected: dict[tuple[str, Kind, str], str] = {}
    estimated, accepted_gaps = defaultdict[str, dict[str, int]](dict), dict[str, int]()
    for name in sorted({*months, *(month for month in state.months if month < months[0])}):
        due, invoiced = due_in(name, store), _invoiced(name, store)
        to_bill = False
        for member in {*due.lines, *invoiced.lines} - waiting:
            # An `earned` line only informs: the income is paid out by a line of its own.
            now = [line for line in due.lines.get(member, []) if line.kind != "earned"]
            for line in combined(now, invoiced.lines.get(member, [])):
                pending[member, KINDS[line.side == "sales"]].append(line)
                to_bill |= bool(line.micros)
            for kind, numbers in invoiced.numbers.get(member, {}).items():
                if numbers:
                    corrected[member, kind, name] = numbers[-1]
        if to_bill or name in months:
            accepted_gaps[name] = invoiced.unbilled
        if not to_bill:
            continue
        refusals += checks.not_simulated(name, due.simulated)
        if is_checked or name not in state.months:
            theirs = {
                member: due.estimated[member] for member in due.estimated if member not in waiting
            }
            refusals += checks.measured(name, theirs, invoiced.estimated)
        if name in months:
            refusals += checks.terms_applied(name)
        for member, (hours, _) in due.estimated.items() if is_checked else ():
            estimated[member][name] = hours
    billed = [key for key, lines in pending.items() if any(line.micros for line in lines)]
    for name, hours in accepted_gaps.items() if billed else ():
        refusals += checks.without_gaps(name, hours)
    unbilled = {name: hours for name in accepted_gaps if (hours := checks.unbilled_hours(name))}
    charged = defaultdict[tuple[str, Kind], list[PostingRecord]](list)
    for charge in charges:
        if charge.member and charge.member not in waiting:
            charged[charge.member, "invoice"].append(charge)
    for member, kind in sorted({*billed, *charged}, key=lambda key: (key[0], KINDS.index(key[1]))):
        settles = pending[member, kind]
        own = [_line_of(c, months[-1]) for c in charged[member, kind]]
        corrects = {line.period: corrected.get((member, kind, line.period)) for line in settles}
        rounding = state.rounding_micros.get(member, {}).get(kind, 0)
        lines = _lines(settles, corrects, own, rounding, months[-1], unit)
        vat, others = _vat(lines, kind, months[-1], unit), [x for x in lines if x.kind != "charge"]
        their_vat = total_of(vat) - total_of(_vat(others, kind, months[-1], unit))
        yield {
            "member": member,
            "kind": kind,
            "period": period,
            "cancels": None,
            "lines": lines,
            "vat": vat,
            "settles": settles,
            "estimated_hours": {m: n for m, n in estimated[member].items() if m in corrects},
            "unbilled_hours": unbilled,
            "charges": [charge.number for charge in charged[member, kind]],
            "charged_micros": total_of(own) + their_vat,
        }


def _line_of(charge: PostingRecord, month: str) -> InvoiceLine:
    return InvoiceLine(
        period=month,
        first_period=month,
        kind="charge",
        side="fees",
        name=charge.reference,
        vat_rate=charge.vat_rate or 0.0,
        micros=charge.micros,
    )


def _membership(member: Member, content: dict[str, Any], clock: Clock) -> dict[str, date]:
    """Return a member's first and last day, where they fall within what its document bills."""
    lines: list[InvoiceLine] = content["lines"]
    months = [*months_in(content["period"]), *(line.first_period for line in lines)]
    hours = range(clock.month_hours(min(months)).start + 1, clock.month_hours(max(months)).stop)
    days = {}
    for name, moment in (("first_day", member.joined), ("last_day", member.left)):
        if moment and clock.hour_of(moment) in hours and not any(line.asset for line in lines):
            days[name] = clock.local(clock.seconds(moment) - (name == "last_day")).date()
    return days


def _lines(
    settled: list[StatementLine],
    corrected: dict[str, str | None],
    charged: list[InvoiceLine],
    rounding: int,
    last: str,
    unit: int,
) -> list[InvoiceLine]:
    """Sum the months' lines and price each sum once. The next document bills the rounding."""
    alike = defaultdict[tuple[Any, ...], list[StatementLine]](list)
    for line in settled:
        if line.kind != "vat":
            alike[corrected[line.period], *heading_of(line)].append(line)
    lines = []
    for (corrects, *_), months in alike.items():
        period = months[-1].period
        for whole in combined(line.model_copy(update={"period": period}) for line in months):
            fields = vars(whole) | {"micros": priced_micros(whole, unit)}
            lines.append(InvoiceLine(**fields, first_period=months[0].period, corrects=corrects))
    lines.sort(key=lambda line: line.corrects or "")
    lines += charged
    if rounding or not lines:
        when = {"period": last, "first_period": last}
        lines.append(InvoiceLine(**when, kind="rounding", side="untaxed", micros=rounding))
    return lines


def _vat(lines: list[InvoiceLine], kind: Kind, last: str, unit: int) -> list[StatementLine]:
    side = "sales" if kind == "credit_note" else "purchases"
    return list(vat_lines((line.model_copy(update={"side": side}) for line in lines), last, unit))


def _cancellation(
    number: str, checks: OrderChecks, state: Invoicing, store: Store, refusals: list[Refusal]
) -> Iterator[dict[str, Any]]:
    """Yield a document's cancellation, or nothing if it is already cancelled."""
    if (target := _document(number, store)) is None:
        refusals.append(Refusal("cancel", f"there is no document {number}"))
    elif target.cancels:
        cause = f"{number} is a cancellation; to undo it, invoice {target.period} again"
        refusals.append(Refusal("cancel", cause))
    elif unprefixed(number := target.number) not in state.cancelled:
        if target.date > checks.latest_date:  # its date is no lower limit, so check its period
            refusals += checks.after_period(target.period)
        for month in sorted({line.period for line in target.settles}, reverse=True):
            if (later := _invoiced(month, store).numbers[target.member][target.kind][-1]) != number:
                cause = f"{later} corrects {number}, and has to be cancelled first"
                refusals.append(Refusal("cancel", cause))
                return
        same = {"member", "kind", "period", "charges", "first_day", "last_day"}
        content = target.model_dump(include=same)
        content |= {"cancels": number, "charged_micros": -target.charged_micros}
        parts = ("lines", "vat", "settles")
        yield content | {part: list(map(_negated, getattr(target, part))) for part in parts}


def _negated(line: _Line) -> _Line:
    figures = {"wh": line.wh and -line.wh, "base_micros": -line.base_micros, "micros": -line.micros}
    return line.model_copy(update=figures)
