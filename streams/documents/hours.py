"""Find one member's hour in a ledger."""

import re
from difflib import get_close_matches

from settlement.billing.hours.billable import BillableHours, load_hours
from settlement.billing.months.charges import RETAIL_KINDS
from settlement.model.outputs import REVERSED
from settlement.model.records import BillingRecord
from settlement.model.store import Store
from streams.documents.explanation import Hour
from streams.documents.gaps import why_unbilled
from streams.documents.revisions import RevisionHistory, redacted
from streams.errors import InputError, NotFoundError
from streams.inputs.tables.stamps import moment_s
from streams.ledger.communities import CommunityInfo, member_names
from streams.ledger.database import Database, StageStore, follows_topics
from streams.ledger.followed import FollowedState
from streams.ledger.queries import (
    billing_records,
    issued_statements,
    latest_unbilled,
    restatement_records,
)


def find_hour(
    database: Database, community: CommunityInfo, member: str, when: str, *, private: bool = False
) -> Hour:
    """Find a member's bill for the hour around `when`, which is local unless it has an offset."""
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
    unbilled = why_unbilled(database, community, member, start_s)
    if not revisions:
        raise NotFoundError(_why_none(database, community, member, when, unbilled, private))
    latest = {bill.member: bill for bill in bills}
    coalition = [bill for bill in latest.values() if bill.coalition == latest[member].coalition]
    billable = _billable(database, community.id, hour)
    restatements = restatement_records(database, community.id, None, clock.month_of(hour))
    if private:
        restatements = list(map(redacted, restatements))
    stated = issued_statements(database, community.id, member, clock.month_of(hour))
    return Hour(
        revisions=revisions,
        coalition=[] if latest[member].method == REVERSED else coalition,
        clock=billable.terms.clock if billable else clock,
        currency=community.currency,
        billable=billable if billable and member in billable.terms.ids else None,
        causes=RevisionHistory(bills, restatements, billable).causes(member),
        unbilled=unbilled,
        all_due=any(
            line.kind in RETAIL_KINDS and not line.asset for s in stated for line in s.lines
        ),
        simulated=any(s.simulated for s in stated) or any(bill.battery_wh for bill in bills),
        private=private,
    )


def _billable(database: Database, community: str, hour: int) -> BillableHours | None:
    store: Store = FollowedState(database, community)
    if not follows_topics(database):
        store = StageStore(database, "settlement")
    return next(load_hours([hour], store), None)


def _why_none(
    database: Database,
    community: CommunityInfo,
    member: str,
    when: str,
    unbilled: str | None,
    private: bool,
) -> str:
    members, record = member_names(database, community.id), latest_unbilled(database, community.id)
    waiting = record is not None and any(span.member == member for span in record.spans)
    if unbilled and (member in members or waiting or not members):
        return f"{member!r} has no bill for {when}: {unbilled}"
    if member not in members or community.first_s is None or community.last_s is None:
        known = [] if private or waiting else sorted(members)
        hint = "".join(f"; did you mean {m!r}?" for m in get_close_matches(member, known, n=1))
        examples = f"; try {' or '.join(map(repr, known[:3]))}" if known else ""
        return f"no member {member!r} has been billed{hint or examples}"
    first, last = (
        community.clock.local(start_s).isoformat(timespec="minutes")
        for start_s in (community.first_s, community.last_s)
    )
    return f"{member!r} has no bill for {when}; the community's bills run from {first} to {last}"
