"""One member's account: what is open, and how each part of that is to be settled.

Amounts are micros, and positive where the member owes. Only `for_runs` is ever debited or paid out.
"""

from collections.abc import Callable
from datetime import date

from pydantic import BaseModel

from settlement.model.blocks import Block
from settlement.model.postings import OWN_TRANSFER, WAITING
from settlement.model.records import PostingRecord


class AskedItem(BaseModel):
    """An amount that the member has to pay by itself. It may have done so, unseen."""

    micros: int
    due: date
    documents: list[str] = []
    posting: int  # the one that made it
    returned: bool = False  # it is known to be unpaid, so a credit is set off against it


class UnrenderedDocument(BaseModel):
    """A document that has no PDF yet, and so does not say how it is paid."""

    micros: int
    months: list[str]
    cancels: str | None


class AnnouncedDebit(BaseModel):
    """The debit that a member's latest document has told it of."""

    micros: int
    day: date
    is_sent: bool = False


class MemberAccount(Block):
    unrendered: dict[str, UnrenderedDocument] = {}
    for_runs: int = 0
    unbatched: list[str] = []  # the documents that `for_runs` is about
    due: date = date.min  # no debit may come earlier
    announced: AnnouncedDebit | None = None
    asked: list[AskedItem] = []
    advance: int = 0  # paid ahead, and so negative
    advances_used: dict[str, int] = {}  # by invoice, for its cancellation to give back
    # It may have been settled in a time that a restored backup has lost, or comes of a write-off.
    held: int = 0
    written_off: int = 0  # so much of a later credit is held, since it may be that very amount
    # The months of cancelled invoices that were not to be debited. Nor are their replacements.
    not_to_debit: list[str] = []
    awaits_replacement: bool = False  # it owes because a credit note was cancelled
    erased: bool = False

    @property
    def open_micros(self) -> int:
        unrendered = sum(document.micros for document in self.unrendered.values())
        return unrendered + self.for_runs + self.asked_micros + self.advance + self.held

    @property
    def asked_micros(self) -> int:
        return sum(item.micros for item in self.asked)

    @property
    def credit_micros(self) -> int:
        """What has been paid or credited, and can be deducted from a new invoice."""
        return -self.advance - min(self.for_runs, 0)

    @property
    def announced_day(self) -> date | None:
        """The day for which a debit of just what a run would take has been announced."""
        told = self.announced
        return told.day if told and not told.is_sent and told.micros == self.for_runs else None

    def may_debit(self, number: str) -> bool:
        """Tell whether an unrendered document replaces none that the member was asked to pay."""
        return set(self.not_to_debit).isdisjoint(self.unrendered[number].months)

    def render(self, posting: PostingRecord, *, is_held: bool) -> None:
        """Take in how a document is to be paid, as its PDF says."""
        number, due = posting.documents[0], posting.due or posting.date
        document = self.unrendered.pop(number)
        micros, asks = document.micros, posting.paid_by == OWN_TRANSFER and document.micros > 0
        if document.cancels:
            owed = self.asked_micros
            micros += self._clear(-micros, lambda item: document.cancels in item.documents)
            micros += self._clear(-micros, lambda item: item.returned)
            advanced = min(self.advances_used.pop(document.cancels, 0), max(-micros, 0))
            self.advance -= advanced
            forgiven = self._hold_written_off(-micros - advanced)
            micros += advanced + forgiven
            if forgiven or self.asked_micros < owed:
                self.not_to_debit = sorted({*self.not_to_debit, *document.months})
        else:
            if advanced := min(posting.micros, -self.advance):
                self.advances_used[number] = advanced
            self._use_credit(posting.micros)
            micros -= posting.micros
        if document.micros > 0 and not document.cancels:
            self.not_to_debit = [m for m in self.not_to_debit if m not in document.months]
        self.awaits_replacement = bool(document.cancels) and (self.awaits_replacement or micros > 0)
        if is_held:
            self.held += micros
        elif asks:
            self.asked.append(
                AskedItem(micros=micros, due=due, documents=[number], posting=posting.number)
            )
        else:
            self.for_runs = self.for_runs + micros
            self.due = max(self.due, due if micros > 0 else date.min)
            self.unbatched.append(number)
        self._set_off()
        if posting.reference:  # only a document that announces a debit has one
            self.announced = AnnouncedDebit(micros=self.for_runs, day=due)
        elif document.cancels:
            self.announced = None

    def post(self, posting: PostingRecord, earlier: PostingRecord | None) -> None:
        """Apply a posting. `earlier` is the one that it refers to."""
        change, documents = posting.change_micros, (earlier or posting).documents
        item = AskedItem(
            micros=change, due=posting.date, documents=documents, posting=posting.number
        )
        if self.announced and (earlier or posting).kind == "debit":
            self.announced.is_sent = posting.kind == "debit" or (
                self.announced.is_sent and posting.kind != "void"
            )
        match posting.kind:
            case "announced":  # a notice is for one payment of a run, and replaces the document's
                self.announced = None
            case "debit" | "transfer":
                self.for_runs += change
                self.unbatched = [number for number in self.unbatched if number not in documents]
            case "returned" if change > 0:
                self.asked.append(item.model_copy(update={"returned": True}))
            case "returned" | "void":
                self.for_runs, self.unbatched = self.for_runs + change, documents + self.unbatched
            case "advance":
                self.advance += change
            case "opening" if change > 0:
                self.asked.append(item)
            case "opening":
                self.for_runs += change
            case "reversal" if change < 0 and earlier:
                change += self._clear(-change, lambda item: item.posting == earlier.number)
                self.for_runs += change
            case "requested":
                asked = {"micros": posting.micros, "due": posting.due, "documents": self.unbatched}
                self.asked.append(item.model_copy(update=asked))
                self.for_runs -= posting.micros
            case "released":
                self._release(posting.reference)
            case "held":
                self.held, self.for_runs = self.held + self.for_runs, 0
            case "erased":
                self.erased = True
            case _ if change < 0:
                self._receive(-change, documents)
                self.written_off -= change * (posting.kind == "written_off")
            case _ if change > 0:
                is_advance = bool(earlier and earlier.kind == "advance")
                if earlier and earlier.kind == "written_off":
                    self.written_off = max(self.written_off - change, 0)
                held = 0 if is_advance else min(change, max(-self.held, 0))
                credited = min(change - held, self.credit_micros)
                self.held, item.micros = self.held + held, change - held - credited
                self._use_credit(credited, advance_first=is_advance)
                self.asked.append(item)
        self._set_off()

    def waiting(self) -> dict[str, int]:
        """Return the parts of what is open that no run moves, unless the treasurer says so."""
        returned = sum(item.micros for item in self.asked if item.returned)
        figures = self.asked_micros - returned, returned, self.advance, self.held
        return dict(zip(WAITING, figures, strict=True))

    def _release(self, part: str) -> None:
        self.for_runs += self.waiting()[part]
        self.advance, self.held = self.advance * (part != "advance"), self.held * (part != "held")
        for item in self.asked:
            if part == ("returned" if item.returned else "asked"):
                self.unbatched += item.documents
                self.due, item.micros = max(self.due, item.due), 0

    def _receive(self, micros: int, documents: list[str]) -> None:
        """Apply a payment to the documents that it names, and then to the oldest items."""
        micros -= self._clear(micros, lambda item: not set(documents).isdisjoint(item.documents))
        named = min(micros, max(self.for_runs, 0)) * (not set(documents).isdisjoint(self.unbatched))
        micros -= self._clear(micros - named, lambda _: True)
        held = min(micros - named, max(self.held, 0))
        self.held, micros = self.held - held, micros - held
        self.for_runs -= micros - self._hold_written_off(micros - max(self.for_runs, 0))

    def _hold_written_off(self, credit: int) -> int:
        """Keep a credit from being paid out, as far as a debt was written off. Returns how much."""
        micros = max(min(credit, self.written_off), 0)
        self.written_off, self.held = self.written_off - micros, self.held - micros
        return micros

    def _clear(self, most: int, applies: Callable[[AskedItem], bool]) -> int:
        """Take up to `most` off the asked items that it applies to, and return how much."""
        cleared = 0
        for item in filter(applies, self.asked):
            part = max(min(item.micros, most - cleared), 0)
            item.micros, cleared = item.micros - part, cleared + part
        return cleared

    def _use_credit(self, micros: int, *, advance_first: bool = True) -> None:
        others = 0 if advance_first else max(-self.for_runs, 0)
        of_advance = max(min(micros - others, -self.advance), 0)
        self.advance, self.for_runs = self.advance + of_advance, self.for_runs + micros - of_advance

    def _set_off(self) -> None:
        """Net what is known to be unpaid against any credit."""
        self._use_credit(self._clear(self.credit_micros, lambda item: item.returned))
        self.held += self._clear(-self.held, lambda item: item.returned)
        opposed = sorted((0, self.for_runs, -self.held))[1]
        self.for_runs, self.held = self.for_runs - opposed, self.held + opposed
        of_advance = max(min(self.for_runs, -self.advance), 0)
        self.advance, self.for_runs = self.advance + of_advance, self.for_runs - of_advance
        self.asked = [item for item in self.asked if item.micros]
        if not self.for_runs:
            self.unbatched, self.awaits_replacement = [], False
