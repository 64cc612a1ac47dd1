"""What a member is asked to pay by itself, what of that is overdue, and which reminder is next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from settlement.billing.members.account import AskedItem, MemberAccount
from settlement.model.records import PostingRecord

LAST_STEP = 3


@dataclass(frozen=True)
class Reminder:
    step: int  # past `LAST_STEP` if every item has had them all
    earliest: date


def items_to_pay(account: MemberAccount) -> list[AskedItem]:
    """Return what the member has to transfer. A credit that a run will pay is not deducted."""
    return _less(account.asked, -account.advance - min(account.held, 0))


def overdue_items(account: MemberAccount, today: date) -> list[AskedItem]:
    """Return the asked items that are past their day, less every credit, oldest first."""
    unrendered = sum(document.micros for document in account.unrendered.values())
    parts = account.for_runs, account.advance, account.held, unrendered
    credit = -sum(min(micros, 0) for micros in parts)
    return _less((item for item in account.asked if item.due < today), credit)


def next_reminder(
    overdue: Sequence[AskedItem], sent: Sequence[PostingRecord], days: int
) -> Reminder:
    """Return the reminder that follows those `sent`. Each debt counts its own steps."""
    by_item = [[r for r in sent if r.number > i.posting and r.date > i.due] for i in overdue]
    step = 1 + max((len(own) for own in by_item if len(own) < LAST_STEP), default=LAST_STEP)
    waits = (r.date + timedelta(days=days) for own in by_item for r in own)
    return Reminder(step, max(waits, default=date.min))


def _less(items: Iterable[AskedItem], credit: int) -> list[AskedItem]:
    left = []
    for item in sorted(items, key=lambda item: item.due):
        if item.micros > credit:
            left.append(item.model_copy(update={"micros": item.micros - credit}))
        credit = max(credit - item.micros, 0)
    return left
