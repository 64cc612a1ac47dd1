"""What earlier debits say about a mandate: whether it has lapsed, or its account has changed."""

import hashlib
from collections import defaultdict
from dataclasses import replace
from datetime import date

from settlement.billing.members.open_items import OpenItems, PostingStatus
from settlement.model.records import PostingRecord
from streams.inputs.register import Party
from streams.invoicing.rescued import payments_in
from streams.ledger.database import Database
from streams.ledger.postings import attachment

_YEARS_UNUSED = 3


def mandate_marks(community: str, mandate: str, iban: str) -> list[str]:
    """Return hashes that show a change of either, and are too short to tell what they are."""
    texts = (f"{community}/{mandate.upper()}", f"{community}/{mandate.upper()}/{iban}")
    return [hashlib.sha256(text.encode()).hexdigest()[:6] for text in texts]


class MandateHistory:
    def __init__(self, items: OpenItems) -> None:
        self._debits = defaultdict[str | None, list[PostingStatus]](list)
        self._known_since: dict[str | None, date] = {}
        self._marks_in_file: dict[str | None, dict[str, list[str]]] = {}
        for status in items.standing("rendered", "debit"):
            self._known_since.setdefault(status.record.member, status.record.date)
            if status.record.kind == "debit" and "void" not in status.followed_by:
                self._debits[status.record.member].append(status)

    def checked(self, party: Party, day: date, notes: list[str]) -> Party:
        """Return the member without its mandate if that has lapsed by a day, and note why."""
        debits = [status.record.date for status in self._debits[party.member]]
        if not (party.mandate and party.mandate_date):
            return party
        if not _has_lapsed(max([party.mandate_date, *debits]), day):
            return party
        # Another program may have used it until the member's first document here.
        is_sure = _has_lapsed(self._known_since.get(party.member, day), day)
        outcome = (
            f"it has lapsed after 36 months unused. So {party.member!r} is not debited"
            if is_sure
            else "it has lapsed, unless another program has used it in the last 36 months"
        )
        if (note := f"{party.place}: mandate: {outcome}") not in notes:
            notes.append(note)
        return replace(party, mandate="") if is_sure else party

    def has_new_account(self, party: Party, database: Database) -> bool:
        """Tell whether no debit under this mandate has gone through since its IBAN changed."""
        for status in reversed(self._debits[party.member]):
            mandate, account = mandate_marks(status.record.community, party.mandate, party.iban)
            marks = status.record.marks or self._marks_of(status.record, database)
            if mandate in marks[:1] and account not in marks[1:]:
                return True
            if "returned" not in status.followed_by:
                break
        return False

    def _marks_of(self, debit: PostingRecord, database: Database) -> list[str]:
        """Read them from the file, for a debit that was recovered or is of an older ledger."""
        if debit.sha256 not in self._marks_in_file:
            xml = attachment(database, debit)
            self._marks_in_file[debit.sha256] = {
                payment.reference: mandate_marks(debit.community, payment.mandate, payment.iban)
                for payment in (payments_in(xml) if xml else ())
            }
        return self._marks_in_file[debit.sha256].get(debit.reference, [])


def _has_lapsed(used: date, day: date) -> bool:
    return (used.year + _YEARS_UNUSED, used.month, used.day) < (day.year, day.month, day.day)
