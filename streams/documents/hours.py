"""Find one member's hour in a ledger."""

import re
from difflib import get_close_matches

import numpy as np

from settlement.billing.billable import BillableHours, has_hour, load_billable
from settlement.model.records import BillingRecord
from streams.documents.explanation import Hour
from streams.errors import InputError
from streams.inputs.tables.stamps import moment_s
from streams.ledger.communities import Listed, NotFoundError, member_names
from streams.ledger.database import Database, StageStore, has_rows
from streams.ledger.queries import billing_records


def find_hour(database: Database, community: Listed, member: str, when: str) -> Hour:
    """`when` is any moment of the hour, on the community's clock unless it has an offset."""
    clock = community.clock
    try:
        moment = f"{when}:00" if re.fullmatch(r".{10}[T ]\d\d", when) else when
        hour = clock.hour_at(moment_s(moment, clock.zone))
    except ValueError as error:
        raise InputError(f"WHEN is {when!r}: {error}") from None
    start_s = clock.hour_start(hour)
    records = billing_records(database, start_s, start_s + 1, community.id)
    bills = [BillingRecord(**record) for record in records]
    revisions = [bill for bill in bills if bill.member == member]
    if not revisions:
        raise NotFoundError(_why_none(database, community, member, when))
    latest = {bill.member: bill for bill in bills if bill.coalition == revisions[-1].coalition}
    billable = _billable(database, hour)
    clock = billable.terms.clock if billable else clock
    return Hour(revisions, list(latest.values()), clock, community.currency, billable)


def _billable(database: Database, hour: int) -> BillableHours | None:
    """A sink's ledger has no state."""
    store = StageStore(database, "settlement")
    kept = has_rows(database, "state") and has_hour(hour, store)
    return load_billable(np.array([hour]), store) if kept else None


def _why_none(database: Database, community: Listed, member: str, when: str) -> str:
    members = member_names(database, community.id)
    if member not in members or community.first_s is None or community.last_s is None:
        hint = "".join(f"; did you mean {m!r}?" for m in get_close_matches(member, members, n=1))
        examples = f"; try {' or '.join(map(repr, sorted(members)[:3]))}" if members else ""
        return f"no member {member!r} has been billed{hint or examples}"
    first, last = (
        community.clock.local(start_s).isoformat(timespec="minutes")
        for start_s in (community.first_s, community.last_s)
    )
    return f"{member!r} has no bill for {when}; the community's bills run from {first} to {last}"
