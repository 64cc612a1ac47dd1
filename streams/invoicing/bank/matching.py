"""Match bank lines on a sure sign: our own id, a reference, or a known IBAN with an open amount.

The first two do not depend on any other line. What was open on a day does, so matches by IBAN are
worked out anew each time, in order of date. Statements thus give the same accounts in any order.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from typing import Any

from settlement.billing.members.open_items import OpenItems, PostingStatus
from settlement.model.invoicing import unprefixed
from settlement.model.postings import BY_HAND, SENT
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.invoicing.bank.lines import Entries, LinePart, unexplained
from streams.invoicing.references import numbers_in, own_ids_in, referenced_in
from streams.ledger.reports.members import movements

MAX_FEE_MICROS = (
    30_000_000  # by which a return, or a line with details, may differ from its payments
)
# How many days a line may lie before and after the payment that it shows.
RECORDED_DAYS, _SENT_DAYS, _RETURNED_DAYS = (60, 5), (3, 10), (3, 70)


def is_near(line_day: date, day: date, days: tuple[int, int]) -> bool:
    return day - timedelta(days[0]) <= line_day <= day + timedelta(days[1])


def _by_day(payments: list[PostingStatus], near: date) -> list[list[PostingStatus]]:
    """Group a file's payments as a bank books them, by day, with the nearest day first."""
    days = sorted(
        {status.record.date for status in payments}, key=lambda day: (abs(day - near), day)
    )
    return [[status for status in payments if status.record.date == day] for day in days]


class LineMatcher:
    def __init__(
        self, items: OpenItems, documents: list[InvoiceRecord], post: Callable[..., object] = dict
    ) -> None:
        """`post` takes a posting's fields, and applies it to `items`. Suggestions need none."""
        self._items, self._documents, self._post = items, documents, post
        self._by_number = {unprefixed(document.number): document for document in documents}
        self._by_id = defaultdict[str, list[PostingStatus]](list)
        self._sent = defaultdict[str | None, list[PostingStatus]](list)
        self._recorded = defaultdict[str | None, list[PostingStatus]](list)
        for status in items.standing(*SENT):
            for key in (status.record.reference, status.record.batch or ""):
                self._by_id[key].append(status)
            self._sent[status.record.member].append(status)
        for status in items.standing(*BY_HAND):
            if not status.record.line:
                self._recorded[status.record.member].append(status)

    def match(self, entries: Entries, members_by_iban: dict[str, str]) -> None:
        waiting = [p for p in unexplained(self._items, entries) if not p.is_touched]
        waiting = [part for part in waiting if not self._by_own_id(part, members_by_iban)]
        by_member = defaultdict[str, list[LinePart]](list)
        for part in (part for part in waiting if not part.may_repeat):
            member = members_by_iban.get(part.iban)
            if part.is_difference and -MAX_FEE_MICROS <= part.micros < 0:
                self.explain(part, "id", kind="set_aside", booked_as="fee")
            elif self._by_reference(part, member) or not member or self._own_ids(part):
                continue
            elif not (
                self._shows_a_recorded(part, member, "iban") or self._may_be_ours(part, member)
            ):
                by_member[member].append(part)
        self._by_iban(by_member)

    def explain(self, part: LinePart, matched_by: str | None, **fields: Any) -> None:
        place = {"date": part.date, "line": part.line, "part": part.part, "micros": part.micros}
        self._post(**place | {"matched_by": matched_by} | fields)

    def assign(self, part: LinePart, member: str, *, advance: bool) -> None:
        """Post a line to a member: as a payment that is already on record, or else as a new one."""
        open_micros = self._items.account(member).open_micros
        is_open = min(open_micros, 0) <= part.micros <= max(open_micros, 0)
        if self._shows_a_recorded(part, member, None, at_any_time=not is_open):
            return
        for status in () if advance else reversed(self._sent[member]):
            if self._may_confirm(part, status) and "void" not in status.followed_by:
                self.confirm(part, [status], None)
                return
        for status, fee in () if advance else self._possible_returns(part, member):
            if not (fee and is_open) and self._returned(part, status, fee, None):
                return
        kind = "advance" if advance else "paid" if part.micros > 0 else "paid_out"
        self.explain(part, None, kind=kind, member=member)

    def unseen_records(self, member: str, sign: int) -> list[PostingRecord]:
        """Return the member's payments that were recorded by hand, and that no line has shown."""
        statuses = (s for s in self._recorded[member] if not s.followed_by)
        return [s.record for s in statuses if s.record.micros * sign > 0 and not s.record.refers_to]

    def confirm(
        self, part: LinePart, payments: list[PostingStatus], matched_by: str | None
    ) -> None:
        for status in payments:
            payment = status.record
            fields = {"member": payment.member, "micros": payment.micros}
            if "void" in status.followed_by:  # the bank has carried it out all the same
                kind = "paid" if payment.micros > 0 else "paid_out"
                self.explain(part, matched_by, kind=kind, reference=payment.reference, **fields)
            else:
                self.explain(part, matched_by, kind="confirmed", refers_to=payment.number, **fields)

    def unconfirmed_in(self, run: int, part: LinePart) -> list[PostingStatus]:
        """Return a run's payments that a line may show: one day's if they add up to it, or all."""
        payments = (s for own in self._sent.values() for s in own if s.record.run == run)
        same_way = (s for s in payments if s.record.micros * part.micros > 0)
        waiting = [status for status in same_way if self._is_open(status, "confirmed")]
        days = _by_day(waiting, part.date)
        return next((d for d in days if sum(s.record.micros for s in d) == part.micros), waiting)

    def suggestions(self, parts: list[LinePart]) -> Iterator[str]:
        """Yield for each part what it might be, in words."""
        by_amount = defaultdict[int, list[str]](list)
        runs = defaultdict[tuple[int | None, str], int](int)
        for member, account in sorted(self._items.accounts.items()):
            for micros in {account.open_micros, *(item.micros for item in account.asked)}:
                by_amount[micros].append(f"{member} has that amount open")
        for status in (status for own in self._sent.values() for status in own):
            if self._is_open(status, "confirmed"):
                runs[status.record.run, status.record.kind] += status.record.micros
                by_amount[status.record.micros].append(
                    f"run {status.record.run}'s {status.record.kind} for {status.record.member}"
                )
        for (run, kind), micros in runs.items():
            by_amount[micros].insert(0, f"the {kind}s of run {run}")
        for status in (s for own in self._recorded.values() for s in own if not s.followed_by):
            by_amount[status.record.micros].insert(0, f"posting {status.record.number}, by hand")
        for part in parts:
            documents, named = self._documents_in(part), list[str]()
            if part.may_repeat:
                named.append(f"it may be line {part.may_repeat} again, from another format")
            for member in dict.fromkeys(document.member for document in documents):
                returns = (s.record.run for s, _ in self._possible_returns(part, member))
                named += (f"the return of {member}'s payment in run {run}" for run in returns)
                records = self.unseen_records(member, part.micros)
                named += (f"{member} may have it in posting {r.number}" for r in records[-1:])
            named += (f"it names {d.number}, of {d.member}" for d in documents)
            named += [f"it names run {own[0].record.run}" for own in self._own_ids(part)]
            yield "; ".join(list(dict.fromkeys([*named, *by_amount.get(part.micros, [])[:3]]))[:3])

    @staticmethod
    def _is_open(status: PostingStatus, outcome: str) -> bool:
        return not {outcome, "void"} & status.followed_by.keys()

    def _own_ids(self, part: LinePart) -> list[list[PostingStatus]]:
        """Return the payments that each of a part's ids names, a single one before a file's."""
        keys = [*part.ids, *own_ids_in(" ".join([*part.ids, part.text]))]
        return sorted(
            (self._by_id[key] for key in dict.fromkeys(keys) if key and key in self._by_id), key=len
        )

    def _by_own_id(self, part: LinePart, members_by_iban: dict[str, str]) -> bool:
        for named in self._own_ids(part)[:1]:
            payments = [
                s for s in named if s.record.member == members_by_iban.get(part.iban)
            ] or named
            unconfirmed = [
                s for s in payments if "confirmed" not in s.followed_by and not self._was_paid(s)
            ]
            standing = [s for s in unconfirmed if "void" not in s.followed_by]
            for some in (standing, *_by_day(standing, part.date), unconfirmed):
                if some and sum(status.record.micros for status in some) == part.micros:
                    self.confirm(part, some, "id")
                    return True
            status = payments[0]
            fee = -status.record.micros - part.micros
            if (
                len(payments) == 1
                and part.micros * status.record.micros < 0
                and 0 <= fee <= MAX_FEE_MICROS
            ):
                return self._returned(part, status, fee, "id")
        return False

    def _was_paid(self, status: PostingStatus) -> bool:
        """Tell whether a line has already shown that a void payment was carried out."""
        if "void" not in status.followed_by:
            return False
        payments = self._items.standing("paid", "paid_out")
        wanted = status.record.reference, status.record.micros
        return any((s.record.reference, s.record.micros) == wanted for s in payments)

    def _returned(
        self, part: LinePart, status: PostingStatus, fee: int, matched_by: str | None
    ) -> bool:
        """Post a payment's return, or tie the line to the return that was recorded by hand."""
        payment = status.record
        if self._is_open(status, "returned"):
            fields = {"micros": -payment.micros, "refers_to": payment.number}
            fields_of_payment = {"member": payment.member, "reference": payment.reference}
            self.explain(part, matched_by, kind="returned", **fields, **fields_of_payment)
        elif by_hand := self._recorded_return(status):
            self._seen(part, by_hand, matched_by)
        else:
            return False
        if fee:
            self.explain(part, matched_by, kind="set_aside", booked_as="fee", micros=-fee)
        return True

    def _recorded_return(self, status: PostingStatus) -> PostingRecord | None:
        """Return a payment's return, if that was recorded by hand and no line has shown it."""
        number = status.followed_by.get("returned")
        returned = self._items.status(number) if number else None
        is_unseen = returned and not (returned.record.line or returned.followed_by)
        return returned.record if returned and is_unseen else None

    def _seen(self, part: LinePart, record: PostingRecord, matched_by: str | None) -> None:
        fields = {"member": record.member, "micros": record.micros, "refers_to": record.number}
        self.explain(part, matched_by, kind="seen", **fields)

    def _named(self, numbers: list[str]) -> list[InvoiceRecord]:
        return [self._by_number[n] for n in dict.fromkeys(numbers) if n in self._by_number]

    def _documents_in(self, part: LinePart) -> list[InvoiceRecord]:
        return self._named([*referenced_in(part.text), *numbers_in(part.text)])

    def _by_reference(self, part: LinePart, holder: str | None) -> bool:
        checked = self._named(list(referenced_in(" ".join([part.text, *part.ids]))))
        named = checked or self._named(numbers_in(part.text))
        if len({document.member for document in named}) != 1 or self._own_ids(part):
            return False
        member, total = named[0].member, sum(document.gross_micros for document in named)
        # A stranger's invoice may have the same number as one of ours.
        is_plausible = part.micros == total or 0 < part.micros <= total
        if not (is_plausible or (part.micros > 0 and (checked or holder == member))):
            return False
        numbers = [document.number for document in named]
        if self._shows_a_recorded(part, member, "reference", named):
            return True
        # It may be part of what was recorded by hand since the documents, or more than that.
        since = min(document.date for document in named)
        records = (r for r in self.unseen_records(member, part.micros) if r.date >= since)
        if any(not r.documents or {*r.documents} & {*numbers} for r in records):
            return False
        if self._may_be_ours(part, member):
            return False
        kind = "paid" if part.micros > 0 else "paid_out"
        self.explain(part, "reference", kind=kind, member=member, documents=numbers)
        return True

    def _shows_a_recorded(
        self,
        part: LinePart,
        member: str,
        matched_by: str | None,
        named: Sequence[InvoiceRecord] = (),
        *,
        at_any_time: bool = False,
    ) -> bool:
        """Tie a line to the payments that the treasurer has recorded, so that they count once."""
        issued = max((document.date for document in named), default=date.min)
        records = [r for r in self.unseen_records(member, part.micros) if r.date >= issued]
        numbers = {document.number for document in named}
        days = (3650 if named else RECORDED_DAYS[0], RECORDED_DAYS[1])
        choices = [[record for record in records if numbers & {*record.documents}]]
        choices += ([r] for r in records if at_any_time or is_near(part.date, r.date, days))
        for choice in (*choices, records * at_any_time):
            if sum(record.micros for record in choice) == part.micros:
                for record in choice:
                    self._seen(part, record, matched_by)
                return True
        return False

    def _may_be_ours(self, part: LinePart, member: str) -> bool:
        """Tell whether a line could be a run's payment or its return, shown without our id."""
        may_confirm = any(self._may_confirm(part, status) for status in self._sent[member])
        return may_confirm or bool(self._possible_returns(part, member))

    def _may_confirm(self, part: LinePart, status: PostingStatus) -> bool:
        is_like = status.record.micros == part.micros and is_near(
            part.date, status.record.date, _SENT_DAYS
        )
        return is_like and "confirmed" not in status.followed_by and not self._was_paid(status)

    def _possible_returns(self, part: LinePart, member: str) -> list[tuple[PostingStatus, int]]:
        """Return the payments whose return a line could be, each with the fee, the least first."""
        found = []
        for status in reversed(self._sent[member]):
            micros, day = status.record.micros, status.record.date
            is_timely = is_near(part.date, day, _RETURNED_DAYS if micros > 0 else _SENT_DAYS)
            is_unseen = self._is_open(status, "returned") or self._recorded_return(status)
            if (
                is_timely
                and is_unseen
                and 0 <= -micros - part.micros <= MAX_FEE_MICROS * (micros > 0)
            ):
                found.append((status, -micros - part.micros))
        return sorted(found, key=lambda pair: pair[1])

    def _by_iban(self, new: dict[str, list[LinePart]]) -> None:
        matched = defaultdict[str, list[PostingRecord]](list)
        for status in self._items.standing("paid", "paid_out"):
            if status.record.matched_by == "iban" and status.record.member:
                matched[status.record.member].append(status.record)
        moved = movements(self._items, self._documents)
        totals = defaultdict[str, list[tuple[date, int]]](list)
        for status in self._items.standing("rendered"):
            if document := self._by_number.get(unprefixed(status.record.documents[0])):
                totals[document.member].append(
                    (document.date, document.gross_micros - status.record.micros)
                )
        for member in sorted({*new, *matched}):
            # The balance as it would be without any of these lines.
            changes = [(line.date, line.micros) for line in moved.get(member, ())]
            changes += [(record.date, record.micros) for record in matched[member]]
            lines: list[LinePart | PostingRecord] = [*matched[member], *new.get(member, ())]
            for line in sorted(lines, key=lambda line: (line.date, line.micros)):
                balance = sum(micros for day, micros in changes if day <= line.date)
                is_a_total = any(day <= line.date and m == line.micros for day, m in totals[member])
                is_open = line.micros == balance or (is_a_total and 0 < line.micros < balance)
                changes += [(line.date, -line.micros)] * is_open
                if is_open and isinstance(line, LinePart):
                    self.explain(
                        line, "iban", kind="paid" if line.micros > 0 else "paid_out", member=member
                    )
                elif not is_open and isinstance(line, PostingRecord):
                    undone = {
                        "refers_to": line.number,
                        "micros": -line.micros,
                        "matched_by": "iban",
                    }
                    self._post(kind="reversal", date=line.date, member=member, **undone)
