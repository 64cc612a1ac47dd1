"""Replace billed hours by restated ones, and record what the restatement changed."""

from collections.abc import Iterable, Iterator

import numpy as np

from settlement.billing.accounts import Accounts
from settlement.billing.hours.billable import BILLABLE_HOURS, BillableHours
from settlement.billing.hours.hourly import settle
from settlement.billing.hours.items import Items, Settled
from settlement.billing.hours.revisions import by_member, issue, reverse, rule_of
from settlement.billing.months.figures import MemberMonth
from settlement.billing.months.lines import total_of
from settlement.model.blocks import Block
from settlement.model.clock import HOUR_S, utc
from settlement.model.codec import encode, load, load_existing
from settlement.model.outputs import BILL_FIGURES, Bills, Restatements, record_id
from settlement.model.records import RestatementRecord, RevisedHours
from settlement.model.store import PeriodKeys, Store
from settlement.numerics.arrays import Bools, Ints

_COMPARED = [name for name in BILL_FIGURES if name != "adjustment_micros"]
REVERSED_HOURS = PeriodKeys("reversed")


class Reversed(Block):
    """The revision count of each member whose bill for one hour has been reversed."""

    issued: dict[str, int] = {}


class MonthBefore(Block):
    """A month as the restatement found it, and the bills that it has issued there since."""

    owed: dict[str, tuple[int, int, int]]  # by member: its amount, monthly fees, and what is due
    revisions: dict[str, list[tuple[int, int, int]]] = {}  # the first start, hours, and revision


def replace_hours(new: BillableHours, accounts: Accounts) -> Iterator[Bills]:
    """Replace billed hours, revising only the bills that differ. The caller saves `new`."""
    hours, store = new["hours"], accounts.store
    olds = accounts.stored(hours.tolist())
    month = _RestatedMonth(int(hours[0]), accounts)
    if len(olds) == 1 and new.settles_as(olds[0]) and not olds[0].rows["stale"].any():
        new.rows[:] = olds[0].rows
        return
    settled = settle(new)
    _resume_reversed(new, store)
    for old in olds:
        rows, (i_old, i_new) = old["hours"] - hours[0], _in_both(old, new)
        cells = np.ix_(rows, i_new)
        new.rows["issued"][cells] = old.rows["issued"][:, i_old]
        new.rows["booked"].swapaxes(1, 2)[cells] = old.rows["booked"].swapaxes(1, 2)[:, i_old]
        new.rows["stale"][cells] = _differs(old, i_old, new, settled, cells)
        yield from month.track(_unbook(old, i_old, accounts))
    booked = new.rows["booked"].sum(axis=0)
    bills = issue(new, settled, whole=False)
    accounts.book(new, booked + by_member(bills), new.book_items(settled.items))
    yield from month.track([bills])


def reverse_hours(hours: range, accounts: Accounts) -> Iterator[Bills]:
    """Reverse all bills of some hours within one month, and delete those hours."""
    for old in accounts.stored(hours):
        month = _RestatedMonth(hours.start, accounts)
        yield from month.track(_unbook(old, np.zeros(0, np.int64), accounts))
        BILLABLE_HOURS.delete(old["hours"].tolist(), accounts.store)


def reopen_months(hour: int, accounts: Accounts) -> None:
    """Reopen the months that readings up to `hour` leave open, and note it for the record."""
    assert accounts.books.restating is not None
    accounts.books.restating.withdrawal = True
    accounts.books.restating.reopened = accounts.reopen_from(hour)
    for name in accounts.books.restating.reopened:
        _RestatedMonth(accounts.terms.clock.month_hours(name).start, accounts)


def restatement_records(accounts: Accounts) -> Iterator[Restatements]:
    """End the restatement and yield its records. If nothing changed, it has none, nor a number."""
    books, config, records = accounts.books, accounts.terms.config, []
    assert books.restating is not None
    if books.restating.withdrawal:
        books.restating.reopened += accounts.reopen_emptied(books.restating.touched)
    for name in sorted(books.restating.touched):
        before = load_existing(MonthBefore, accounts.store, f"restating/{name}")
        accounts.store.delete(f"restating/{name}")
        after = _owed(accounts.figures(name))
        for member in sorted({*before.owed, *after}):
            was, now = (owed.get(member, (0, 0, 0)) for owed in (before.owed, after))
            runs = sorted(before.revisions.get(member, []))
            if was == now and not runs and name not in books.restating.reopened:
                continue
            record = RestatementRecord(
                id=record_id(config.id, member, name, books.restatements + 1),
                community=config.id,
                number=books.restatements + 1,
                period=name,
                member=member,
                reason=books.restating.reason,
                currency=config.currency,
                before_micros=was[0],
                after_micros=now[0],
                fees_micros=now[1] - was[1],
                due_change_micros=now[2] - was[2],
                adjusted=books.months[name].final,
                bills=sum(hours for _, hours, _ in runs),
                revisions=[RevisedHours(start=utc(s), hours=n, revision=r) for s, n, r in runs],
            )
            records.append(record)
    books.restating, books.restatements = None, books.restatements + bool(records)
    if records:
        yield Restatements(community=config.id, restatements=records)


class _RestatedMonth:
    """Tracks a month's revisions. Created before any booking, it stores the earlier totals."""

    def __init__(self, hour: int, accounts: Accounts) -> None:
        self._store, self._restating = accounts.store, accounts.books.restating
        name = accounts.terms.clock.month_of(hour)
        self._key = f"restating/{name}"
        for affected in (name, *accounts.months_truing_up(name)):
            if self._restating and affected not in self._restating.touched:
                self._restating.touched.append(affected)
                before = MonthBefore(owed=_owed(accounts.figures(affected)))
                self._store.put(f"restating/{affected}", encode(before))

    def track(self, blocks: Iterable[Bills]) -> Iterator[Bills]:
        for bills in filter(len, blocks):
            if self._restating and (before := load(MonthBefore, self._store, self._key)):
                for member, start_s, hours, revision in _runs(bills):
                    runs = before.revisions.setdefault(bills.members[member], [])
                    _extend(runs, start_s, hours, revision)
                self._store.put(self._key, encode(before))
            yield bills


def _runs(bills: Bills) -> Iterator[tuple[int, int, int, int]]:
    """Return runs of hours with the same revision, as (member, start_s, hours, revision)."""
    order = np.lexsort((bills.start_s, bills.member))
    member, start_s, revision = bills.member[order], bills.start_s[order], bills.revision[order]
    goes_on = (np.diff(member) == 0) & (np.diff(start_s) == HOUR_S) & (np.diff(revision) == 0)
    first = np.flatnonzero(np.append(True, ~goes_on))
    columns = member[first], start_s[first], np.diff(first, append=len(order)), revision[first]
    return zip(*(column.tolist() for column in columns), strict=True)


def _extend(runs: list[tuple[int, int, int]], start_s: int, hours: int, revision: int) -> None:
    """Append a run, merged with the last if contiguous, so block boundaries do not show."""
    if runs and runs[-1][2] == revision and runs[-1][0] + runs[-1][1] * HOUR_S == start_s:
        runs[-1] = (runs[-1][0], runs[-1][1] + hours, revision)
    else:
        runs.append((start_s, hours, revision))


def _in_both(old: BillableHours, new: BillableHours) -> tuple[Ints, Ints]:
    """Return the old and the new indices of the members that are in both sets of hours."""
    place = {member: number for number, member in enumerate(new.terms.ids)}
    pairs = [(n, place[member]) for n, member in enumerate(old.terms.ids) if member in place]
    i_old, i_new = np.array(pairs, np.int64).reshape(-1, 2).T
    return i_old, i_new


def _differs(
    old: BillableHours, i_old: Ints, new: BillableHours, settled: Settled, cells: tuple[Ints, ...]
) -> Bools:
    """Tell which bills differ. The old ones are not stored, so their hours are settled again."""
    differs: Bools = old["stale"][:, i_old] | (rule_of(old) != rule_of(new))
    is_aligned = len(old) == len(new) and old.terms.ids == new.terms.ids
    for was, now in zip(_fields(old, settle(old)), _fields(new, settled), strict=True):
        differs |= was != now if is_aligned else was[:, i_old] != now[cells]
    return differs


def _fields(billable: BillableHours, settled: Settled) -> Iterator[np.ndarray]:
    yield from (settled.figures[name] for name in _COMPARED)
    yield from (billable.rows["coalition"], billable.rows["estimated"].max(axis=1))
    yield np.array(settled.methods, object)[settled.method]


def _unbook(old: BillableHours, staying: Ints, accounts: Accounts) -> Iterator[Bills]:
    """Take hours out of their month's totals, and reverse the bills of all but `staying`."""
    accounts.book(old, -old.rows["booked"].sum(axis=0), Items(*(-sums for sums in old.items)))
    due = old["issued"] > 0
    due[:, staying] = False
    bills = reverse(old, due)
    for row in np.flatnonzero(due.any(axis=1)).tolist():
        key = REVERSED_HOURS.at(int(old.rows["hours"][row]))
        reversals = load(Reversed, accounts.store, key) or Reversed()
        for place in np.flatnonzero(due[row]).tolist():
            reversals.issued[old.terms.ids[place]] = int(old.rows["issued"][row, place])
        accounts.store.put(key, encode(reversals))
    yield bills


def _resume_reversed(new: BillableHours, store: Store) -> None:
    """Continue the revision numbers of members who are billed again after a reversal."""
    for row, hour in enumerate(new.rows["hours"].tolist()):
        if reversals := load(Reversed, store, REVERSED_HOURS.at(hour)):
            new.rows["issued"][row] = [reversals.issued.get(member, 0) for member in new.terms.ids]


def _owed(figures: dict[str, MemberMonth]) -> dict[str, tuple[int, int, int]]:
    return {
        member: (row.before_vat + row.vat, row.fees, total_of(row.lines))
        for member, row in figures.items()
    }
