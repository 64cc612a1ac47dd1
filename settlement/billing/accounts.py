"""Monthly statements and their lifecycle: provisional, then final, then only adjusted."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from settlement.billing.hours.billable import BillableHours, blank_billable, stored_among
from settlement.billing.hours.hourly import items_as_booked
from settlement.billing.hours.items import Items
from settlement.billing.invoices import InvoiceDraft, MonthDue, draft, due_in, store_due
from settlement.billing.months.charges import TermsTotals
from settlement.billing.months.figures import MemberMonth, month_figures
from settlement.billing.months.lines import combined, total_of
from settlement.billing.months.peaks import MonthPeaks, Peaks, charges_for_peaks, peaks_of
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.formats import FORMATS, FormatRules
from settlement.model.invoicing import InvoiceOrder
from settlement.model.outputs import BOOKED, Statements, record_id
from settlement.model.records import LineKind, StatementLine, StatementRecord
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints

Owed = dict[str, tuple[int, int]]  # by member: micros before VAT, and VAT
Lines = dict[str, list[StatementLine]]  # by member
_COMMUNITYS_FEES: tuple[LineKind, ...] = ("membership_fee", "meter_fee", "levy")


class MonthTotals(Block):
    totals: Ints  # [BOOKED, member]


class MonthItems(Block):
    members: Ints
    meters: Ints


class CarriedLines(Block):
    """The lines of corrections to final months that no final statement has yet."""

    lines: Lines = {}
    peaks: dict[str, int] = {}  # what the charges on peaks have changed by, collected or not


class MonthStatements(Block):
    latest: dict[str, StatementRecord] = {}
    charged: Owed = {}  # for a final month: on its statements and in adjustments since


class Month(Block):
    terms: list[str] = []  # in the order in which they held
    changed: bool = False  # since its statements were drawn up
    ended: bool = False
    final: bool = False


class Restating(Block):
    reason: str
    touched: list[str] = []  # months


class SettlementState(Block):
    """What settlement knows of a community, besides its hours and each month's figures."""

    terms: str  # of the last closed interval
    end_interval: int
    months: dict[str, Month] = {}
    carried: Owed = {}  # corrections to final months that no final statement has yet
    carried_from: list[str] = []
    restating: Restating | None = None
    restatements: int = 0
    rewound_from: int = 0  # an hour before this one may have had bills already
    version: int = 1  # the format of the latest event

    @property
    def rules(self) -> FormatRules:
        return FORMATS[self.version]


class Accounts:
    def __init__(self, books: SettlementState, store: Store) -> None:
        self.books, self.store = books, store
        self.terms = terms_of(books.terms, store)

    def stored(self, hours: Iterable[int]) -> list[BillableHours]:
        """In runs that have the same terms."""
        runs = list(stored_among(hours, self.store))
        for run in runs if self.books.rules.itemises else ():
            if (old := ~run.rows["itemised"]).any():
                billed = run.rows["issued"][old, None] > 0
                items = items_as_booked(BillableHours(run.terms, run.rows[old]))
                run.rows["member_items"][old], run.rows["itemised"] = items.members * billed, True
        return runs

    def upgrade(self, version: int) -> None:
        """Go on under a later format. Format 1's months get items, if their hours are stored."""
        if self.books.rules.itemises:
            self.books.version = version
            return
        self.carry_differences()
        self.books.version = version
        for name, month in self.books.months.items():
            runs = self.stored(self.terms.clock.month_hours(name))
            none = (blank_billable(terms_of(key, self.store), 0) for key in month.terms)
            for run in (*none, *runs) if runs else ():
                self._add_items(name, run)
            if month.final:
                self._keep_due(name, self.figures(name))
            elif (kept := self._statements(name)).latest:
                # Or each would get a revision that changes none of its figures.
                figures = self.figures(name)
                for member, last in kept.latest.items():
                    added = _itemised(figures.get(member, MemberMonth()), [], last.amount_micros)
                    kept.latest[member] = last.model_copy(update=added)
                self.store.put(f"statements/{name}", encode(kept))

    def book(self, billable: BillableHours, change: Ints, items: Items) -> None:
        terms = billable.terms
        name = terms.clock.month_of(int(billable.rows["hours"][0]))
        month = self.books.months.setdefault(name, Month())
        if terms.key not in month.terms:
            month.terms.append(terms.key)
        month.changed = True
        key = f"totals/{name}/{terms.key}"
        before = load(MonthTotals, self.store, key)
        self.store.put(key, encode(MonthTotals(totals=change + (before.totals if before else 0))))
        if self.books.rules.itemises:
            self._add_items(name, billable, items)

    def _add_items(self, name: str, billable: BillableHours, items: Items | None = None) -> None:
        key, (members, meters) = f"items/{name}/{billable.terms.key}", items or billable.items
        if before := load(MonthItems, self.store, key):
            members, meters = members + before.members, meters + before.meters
        self.store.put(key, encode(MonthItems(members=members, meters=meters)))

    def put_last(self, terms: Terms, hour: int) -> None:
        """Keep the month's terms in the order of their last hours, whatever it had before."""
        month = self.books.months.setdefault(terms.clock.month_of(hour), Month())
        if terms.key in month.terms[:-1]:
            month.terms.remove(terms.key)
            month.terms.append(terms.key)
            month.changed = True

    def pass_time(self, hour: int) -> Iterator[Statements]:
        """Issue the statements that fall due by the start of `hour`."""
        for name, month in sorted(self.books.months.items()):
            end = self.terms.clock.month_hours(name).stop
            if month.final or hour < end:
                continue
            terms = terms_of(month.terms[-1], self.store) if month.terms else self.terms
            days = terms.config.billing.final_after_days
            if days and not month.ended:
                yield from self._issue(name, final=False)
            month.ended = True
            if hour >= end + 24 * days:
                yield from self._issue(name, final=True)

    def issue_provisional(self) -> Iterator[Statements]:
        """Bring every open month's statements up to date."""
        self.carry_differences()
        months = self.books.months
        if self._next_month() is None and (self.books.carried or self.store.get("carried")):
            following = self.terms.clock.month_hours(max(months)).stop
            months[self.terms.clock.month_of(following)] = Month()
        for name, month in sorted(months.items()):
            if not month.final:
                yield from self._issue(name, final=False)

    def drafted(self, order: InvoiceOrder) -> InvoiceDraft:
        self.carry_differences()
        config, months = self.terms.config, self.books.months
        still_open = [name for name, month in months.items() if not month.final]
        return draft(order, config.id, config.currency, still_open, self.store)

    def forget_before(self, hour: int) -> None:
        """Call it while their hours are still stored."""
        self.carry_differences()
        for name, month in list(self.books.months.items()):
            if self.terms.clock.month_hours(name).stop > hour:
                continue
            if not month.final and (peaks := self._peaks(name)):
                self.store.put(f"peaks/{name}", encode(MonthPeaks(peaks=peaks)))
            if month.final:
                self.store.delete(f"peaks/{name}")
                for key in month.terms:
                    self.store.delete(f"totals/{name}/{key}")
                    self.store.delete(f"items/{name}/{key}")
                self.store.delete(f"statements/{name}")
                del self.books.months[name]

    def figures(self, name: str) -> dict[str, MemberMonth]:
        return month_figures(name, parts, self._peaks(name)) if (parts := self._parts(name)) else {}

    def _peaks(self, name: str) -> Peaks:
        if kept := load(MonthPeaks, self.store, f"peaks/{name}"):
            return kept.peaks
        if not any(
            charges_for_peaks(terms_of(k, self.store)) for k in self.books.months[name].terms
        ):
            return {}
        return peaks_of(stored_among(self.terms.clock.month_hours(name), self.store))

    def carried(self) -> CarriedLines:
        return load(CarriedLines, self.store, "carried") or CarriedLines()

    def _parts(self, name: str) -> list[TermsTotals]:
        parts = []
        for key in self.books.months.get(name, Month()).terms:
            stored = load(MonthTotals, self.store, f"totals/{name}/{key}")
            assert stored is not None
            if stored.totals.any():  # a restatement may have moved all its hours to other terms
                kept = load(MonthItems, self.store, f"items/{name}/{key}")
                items = Items(kept.members, kept.meters) if kept else None
                parts.append(TermsTotals(terms_of(key, self.store), stored.totals, items))
        return parts

    def _keep_carried(self, carried: CarriedLines) -> None:
        carried.lines = {member: some for member, some in sorted(carried.lines.items()) if some}
        carried.peaks = {member: some for member, some in sorted(carried.peaks.items()) if some}
        if carried.lines or carried.peaks:
            self.store.put("carried", encode(carried))
        elif self.store.get("carried") is not None:
            self.store.delete("carried")

    def _keep_due(self, name: str, figures: dict[str, MemberMonth]) -> None:
        """Unlike the month's other figures it never expires, since it may yet be invoiced."""
        if not self.books.rules.itemises or not all(own.itemised for own in figures.values()):
            return
        hours: dict[str, tuple[int, int]] = {}
        simulated = set()
        for terms, totals, _ in self._parts(name):
            counts = totals[[BOOKED.index("estimated_hours"), BOOKED.index("hours")]].T.tolist()
            for member, (estimated, billed) in zip(terms.members, counts, strict=True):
                before = hours.get(member.id, (0, 0))
                hours[member.id] = before[0] + estimated, before[1] + billed
                if member.battery and member.battery.mode == "simulated":
                    simulated.add(member.id)
        due = MonthDue(
            lines={member: own.lines for member, own in figures.items()},
            estimated={member: own for member, own in sorted(hours.items()) if own[0]},
            simulated=sorted(simulated),
            peaks={member: own.peak for member, own in figures.items() if own.peak},
        )
        store_due(name, due, self.store)

    def _next_month(self) -> str | None:
        """The one that takes adjustments. A month filled in before a final one does not."""
        months = self.books.months
        last_final = max((name for name, month in months.items() if month.final), default="")
        return min((name for name in months if name > last_final), default=None)

    def _statements(self, name: str) -> MonthStatements:
        return load(MonthStatements, self.store, f"statements/{name}") or MonthStatements()

    def carry_differences(self) -> None:
        """Work out corrected final months anew, guarantee and VAT too, and carry the difference."""
        books = self.books
        for name, month in sorted(books.months.items()):
            if not (month.final and month.changed):
                continue
            kept, now = self._statements(name), _owed(figures := self.figures(name))
            for member, (net, vat) in (dict.fromkeys(kept.charged, (0, 0)) | now).items():
                was, carried = kept.charged.get(member, (0, 0)), books.carried.get(member, (0, 0))
                books.carried[member] = (carried[0] + net - was[0], carried[1] + vat - was[1])
            books.carried = {member: owed for member, owed in books.carried.items() if any(owed)}
            if self._carry_lines(name, figures) or now != kept.charged:
                books.carried_from = sorted({*books.carried_from, name})
            kept.charged, month.changed = now, False
            self.store.put(f"statements/{name}", encode(kept))

    def _carry_lines(self, name: str, figures: dict[str, MemberMonth]) -> bool:
        due, carried = due_in(name, self.store) or MonthDue(), self.carried()
        was, now = due.lines, {member: own.lines for member, own in figures.items()}
        changed = [member for member in {*now, *was} if now.get(member, []) != was.get(member, [])]
        for member in changed:
            added = carried.lines.get(member, []) + now.get(member, [])
            carried.lines[member] = combined(added, was.get(member, []))
        for member in {*figures, *due.peaks}:
            more = figures.get(member, MemberMonth()).peak - due.peaks.get(member, 0)
            carried.peaks[member] = carried.peaks.get(member, 0) + more
        self._keep_carried(carried)
        self._keep_due(name, figures)
        return bool(changed)

    def _issue(self, name: str, *, final: bool) -> Iterator[Statements]:
        self.carry_differences()
        books, kept, figures = self.books, self._statements(name), self.figures(name)
        is_next = name == self._next_month()
        carried, detail = (books.carried, self.carried()) if is_next else ({}, CarriedLines())
        fresh = []
        for member in sorted({*figures, *carried, *detail.lines, *detail.peaks, *kept.latest}):
            own, last = figures.get(member, MemberMonth()), kept.latest.get(member)
            adjustment = carried.get(member, (0, 0)), detail
            statement = partial(self._statement, name, member, own, *adjustment, final=final)
            if last is None or statement(last.revision) != last:
                kept.latest[member] = statement(last.revision + 1 if last else 0)
                fresh.append(kept.latest[member])
        books.months[name].changed, books.months[name].final = False, final
        if final:
            kept.latest, kept.charged = {}, _owed(figures)
            self._keep_due(name, figures)
            if is_next:
                books.carried, books.carried_from = {}, []
                self._keep_carried(CarriedLines())
        self.store.put(f"statements/{name}", encode(kept))
        if fresh:
            yield Statements(community=self.terms.config.id, statements=fresh)

    def _statement(
        self,
        name: str,
        member: str,
        own: MemberMonth,
        owed: tuple[int, int],
        carried: CarriedLines,
        revision: int,
        *,
        final: bool,
    ) -> StatementRecord:
        config, corrections = self.terms.config, carried.lines.get(member, [])
        adjusted = f"Adjusted for corrections to {', '.join(self.books.carried_from)}."
        amount = own.before_vat + own.vat + sum(owed)
        return StatementRecord(
            id=record_id(config.id, member, name, revision),
            community=config.id,
            period=name,
            member=member,
            revision=revision,
            status="final" if final else "provisional",
            currency=config.currency,
            energy_micros=own.energy,
            assets_micros=own.assets,
            guarantee_micros=own.guarantee,
            fees_micros=own.fees + own.levies,
            adjustment_micros=owed[0],
            peak_adjustment_micros=carried.peaks.get(member, 0),
            vat_micros=own.vat + owed[1],
            amount_micros=amount,
            alone_micros=own.alone,
            saving_micros=own.saving,
            note=f"{own.note} {adjusted if any(owed) or corrections else ''}".strip(),
            **{key: own.totals[key] for key in BOOKED if not key.endswith("_micros")},
            **(_itemised(own, corrections, amount) if self.books.rules.itemises else {}),
        )


def _itemised(own: MemberMonth, corrections: list[StatementLine], amount: int) -> dict[str, Any]:
    """The fields that format 1 lacks."""
    if not own.itemised:
        return {}
    due, fees = total_of(own.lines + corrections), total_of(own.lines, *_COMMUNITYS_FEES)
    return {
        "due_micros": due,
        "retailer_micros": amount - due,
        "net_saving_micros": own.saving - fees,
        "income_micros": own.income,
        "peak_micros": own.peak,
        "simulated": own.simulated,
        "lines": own.lines + corrections,
    }


def _owed(figures: dict[str, MemberMonth]) -> Owed:
    return {member: (own.before_vat, own.vat) for member, own in figures.items()}
