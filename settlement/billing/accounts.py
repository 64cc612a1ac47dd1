"""Issue monthly statements, which are provisional, then final, and after that only adjusted."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from settlement.billing.hours.billable import BillableHours, blank_billable, load_hours
from settlement.billing.hours.hourly import items_as_booked
from settlement.billing.hours.items import Items
from settlement.billing.invoices import (
    InvoiceDraft,
    MonthDue,
    delete_due,
    draft,
    due_in,
    last_invoiced_month,
    store_due,
)
from settlement.billing.members.open_items import OpenItems
from settlement.billing.months.charges import TermsTotals
from settlement.billing.months.figures import MemberMonth, month_figures
from settlement.billing.months.incomes import IncomeMonth, has_threshold
from settlement.billing.months.lines import total_of
from settlement.billing.months.peaks import MonthPeaks, Peaks, has_peak_price, peaks_of
from settlement.billing.orders import OrderChecks
from settlement.billing.state import (
    CarriedLines,
    Lines,
    Month,
    MonthItems,
    MonthStatements,
    MonthTotals,
    Owed,
    SettlementState,
)
from settlement.model.codec import encode, load, load_existing
from settlement.model.handoffs import InvoicesOrdered
from settlement.model.outputs import BOOKED, Statements, record_id
from settlement.model.records import REVERSED_NOTE, LineKind, StatementLine, StatementRecord
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints

_COMMUNITY_FEES: tuple[LineKind, ...] = ("membership_fee", "yearly_fee", "meter_fee", "levy")


class Accounts:
    """Adds a community's hourly bills up by month, and issues the monthly statements."""

    def __init__(self, books: SettlementState, store: Store) -> None:
        self.books, self.store = books, store
        self.terms = terms_of(books.terms, store)

    def stored(self, hours: Iterable[int]) -> list[BillableHours]:
        """Load those of the hours that are stored, in runs that have the same terms."""
        runs = list(load_hours(hours, self.store))
        for run in runs if self.books.rules.itemises else ():
            if (old := ~run.rows["itemised"]).any():
                billed = run.rows["issued"][old, None] > 0
                items = items_as_booked(BillableHours(run.terms, run.rows[old]))
                run.rows["member_items"][old], run.rows["itemised"] = items.members * billed, True
        return runs

    def upgrade(self, version: int) -> None:
        """Switch to a later format. Format 1's months get items, if their hours are stored."""
        if self.books.rules.itemises:
            self.books.version = version
            return
        self.carry_differences()
        self.books.version = version
        for name, month in self.books.months.items():
            runs = self.stored(self.terms.clock.month_hours(name))
            empty = (blank_billable(terms_of(key, self.store), 0) for key in month.terms)
            for run in (*empty, *runs) if runs else ():
                self._add_items(name, run)
            if month.final:
                self._store_due(name, self.figures(name))
            elif (statements := self._statements(name)).latest:
                # Otherwise each statement would get a revision that changes none of its figures.
                figures = self.figures(name)
                for member, last in statements.latest.items():
                    added = _itemised(figures.get(member, MemberMonth()), [], last.amount_micros)
                    statements.latest[member] = last.model_copy(update=added)
                self.store.put(f"statements/{name}", encode(statements))

    def book(self, billable: BillableHours, change: Ints, items: Items) -> None:
        terms = billable.terms
        name = terms.clock.month_of(int(billable.rows["hours"][0]))
        month = self.books.months.setdefault(name, Month())
        if not month.terms:
            month.version = max(month.version, self.books.version)
        if terms.key not in month.terms:
            month.terms.append(terms.key)
        self._mark_changed(name)
        key = f"totals/{name}/{terms.key}"
        before = load(MonthTotals, self.store, key)
        self.store.put(key, encode(MonthTotals(totals=change + (before.totals if before else 0))))
        if self.books.rules.itemises:
            self._add_items(name, billable, items)

    def _add_items(self, name: str, billable: BillableHours, items: Items | None = None) -> None:
        key, sums = f"items/{name}/{billable.terms.key}", (items or billable.items)._asdict()
        if before := load(MonthItems, self.store, key):
            sums = {field: sums[field] + was for field, was in before}
        self.store.put(key, encode(MonthItems(**sums)))

    def _mark_changed(self, name: str) -> None:
        for changed in (name, *self.months_truing_up(name)):
            self.books.months[changed].changed = True

    def months_truing_up(self, name: str) -> list[str]:
        """Return the later months of a month's year whose true-up depends on it."""
        return [
            later
            for later, month in sorted(self.books.months.items())
            if later > name and later[:4] == name[:4] and month.rules.trues_up
            if self._has_threshold(later)
        ]

    def _has_threshold(self, name: str) -> bool:
        return any(has_threshold(terms_of(k, self.store)) for k in self.books.months[name].terms)

    def move_terms_last(self, terms: Terms, hour: int) -> None:
        """Move `terms` to the end of the month's list, which is ordered by last hour billed."""
        month = self.books.months.setdefault(name := terms.clock.month_of(hour), Month())
        if terms.key in month.terms[:-1]:
            month.terms.remove(terms.key)
            month.terms.append(terms.key)
            self._mark_changed(name)

    def issue_due_statements(self, hour: int) -> Iterator[Statements]:
        """Issue the statements that fall due once the meters have reported up to `hour`."""
        for name, month in sorted(self.books.months.items()):
            end, final_at = self._end_and_final_hour(name)
            if month.final or hour < end or self._is_emptied(name):
                continue
            if end < final_at and not month.ended:
                yield from self._issue(name, final=False)
            month.ended = True
            if hour >= final_at:
                yield from self._issue(name, final=True)

    def finalise_by_clock(self, now_s: int) -> Iterator[Statements]:
        """Make final each month that is fully reported, and whose waiting time is over."""
        for name, month in sorted(self.books.months.items()):
            is_due = self.terms.clock.hour_at(now_s) >= self._end_and_final_hour(name)[1]
            if month.ended and not month.final and is_due and not self._is_emptied(name):
                yield from self._issue(name, final=True)

    def reopen_from(self, hour: int) -> list[str]:
        """Make provisional again the months that readings up to `hour` do not make final.

        Returns the months that were reopened.
        """
        self.carry_differences()
        books, reopened = self.books, []
        for name, month in sorted(books.months.items(), reverse=True):
            end, final_at = self._end_and_final_hour(name)
            if hour >= final_at or (month.final and month.terms and self._stays_final(name)):
                break
            if month.final:
                self._reopen(name)
                reopened.append(name)
            month.ended &= hour >= end
        return reopened

    def reopen_emptied(self, names: Iterable[str]) -> list[str]:
        """Reopen those of the months that have no bills left, for the right file to fill."""
        self.carry_differences()
        emptied = [name for name in names if self._is_emptied(name) and not self._stays_final(name)]
        reopened = [name for name in emptied if self.books.months[name].final]
        for name in reopened:
            self._reopen(name)
        return reopened

    def _stays_final(self, name: str) -> bool:
        """Whether it or a later month is invoiced, or format 2 stored too little to reopen it."""
        return name <= last_invoiced_month(self.store) or not self._statements(name).latest

    def _is_emptied(self, name: str) -> bool:
        """Whether all of a month's bills were reversed. It then counts as never billed."""
        had_bills = name in self.books.months and bool(self.books.months[name].terms)
        return self.books.rules.withdraws and had_bills and not self._parts(name)

    def _reopen(self, name: str) -> None:
        """Reopen a final month: carry its adjustments forward again, and drop those made to it."""
        books, stored = self.books, self._statements(name)
        stated = {
            m: (s.amount_micros - s.vat_micros, s.vat_micros) for m, s in stored.latest.items()
        }
        self._carry_amounts(stated, stored.charged)
        lines = {member: s.lines for member, s in stored.latest.items()}
        peaks = {
            member: s.peak_micros + s.peak_adjustment_micros for member, s in stored.latest.items()
        }
        self._carry_lines(name, lines, peaks)
        books.carried_from = sorted({*books.carried_from, *stored.adjusts} - {name})
        books.months[name].final = False
        delete_due(name, self._last_final(), self.store)

    def _end_and_final_hour(self, name: str) -> tuple[int, int]:
        keys, end = self.books.months[name].terms, self.terms.clock.month_hours(name).stop
        terms = terms_of(keys[-1], self.store) if keys else self.terms
        return end, end + 24 * terms.config.billing.final_after_days

    def issue_provisional(self) -> Iterator[Statements]:
        """Bring every open month's statements up to date."""
        self.carry_differences()
        months, clock = self.books.months, self.terms.clock
        if self.books.carried or self.store.get("carried"):
            waiting = self._next_month()
            if waiting is None or (self.books.rules.withdraws and not self._parts(waiting)):
                following = clock.month_hours(self._last_final() or max(months)).stop
                months.setdefault(clock.month_of(following), Month())
        for name, month in sorted(months.items()):
            if not month.final:
                yield from self._issue(name, final=False)

    def draft(self, ordered: InvoicesOrdered) -> InvoiceDraft:
        months = self.books.months
        open_months = [
            name for name in months if not (months[name].final or self._is_emptied(name))
        ]
        checks = OrderChecks(ordered, self.terms.clock)
        charges = OpenItems(self.store).unbilled_charges()
        return draft(checks, self.terms.config, open_months, charges, self.store)

    def delete_before(self, hour: int) -> None:
        """Delete the final months before `hour`. Their hours must still be stored at this point."""
        self.carry_differences()
        for name, month in list(self.books.months.items()):
            if self.terms.clock.month_hours(name).stop > hour:
                continue
            stays = not month.final or self._awaits_true_up(name, hour)
            if stays and (peaks := self._peaks(name)):
                self.store.put(f"peaks/{name}", encode(MonthPeaks(peaks=peaks)))
            if not stays:
                self.store.delete(f"peaks/{name}")
                for key in month.terms:
                    self.store.delete(f"totals/{name}/{key}")
                    self.store.delete(f"items/{name}/{key}")
                self.store.delete(f"statements/{name}")
                del self.books.months[name]

    def _awaits_true_up(self, name: str, expired_until: int) -> bool:
        """Whether a later month of its year may yet be worked out, and would need its totals."""
        if not (self.books.rules.trues_up and self._has_threshold(name)):
            return False
        year, months = name[:4], self.books.months
        is_open = any(not months[other].final for other in months if other[:4] == year)
        return is_open or self.terms.clock.month_hours(f"{year}-12").stop > expired_until

    def figures(self, name: str) -> dict[str, MemberMonth]:
        if not (parts := self._parts(name)):
            return {}
        rules, earlier = self.books.months[name].rules, []
        if rules.trues_up and self._has_threshold(name):
            earlier = [
                IncomeMonth(self._parts(other), month.rules.trues_up)
                for other, month in sorted(self.books.months.items())
                if other < name and other[:4] == name[:4]
            ]
        return month_figures(name, parts, self._peaks(name), rules, earlier)

    def _peaks(self, name: str) -> Peaks:
        if stored := load(MonthPeaks, self.store, f"peaks/{name}"):
            return stored.peaks
        if not any(has_peak_price(terms_of(k, self.store)) for k in self.books.months[name].terms):
            return {}
        hours = load_hours(self.terms.clock.month_hours(name), self.store)
        return peaks_of(hours, self.books.months[name].rules)

    def carried(self) -> CarriedLines:
        return load(CarriedLines, self.store, "carried") or CarriedLines()

    def _parts(self, name: str) -> list[TermsTotals]:
        parts = []
        for key in self.books.months.get(name, Month()).terms:
            stored = load_existing(MonthTotals, self.store, f"totals/{name}/{key}")
            if stored.totals.any():  # a restatement may have moved all its hours to other terms
                sums = load(MonthItems, self.store, f"items/{name}/{key}")
                items = Items(**dict(sums)) if sums else None
                parts.append(TermsTotals(terms_of(key, self.store), stored.totals, items))
        return parts

    def _store_carried(self, carried: CarriedLines) -> None:
        carried.lines = {member: some for member, some in sorted(carried.lines.items()) if some}
        carried.peaks = {member: some for member, some in sorted(carried.peaks.items()) if some}
        if carried.lines or carried.peaks:
            self.store.put("carried", encode(carried))
        elif self.store.get("carried") is not None:
            self.store.delete("carried")

    def _store_due(self, name: str, figures: dict[str, MemberMonth]) -> None:
        """Store what is due for a final month. It never expires, as it may yet be invoiced."""
        if not self.books.rules.itemises or not all(row.itemised for row in figures.values()):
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
            lines={member: row.lines for member, row in figures.items()},
            estimated={member: pair for member, pair in sorted(hours.items()) if pair[0]},
            simulated=sorted(simulated),
            peaks={member: row.peak for member, row in figures.items() if row.peak},
        )
        store_due(name, due, self.store)

    def _last_final(self) -> str:
        return max((name for name, month in self.books.months.items() if month.final), default="")

    def _next_month(self) -> str | None:
        """Return the month that takes adjustments: the first open one, if possible not emptied."""
        last_final = self._last_final()
        later = sorted(name for name in self.books.months if name > last_final)
        return min(later, key=self._is_emptied, default=None)

    def _statements(self, name: str) -> MonthStatements:
        return load(MonthStatements, self.store, f"statements/{name}") or MonthStatements()

    def carry_differences(self) -> None:
        """Recompute corrected final months, with guarantee and VAT, and carry the difference."""
        books = self.books
        for name, month in sorted(books.months.items()):
            if not (month.final and month.changed):
                continue
            stored, now = self._statements(name), _owed(figures := self.figures(name))
            self._carry_amounts(now, stored.charged)
            lines = {member: row.lines for member, row in figures.items()}
            peaks = {member: row.peak for member, row in figures.items()}
            if self._carry_lines(name, lines, peaks) or now != stored.charged:
                books.carried_from = sorted({*books.carried_from, name})
            self._store_due(name, figures)
            stored.charged, month.changed = now, False
            self.store.put(f"statements/{name}", encode(stored))

    def _carry_amounts(self, now: Owed, before: Owed) -> None:
        books = self.books
        for member, (net, vat) in (dict.fromkeys(before, (0, 0)) | now).items():
            was, carried = before.get(member, (0, 0)), books.carried.get(member, (0, 0))
            books.carried[member] = (carried[0] + net - was[0], carried[1] + vat - was[1])
        books.carried = {member: owed for member, owed in books.carried.items() if any(owed)}

    def _carry_lines(self, name: str, lines: Lines, peaks: dict[str, int]) -> bool:
        """Carry what differs from a month's stored dues. Returns whether any line differs."""
        carried = self.carried()
        changed = carried.add(lines, peaks, less=due_in(name, self.store))
        self._store_carried(carried)
        return changed

    def _issue(self, name: str, *, final: bool) -> Iterator[Statements]:
        self.carry_differences()
        books, stored, figures = self.books, self._statements(name), self.figures(name)
        is_next = name == self._next_month()
        carried, detail = (books.carried, self.carried()) if is_next else ({}, CarriedLines())
        revised = []
        owing = {*figures, *carried, *detail.lines, *detail.peaks}
        for member in sorted({*owing, *stored.latest}):
            note = REVERSED_NOTE * (books.rules.withdraws and member not in owing)
            row, last = figures.get(member, MemberMonth(note=note)), stored.latest.get(member)
            adjustment = carried.get(member, (0, 0)), detail
            statement = partial(self._statement, name, member, row, *adjustment, final=final)
            if last is None or statement(last.revision) != last:
                stored.latest[member] = statement(last.revision + 1 if last else 0)
                revised.append(stored.latest[member])
        books.months[name].changed, books.months[name].final = False, final
        if final:
            stored.charged = _owed(figures)
            if books.rules.withdraws:
                stored.adjusts = books.carried_from * is_next
            else:
                stored.latest = {}
            self._store_due(name, figures)
            if is_next:
                books.carried, books.carried_from = {}, []
                self._store_carried(CarriedLines())
        self.store.put(f"statements/{name}", encode(stored))
        if revised:
            yield Statements(community=self.terms.config.id, statements=revised)

    def _statement(
        self,
        name: str,
        member: str,
        row: MemberMonth,
        owed: tuple[int, int],
        carried: CarriedLines,
        revision: int,
        *,
        final: bool,
    ) -> StatementRecord:
        config, corrections = self.terms.config, carried.lines.get(member, [])
        adjusted = f"Adjusted for corrections to {', '.join(self.books.carried_from)}."
        amount = row.before_vat + row.vat + sum(owed)
        return StatementRecord(
            id=record_id(config.id, member, name, revision),
            community=config.id,
            period=name,
            member=member,
            revision=revision,
            status="final" if final else "provisional",
            currency=config.currency,
            energy_micros=row.energy,
            assets_micros=row.assets,
            guarantee_micros=row.guarantee,
            fees_micros=row.fees + row.levies,
            adjustment_micros=owed[0],
            peak_adjustment_micros=carried.peaks.get(member, 0),
            vat_micros=row.vat + owed[1],
            amount_micros=amount,
            alone_micros=row.alone,
            saving_micros=row.saving,
            note=f"{row.note} {adjusted if any(owed) or corrections else ''}".strip(),
            **{key: row.totals[key] for key in BOOKED if not key.endswith("_micros")},
            **(_itemised(row, corrections, amount) if self.books.rules.itemises else {}),
        )


def _itemised(row: MemberMonth, corrections: list[StatementLine], amount: int) -> dict[str, Any]:
    """Return the statement's itemised fields, which format 1 lacks."""
    if not row.itemised:
        return {}
    due, fees = total_of(row.lines + corrections), total_of(row.lines, *_COMMUNITY_FEES)
    return {
        "due_micros": due,
        "retailer_micros": amount - due,
        "net_saving_micros": row.saving - fees,
        "income_micros": row.income,
        "peak_micros": row.peak,
        "simulated": row.simulated,
        "lines": row.lines + corrections,
    }


def _owed(figures: dict[str, MemberMonth]) -> Owed:
    return {member: (row.before_vat, row.vat) for member, row in figures.items()}
