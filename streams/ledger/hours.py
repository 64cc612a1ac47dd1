"""Find one member's hour in a ledger."""

import re
import sqlite3
from difflib import get_close_matches

import numpy as np

from settlement.billing.sheet import has_window, load_sheet
from settlement.intake.stage import context_in
from settlement.model.clock import Clock
from settlement.model.records import BillingRecord
from streams.errors import InputError
from streams.ledger.database import DamagedError, StageStore
from streams.ledger.queries import billing_records
from streams.meters.stamps import moment_s
from streams.report.explanation import Hour


def find_hour(database: sqlite3.Connection, member: str, when: str) -> Hour:
    """`when` is any moment of the hour, on the community's clock unless it has an offset."""
    context = context_in(StageStore(database, "intake"))
    if context is None:
        raise DamagedError
    clock, store = context.clock, StageStore(database, "settlement")
    try:
        moment = f"{when}:00" if re.fullmatch(r".{10}[T ]\d\d", when) else when
        window = clock.window_at(moment_s(moment, clock.zone))
    except ValueError as error:
        raise InputError(f"WHEN is {when!r}: {error}") from None
    start_s = clock.window_start(window)
    bills = [BillingRecord(**bill) for bill in billing_records(database, start_s, start_s + 1)]
    revisions = [bill for bill in bills if bill.member == member]
    if not revisions:
        raise InputError(_why_none(database, member, when, clock))
    latest = {bill.member: bill for bill in bills if bill.coalition == revisions[-1].coalition}
    return Hour(
        revisions,
        list(latest.values()),
        clock,
        context.span(window).terms.config.currency,
        load_sheet(np.array([window]), store) if has_window(window, store) else None,
    )


def _why_none(database: sqlite3.Connection, member: str, when: str, clock: Clock) -> str:
    members = [name for (name,) in database.execute("SELECT member FROM members")]
    if member not in members:
        hint = "".join(f"; did you mean {m!r}?" for m in get_close_matches(member, members, n=1))
        return f"no member {member!r} has been billed{hint}"
    query = "SELECT min(start_s), max(start_s) FROM billing WHERE member = ?"
    first, last = (
        clock.local(start_s).isoformat(timespec="minutes")
        for start_s in database.execute(query, (member,)).fetchone()
    )
    return f"{member!r} has no bill for {when}; its bills run from {first} to {last}"
