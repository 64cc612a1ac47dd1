"""Monthly statements and their lifecycle: provisional, then final, then only adjusted."""

from collections.abc import Iterator

from settlement.billing.month import Lines, month_lines
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.outputs import BOOKED, Statements, record_id
from settlement.model.records import StatementRecord
from settlement.model.store import Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Ints

Owed = dict[str, tuple[int, int]]  # by member: micros before VAT, and VAT


class MonthTotals(Block):
    totals: Ints  # [BOOKED, member]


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


class Books(Block):
    """What settlement knows of a community, besides its hours and each month's figures."""

    terms: str  # of the last closed interval
    end_interval: int
    months: dict[str, Month] = {}
    carried: Owed = {}  # corrections to final months that no final statement has yet
    carried_from: list[str] = []
    restating: Restating | None = None
    restatements: int = 0
    rewound_from: int = 0  # an hour before this one may have had bills already


class Accounts:
    def __init__(self, books: Books, store: Store) -> None:
        self.books, self.store = books, store
        self.terms = terms_of(books.terms, store)

    def book(self, terms: Terms, hour: int, change: Ints) -> None:
        name = terms.clock.month_of(hour)
        month = self.books.months.setdefault(name, Month())
        if terms.key not in month.terms:
            month.terms.append(terms.key)
        month.changed = True
        key = f"totals/{name}/{terms.key}"
        before = load(MonthTotals, self.store, key)
        self.store.put(key, encode(MonthTotals(totals=change + (before.totals if before else 0))))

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
        self._carry_differences()
        months = self.books.months
        if self.books.carried and self._next_month() is None:
            following = self.terms.clock.month_hours(max(months)).stop
            months[self.terms.clock.month_of(following)] = Month()
        for name, month in sorted(months.items()):
            if not month.final:
                yield from self._issue(name, final=False)

    def forget_before(self, hour: int) -> None:
        self._carry_differences()
        for name, month in list(self.books.months.items()):
            if month.final and self.terms.clock.month_hours(name).stop <= hour:
                for key in month.terms:
                    self.store.delete(f"totals/{name}/{key}")
                self.store.delete(f"statements/{name}")
                del self.books.months[name]

    def lines(self, name: str) -> dict[str, Lines]:
        parts = []
        for key in self.books.months.get(name, Month()).terms:
            stored = load(MonthTotals, self.store, f"totals/{name}/{key}")
            assert stored is not None
            if stored.totals.any():  # a restatement may have moved all its hours to other terms
                parts.append((terms_of(key, self.store), stored.totals))
        return month_lines(name, parts) if parts else {}

    def _next_month(self) -> str | None:
        """The one that takes adjustments. A month filled in before a final one does not."""
        months = self.books.months
        last_final = max((name for name, month in months.items() if month.final), default="")
        return min((name for name in months if name > last_final), default=None)

    def _statements(self, name: str) -> MonthStatements:
        return load(MonthStatements, self.store, f"statements/{name}") or MonthStatements()

    def _carry_differences(self) -> None:
        """Work out corrected final months anew, guarantee and VAT too, and carry the difference."""
        books = self.books
        for name, month in sorted(books.months.items()):
            if not (month.final and month.changed):
                continue
            kept, now = self._statements(name), _owed(self.lines(name))
            for member, (net, vat) in (dict.fromkeys(kept.charged, (0, 0)) | now).items():
                was, carried = kept.charged.get(member, (0, 0)), books.carried.get(member, (0, 0))
                books.carried[member] = (carried[0] + net - was[0], carried[1] + vat - was[1])
            books.carried = {member: owed for member, owed in books.carried.items() if any(owed)}
            if now != kept.charged:
                books.carried_from = sorted({*books.carried_from, name})
            kept.charged, month.changed = now, False
            self.store.put(f"statements/{name}", encode(kept))

    def _issue(self, name: str, *, final: bool) -> Iterator[Statements]:
        self._carry_differences()
        books, kept, lines = self.books, self._statements(name), self.lines(name)
        is_next = name == self._next_month()
        carried = books.carried if is_next else {}
        fresh = []
        for member in sorted({*lines, *carried, *kept.latest}):
            line, owed = lines.get(member, Lines()), carried.get(member, (0, 0))
            last = kept.latest.get(member)
            revision = last.revision if last else 0
            if self._statement(name, member, revision, line, owed, final) != last:
                revision += last is not None
                kept.latest[member] = self._statement(name, member, revision, line, owed, final)
                fresh.append(kept.latest[member])
        books.months[name].changed, books.months[name].final = False, final
        if final:
            kept.latest, kept.charged = {}, _owed(lines)
            if is_next:
                books.carried, books.carried_from = {}, []
        self.store.put(f"statements/{name}", encode(kept))
        if fresh:
            yield Statements(community=self.terms.config.id, statements=fresh)

    def _statement(
        self, name: str, member: str, revision: int, line: Lines, owed: tuple[int, int], final: bool
    ) -> StatementRecord:
        config = self.terms.config
        adjusted = f"Adjusted for corrections to {', '.join(self.books.carried_from)}."
        return StatementRecord(
            id=record_id(config.id, member, name, revision),
            community=config.id,
            period=name,
            member=member,
            revision=revision,
            status="final" if final else "provisional",
            currency=config.currency,
            energy_micros=line.energy,
            assets_micros=line.assets,
            guarantee_micros=line.guarantee,
            fees_micros=line.fees,
            adjustment_micros=owed[0],
            vat_micros=line.vat + owed[1],
            amount_micros=line.before_vat + line.vat + sum(owed),
            alone_micros=line.alone,
            saving_micros=line.alone - line.energy - line.guarantee,
            note=f"{line.note} {adjusted if any(owed) else ''}".strip(),
            **{key: line.totals[key] for key in BOOKED if not key.endswith("_micros")},
        )


def _owed(lines: dict[str, Lines]) -> Owed:
    return {member: (line.before_vat, line.vat) for member, line in lines.items()}
