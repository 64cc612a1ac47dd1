"""Put hours that were dispatched anew in the place of the old, and say what that changed."""

from collections.abc import Iterable, Iterator

import numpy as np

from settlement.billing.accounts import Accounts
from settlement.billing.hours.billable import BillableHours, forget_hours
from settlement.billing.hours.hourly import Settled, settle
from settlement.billing.hours.items import Items
from settlement.billing.hours.revisions import by_member, issue, reverse, rule_of
from settlement.billing.months.figures import MemberMonth
from settlement.billing.months.lines import total_of
from settlement.model.blocks import Block
from settlement.model.clock import HOUR_S, utc
from settlement.model.codec import encode, load
from settlement.model.outputs import BILL_FIGURES, Bills, Restatements, record_id
from settlement.model.records import RestatementRecord, RevisedHours
from settlement.model.store import Store
from settlement.numerics.arrays import Bools, Ints

_COMPARED = [name for name in BILL_FIGURES if name != "adjustment_micros"]


class Reversed(Block):
    """Of one hour: how many revisions each member has had whose bill has been taken back."""

    issued: dict[str, int] = {}


class MonthBefore(Block):
    """A month as the restatement found it, and the bills that it has issued there since."""

    owed: dict[str, tuple[int, int, int]]  # by member: its amount, monthly fees, and what is due
    revisions: dict[str, list[tuple[int, int, int]]] = {}  # the first start, hours, and revision


def replace_hours(new: BillableHours, accounts: Accounts) -> Iterator[Bills]:
    """Issue a revision only where a figure differs. The caller saves the new hours."""
    hours, store = new["hours"], accounts.store
    olds = accounts.stored(hours.tolist())
    month = _MonthInHand(int(hours[0]), accounts)
    if len(olds) == 1 and new.settles_as(olds[0]) and not olds[0].rows["stale"].any():
        new.rows[:] = olds[0].rows
        return
    settled = settle(new)
    _resume_reversed(new, store)
    for old in olds:
        rows, (there, here) = old["hours"] - hours[0], _in_both(old, new)
        cells = np.ix_(rows, here)
        new.rows["issued"][cells] = old.rows["issued"][:, there]
        new.rows["booked"].swapaxes(1, 2)[cells] = old.rows["booked"].swapaxes(1, 2)[:, there]
        new.rows["stale"][cells] = _differs(old, there, new, settled, cells)
        yield from month.noting(_retire(old, there, accounts))
    booked = new.rows["booked"].sum(axis=0)
    bills = issue(new, settled, whole=False)
    accounts.book(new, booked + by_member(bills), new.take_items(settled.items))
    yield from month.noting([bills])


def reverse_hours(hours: range, accounts: Accounts) -> Iterator[Bills]:
    """They lie in one month."""
    for old in accounts.stored(hours):
        month = _MonthInHand(hours.start, accounts)
        yield from month.noting(_retire(old, np.zeros(0, np.int64), accounts))
        forget_hours(old["hours"].tolist(), accounts.store)


def forget_reversed(hours: range, store: Store) -> None:
    for hour in hours:
        store.delete(_key(hour))


def restatement_records(accounts: Accounts) -> Iterator[Restatements]:
    """End the restatement. One that changed nothing has no record, and no number."""
    books, config, records = accounts.books, accounts.terms.config, []
    assert books.restating is not None
    for name in sorted(books.restating.touched):
        before = load(MonthBefore, accounts.store, f"restating/{name}")
        assert before is not None
        accounts.store.delete(f"restating/{name}")
        after = _owed(accounts.figures(name))
        for member in sorted({*before.owed, *after}):
            was, now = (owed.get(member, (0, 0, 0)) for owed in (before.owed, after))
            runs = sorted(before.revisions.get(member, []))
            if was == now and not runs:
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


class _MonthInHand:
    """Made before anything is booked, so that it can note what the month had come to."""

    def __init__(self, hour: int, accounts: Accounts) -> None:
        self._store, self._restating = accounts.store, accounts.books.restating
        name = accounts.terms.clock.month_of(hour)
        self._key = f"restating/{name}"
        if self._restating and name not in self._restating.touched:
            self._restating.touched.append(name)
            self._store.put(self._key, encode(MonthBefore(owed=_owed(accounts.figures(name)))))

    def noting(self, blocks: Iterable[Bills]) -> Iterator[Bills]:
        for bills in filter(len, blocks):
            if self._restating and (before := load(MonthBefore, self._store, self._key)):
                for member, start_s, hours, revision in _runs(bills):
                    runs = before.revisions.setdefault(bills.members[member], [])
                    _extend(runs, start_s, hours, revision)
                self._store.put(self._key, encode(before))
            yield bills


def _runs(bills: Bills) -> Iterator[tuple[int, int, int, int]]:
    """Each member's consecutive hours with the same revision."""
    order = np.lexsort((bills.start_s, bills.member))
    member, start_s, revision = bills.member[order], bills.start_s[order], bills.revision[order]
    goes_on = (np.diff(member) == 0) & (np.diff(start_s) == HOUR_S) & (np.diff(revision) == 0)
    first = np.flatnonzero(np.append(True, ~goes_on))
    columns = member[first], start_s[first], np.diff(first, append=len(order)), revision[first]
    return zip(*(column.tolist() for column in columns), strict=True)


def _extend(runs: list[tuple[int, int, int]], start_s: int, hours: int, revision: int) -> None:
    """Join it to the run before, so that the record does not show where blocks were cut."""
    if runs and runs[-1][2] == revision and runs[-1][0] + runs[-1][1] * HOUR_S == start_s:
        runs[-1] = (runs[-1][0], runs[-1][1] + hours, revision)
    else:
        runs.append((start_s, hours, revision))


def _in_both(old: BillableHours, new: BillableHours) -> tuple[Ints, Ints]:
    """The places of the members that stay, among the old and among the new."""
    place = {member: number for number, member in enumerate(new.terms.ids)}
    pairs = [(n, place[member]) for n, member in enumerate(old.terms.ids) if member in place]
    there, here = np.array(pairs, np.int64).reshape(-1, 2).T
    return there, here


def _differs(
    old: BillableHours, there: Ints, new: BillableHours, settled: Settled, cells: tuple[Ints, ...]
) -> Bools:
    """Settling the old hours again gives their last bills, so those need not be stored."""
    differs: Bools = old["stale"][:, there] | (rule_of(old) != rule_of(new))
    for was, now in zip(_fields(old, settle(old)), _fields(new, settled), strict=True):
        differs |= was[:, there] != now[cells]
    return differs


def _fields(billable: BillableHours, settled: Settled) -> Iterator[np.ndarray]:
    yield from (settled.figures[name] for name in _COMPARED)
    yield from (billable.rows["coalition"], billable.rows["estimated"].max(axis=1))
    yield np.array(settled.methods, object)[settled.method]


def _retire(old: BillableHours, staying: Ints, accounts: Accounts) -> Iterator[Bills]:
    """Take the hours out of their month's totals, and reverse the bills of all who do not stay."""
    accounts.book(old, -old.rows["booked"].sum(axis=0), Items(*(-sums for sums in old.items)))
    due = old["issued"] > 0
    due[:, staying] = False
    bills = reverse(old, due)
    for row in np.flatnonzero(due.any(axis=1)).tolist():
        key = _key(int(old.rows["hours"][row]))
        gone = load(Reversed, accounts.store, key) or Reversed()
        for place in np.flatnonzero(due[row]).tolist():
            gone.issued[old.terms.ids[place]] = int(old.rows["issued"][row, place])
        accounts.store.put(key, encode(gone))
    yield bills


def _resume_reversed(new: BillableHours, store: Store) -> None:
    """A member who is billed again goes on from the revision that reversed its bill."""
    for row, hour in enumerate(new.rows["hours"].tolist()):
        if gone := load(Reversed, store, _key(hour)):
            new.rows["issued"][row] = [gone.issued.get(member, 0) for member in new.terms.ids]


def _owed(figures: dict[str, MemberMonth]) -> dict[str, tuple[int, int, int]]:
    return {
        member: (own.before_vat + own.vat, own.fees, total_of(own.lines))
        for member, own in figures.items()
    }


def _key(hour: int) -> str:
    return f"reversed/{hour}"
