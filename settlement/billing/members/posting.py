"""The rules on what may be posted. They hold for every front end, and for a message on a topic."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta

from settlement.billing.invoices import documents_before_accounts
from settlement.billing.members.open_items import OpenItems, PostingStatus
from settlement.billing.months.charges import vat_rates
from settlement.billing.orders import MAX_DAYS_AHEAD
from settlement.model.blocks import Event
from settlement.model.currency import in_currency, unit_micros
from settlement.model.handoffs import PostingsOrdered
from settlement.model.outputs import Postings, Rejected
from settlement.model.postings import BY_HAND, IN_PAYMENT_RUN, SENT, Posting, PostingKind
from settlement.model.records import PostingRecord
from settlement.model.sections.members import Member
from settlement.model.store import Store
from settlement.model.terms import terms_of

_SIGNS: dict[PostingKind, int] = {"debit": 1, "paid": 1, "advance": 1, "requested": 1}
_SIGNS |= {"transfer": -1, "paid_out": -1}
REVERSIBLE: tuple[PostingKind, ...] = (
    *BY_HAND,
    "charge",
    "opening",
    "written_off",
    "seen",
    "set_aside",
)
_REFERRING = ("confirmed", "returned", "void", "reversal", "seen")


class NotPostedError(Exception):
    """A posting breaks a rule, so none of its order is posted."""


def stored_open_items(store: Store) -> OpenItems:
    """Return the accounts in a store. The first time, they take in the documents of format 2."""
    items = OpenItems(store)
    for document in () if store.get("postings") else documents_before_accounts(store):
        items.add_document(document)
    return items


def take_postings(event: PostingsOrdered, store: Store) -> Iterator[Event]:
    terms, items = terms_of(event.terms, store), stored_open_items(store)
    members = {member.id: member for member in terms.config.members}

    def with_vat(posting: Posting) -> Posting:
        if posting.kind != "charge" or posting.vat_rate is not None or not posting.member:
            return posting
        rates = vat_rates(terms, members.get(posting.member) or Member(id=posting.member))
        return posting.model_copy(update={"vat_rate": rates["fees"]})

    today = terms.clock.local(event.received_s).date()
    rules = PostingRules(items, event.community, terms.config.currency, today, members.__contains__)
    try:
        if event.order.after not in (None, (items.counts.documents, items.counts.postings)):
            raise NotPostedError("the accounts have changed since the order was made; try again")
        records = rules.post(map(with_vat, event.order.postings))
    except NotPostedError as error:
        yield Rejected.one(event.community, "not_posted", str(error), event.source)
        return
    items.save()
    yield Postings(community=event.community, postings=records)


@dataclass
class PostingRules:
    items: OpenItems
    community: str
    currency: str
    today: date
    is_member: Callable[[str], bool]
    _last_run: int = field(default=0, init=False)  # before the order
    _latest_due: date = field(default=date.min, init=False)  # among the order's payments

    def post(self, postings: Iterable[Posting]) -> list[PostingRecord]:
        """Check and apply one order. After a `NotPostedError`, `items` must be discarded."""
        self._last_run, records = self.items.counts.runs, []
        for posting in postings:
            for fault in self._faults(posting):
                raise NotPostedError(fault)
            records.append(self.items.add(posting, self.community))
        for sent in (record for record in records if record.kind in SENT and not record.recovered):
            for fault in self._too_far(sent.date, max(self.today, self._latest_due)):
                raise NotPostedError(fault)
        return records

    def _faults(self, posting: Posting) -> Iterator[str]:
        """Yield what speaks against a posting. Only the first may be taken."""
        kind, member, micros = posting.kind, posting.member, posting.micros
        if member and not (self.is_member(member) or self.items.has_account(member)):
            yield f"there is no member {member!r}"
        if micros % unit_micros(self.currency):
            yield f"the amount has more decimals than {self.currency} has"
        if micros * _SIGNS.get(kind, 0) < 0:
            yield f"the amount has the wrong sign for `{kind}`"
        for number in filter(None, (posting.refers_to, posting.line)):
            if number > self.items.counts.postings:
                yield f"there is no posting {number}"
        if posting.refers_to and kind not in _REFERRING:
            yield f"`{kind}` refers to no other posting"
        if posting.line:
            yield from self._line_faults(posting, self.items.status(posting.line))
        elif kind in (*BY_HAND, "opening", "written_off", "charge", "restored"):
            yield from self._too_far(posting.date, self.today)
        if posting.refers_to:
            yield from self._sequel_faults(posting, self.items.status(posting.refers_to))
        if member:
            yield from self._account_faults(posting, member)

    def _too_far(self, day: date, expected: date) -> Iterator[str]:
        if day > expected + timedelta(days=MAX_DAYS_AHEAD):
            yield f"the date {day} is more than a month after {expected}"

    def _account_faults(self, posting: Posting, member: str) -> Iterator[str]:
        account, kind, micros = self.items.account(member), posting.kind, posting.micros
        if kind == "rendered":
            if (document := account.unrendered.get(number := posting.documents[0])) is None:
                yield f"{number} is no document of {member!r}, or has its PDF already"
            elif not 0 <= micros <= min(account.credit_micros, max(document.micros, 0)):
                yield f"{number} deducts more than {member!r} has paid or been credited"
            elif not (document.cancels or posting.recovered or account.may_debit(number)):
                is_debited = posting.paid_by == IN_PAYMENT_RUN and micros < document.micros
                yield from [f"{number} replaces an invoice that was not to be debited"] * is_debited
        elif kind in SENT and not posting.recovered:
            if account.unrendered:
                yield f"{min(account.unrendered)} has no PDF yet; run `wattpool invoice` again"
            if (posting.run or 0) <= self._last_run:
                yield f"there has been a payment run {posting.run} already"
            if not _is_within(micros, account.for_runs):
                yield f"a run may move only {self._money(account.for_runs)} for {member!r}"
            if kind == "debit" and posting.date < account.due:
                yield f"the earliest collection date is {account.due}"
            self._latest_due = max(self._latest_due, account.due)
        elif kind == "requested" and not _is_within(micros, account.for_runs):
            yield f"{member!r} can be asked for only {self._money(account.for_runs)}"
        elif kind == "written_off" and not _is_within(micros, account.open_micros):
            yield f"only {self._money(abs(account.open_micros))} is open for {member!r}"
        elif kind == "erased" and (account.open_micros or account.unrendered or account.asked):
            yield f"{member!r} still has open items; settle them or write them off first"

    def _line_faults(self, posting: Posting, line: PostingStatus) -> Iterator[str]:
        if line.record.kind != "bank_line" or posting.kind not in (*BY_HAND, "seen", "set_aside"):
            yield f"posting {posting.line} is no bank line that `{posting.kind}` could explain"
        # The payments in a line may come to more than the line, which has the bank's fee too.
        is_free = not (posting.matched_by or posting.part or posting.refers_to)
        if is_free and not _is_within(
            posting.micros, left := line.record.micros - line.explained_micros
        ):
            yield f"only {self._money(left)} of line {posting.line} is unmatched"

    def _sequel_faults(self, posting: Posting, earlier: PostingStatus) -> Iterator[str]:
        kind, record, since = posting.kind, earlier.record, earlier.followed_by
        whose = f" of {record.member!r}" if record.member else ""
        name = f"posting {record.number} ({record.kind}{whose})"
        sign = 1 if kind in ("confirmed", "seen") else -1
        if (posting.member, posting.micros) != (record.member, sign * record.micros):
            yield f"the member or the amount is not that of {name}"
        if kind == "reversal":
            excluded: tuple[str, ...] = ("reversal", "seen")
            if record.kind not in REVERSIBLE:
                yield f"{name} cannot be undone"
            if (
                record.kind == "charge"
                and not since
                and record.number not in self.items.counts.charges
            ):
                yield f"{name} is on a document; cancel that, or charge the opposite amount"
        elif kind == "seen":
            excluded = ("reversal", "seen")
            if record.kind not in BY_HAND or record.line:
                yield f"{name} is no payment that was recorded by hand"
        else:
            excluded = ("void", kind, *(("confirmed", "returned") if kind == "void" else ()))
            if record.kind not in SENT:
                yield f"{name} is no payment of a run"
        for later, number in since.items():
            if later in excluded:
                yield f"{name} is already followed by posting {number} ({later})"

    def _money(self, micros: int) -> str:
        return f"{in_currency(micros, self.currency):,} {self.currency}"


def _is_within(micros: int, limit: int) -> bool:
    return min(limit, 0) <= micros <= max(limit, 0)
