"""All of a community's accounts, as they follow from its documents and postings.

The settlement stage keeps them in its store. Anyone else can work them out from the records.
"""

from collections.abc import Iterable, Iterator
from itertools import takewhile

from settlement.billing.members.account import MemberAccount, UnrenderedDocument
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.invoicing import months_in
from settlement.model.outputs import record_id
from settlement.model.postings import SENT, Posting, PostingKind
from settlement.model.records import InvoiceRecord, PostingRecord
from settlement.model.store import Store

_LOWER_WHAT_IS_OWED = (*SENT, "returned", "void", "paid", "paid_out", "advance", "written_off")
_SIGN_OF_CHANGE = dict.fromkeys(_LOWER_WHAT_IS_OWED, -1) | {"opening": 1}


class PostingCounts(Block):
    documents: int = 0
    postings: int = 0
    runs: int = 0
    charges: list[int] = []  # the numbers of those that no document has
    held_before: str = ""  # the month in which a backup was last restored


class PostingStatus(Block):
    record: PostingRecord
    followed_by: dict[PostingKind, int] = {}  # the postings that refer to it, and that stand
    explained_micros: int = 0  # of a bank line


class OpenItems:
    def __init__(self, store: Store | None = None) -> None:
        """Without a store, they are empty. With one, `save` writes what has been read from it."""
        self._store = store
        self.counts = (store and load(PostingCounts, store, "postings")) or PostingCounts()
        self.accounts: dict[str, MemberAccount] = {}
        self.statuses: dict[int, PostingStatus] = {}

    @classmethod
    def of(
        cls, documents: Iterable[InvoiceRecord], postings: Iterable[PostingRecord]
    ) -> "OpenItems":
        """Work out the accounts from records in their order, as far as both kinds have come."""
        items, later = cls(), iter(documents)
        for posting in postings:
            for _ in range(posting.documents_before - items.counts.documents):
                if (document := next(later, None)) is None:
                    return items
                items.add_document(document)
            items.apply(posting)
        for document in takewhile(
            lambda d: max(d.charges, default=0) <= items.counts.postings, later
        ):
            items.add_document(document)
        return items

    def account(self, member: str) -> MemberAccount:
        if member not in self.accounts:
            stored = self._store and load(MemberAccount, self._store, f"account/{member}")
            self.accounts[member] = stored or MemberAccount()
        return self.accounts[member]

    def has_account(self, member: str) -> bool:
        return member in self.accounts or bool(self._store and self._store.get(f"account/{member}"))

    def status(self, number: int) -> PostingStatus:
        """Return a posting with what has become of it. The number must have been given out."""
        if number not in self.statuses:
            stored = self._store and load(PostingStatus, self._store, f"posting/{number}")
            assert stored, f"posting {number} is not stored"
            self.statuses[number] = stored
        return self.statuses[number]

    def standing(self, *kinds: PostingKind) -> Iterator[PostingStatus]:
        """Yield the postings of these kinds that are not reversed. It needs them all in memory."""
        for status in self.statuses.values():
            if status.record.kind in kinds and "reversal" not in status.followed_by:
                yield status

    def unbilled_charges(self) -> list[PostingRecord]:
        return [self.status(number).record for number in self.counts.charges]

    def add_document(self, document: InvoiceRecord) -> None:
        months = sorted({*months_in(document.period), *(line.period for line in document.lines)})
        self.account(document.member).unrendered[document.number] = UnrenderedDocument(
            micros=document.gross_micros, months=months, cancels=document.cancels
        )
        self.counts.documents += 1
        if document.charges:
            # Its cancellation gives them back.
            self.counts.charges = sorted({*self.counts.charges} ^ {*document.charges})

    def is_held(self, member: str, number: str) -> bool:
        """Tell whether an unrendered document may repeat one that a restored backup has lost."""
        return self.account(member).unrendered[number].months[-1] < self.counts.held_before

    def add(self, posting: Posting, community: str) -> PostingRecord:
        """Give a posting the next number, apply it, and return its record."""
        number = self.counts.postings + 1
        change = posting.micros * _SIGN_OF_CHANGE.get(posting.kind, 0)
        if posting.kind == "reversal" and posting.refers_to:
            change = -self.status(posting.refers_to).record.change_micros
        record = PostingRecord(
            id=record_id(community, "posting", number),
            community=community,
            number=number,
            documents_before=self.counts.documents,
            change_micros=change,
            **dict(posting),
        )
        self.apply(record)
        return record

    def apply(self, record: PostingRecord) -> None:
        counts, earlier = self.counts, self.status(record.refers_to) if record.refers_to else None
        self.statuses[record.number] = PostingStatus(record=record)
        counts.postings, counts.runs = record.number, max(counts.runs, record.run or 0)
        if earlier:
            earlier.followed_by[record.kind] = record.number
        if record.line:
            self.status(record.line).explained_micros += record.micros
        if record.kind == "reversal" and earlier:
            self._withdraw(earlier.record)
        elif record.kind == "charge":
            counts.charges.append(record.number)
        elif record.kind == "restored":
            counts.held_before = max(counts.held_before, f"{record.date:%Y-%m}")
        if record.member and record.kind == "rendered":
            is_held = self.is_held(record.member, record.documents[0])
            self.account(record.member).render(record, is_held=is_held)
        elif record.member:
            self.account(record.member).post(record, earlier.record if earlier else None)

    def _withdraw(self, record: PostingRecord) -> None:
        if record.line:
            self.status(record.line).explained_micros -= record.micros
        if record.refers_to:
            del self.status(record.refers_to).followed_by[record.kind]
        if record.kind == "charge":
            self.counts.charges.remove(record.number)

    def save(self) -> None:
        assert self._store is not None
        self._store.put("postings", encode(self.counts))
        for member, account in self.accounts.items():
            self._store.put(f"account/{member}", encode(account))
        for number, status in self.statuses.items():
            self._store.put(f"posting/{number}", encode(status))
