"""Draft an order's documents from a sink's records, which is all that a sink has."""

from collections import defaultdict
from collections.abc import Iterator

from settlement.billing.hours.billable import load_hours
from settlement.billing.invoices import InvoiceDraft, MonthDue, draft, record_issued, store_due
from settlement.billing.months.lines import combined
from settlement.billing.orders import OrderChecks, Refusal
from settlement.checks import checked_schedule
from settlement.intake.terms_changes import differences
from settlement.model.clock import HOUR_S
from settlement.model.config import Community
from settlement.model.faults import joined
from settlement.model.handoffs import InvoicesOrdered
from settlement.model.inputs import IssueInvoices
from settlement.model.invoicing import months_in
from settlement.model.records import StatementLine
from settlement.model.store import MemoryStore
from settlement.model.terms import terms_of
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.followed import FollowedState
from streams.ledger.invoices import in_order_of_issue, invoice_records
from streams.ledger.postings import open_items
from streams.ledger.queries import STANDING, latest_statements, latest_unbilled
from streams.ledger.reports.sums import Span


def draft_from_records(
    order: IssueInvoices, config: Community, database: Database, community: CommunityInfo
) -> InvoiceDraft:
    """What the settlement stage would issue, as far as the sink has followed it."""
    statements, store = latest_statements(database, community.id), MemoryStore()
    lines = defaultdict[str, dict[str, list[StatementLine]]](lambda: defaultdict(list))
    for statement in statements:
        for line in statement.lines:
            lines[line.period][statement.member].append(line)
    documents, months = invoice_records(database, community.id), {s.period for s in statements}
    asked = months_in(order.order.period) if order.order.period else []
    final = {statement.period for statement in statements if statement.status == "final"}
    final |= {month for month in months if _is_final_by_clock(month, order, config, community)}
    for month in sorted(final):
        due = MonthDue(lines={member: combined(own) for member, own in lines[month].items()})
        if month in asked:
            _add_quality(due, database, Span(community, community.clock.month_hours(month)))
        store_due(month, due, store)
    record_issued(in_order_of_issue(documents), store)
    ordered = InvoicesOrdered(**order.fields_for(InvoicesOrdered), gaps=_gaps(database, community))
    checks = OrderChecks(ordered, community.clock)
    charges = open_items(database, community.id)[0].unbilled_charges()
    drafted = draft(checks, config, months - final, charges, store)
    if old := [s.period for s in statements if s.due_micros is None and s.period in asked]:
        cause = f"the statements of {old[0]} are too old to say what is due"
        drafted.refusals.append(Refusal("period", cause))
    return drafted


def unapplied_edits(order: IssueInvoices, config: Community, database: Database) -> Iterator[str]:
    """Warn of each month that was billed under other terms, going by one hour of each day.

    Only a warning: on Kafka the latest configuration need not describe the past.
    """
    schedule, state = checked_schedule(config), FollowedState(database, config.id)
    for month in months_in(order.order.period) if order.order.period else ():
        edits: list[str] = []
        for billed in load_hours(schedule.clock.month_hours(month)[::24], state):
            everyone = terms_of("@".join(billed.terms.key.split("@")[:2]), state)
            for epoch in {schedule.epoch_at(hour) for hour in billed.rows["hours"].tolist()}:
                edits += differences(everyone, schedule.terms(epoch))
        if edits:
            yield f"{month} was billed under other terms: in the configuration {joined(edits)}"


def _is_final_by_clock(
    month: str, order: IssueInvoices, config: Community, community: CommunityInfo
) -> bool:
    schedule, end = checked_schedule(config), community.clock.month_hours(month).stop
    days = schedule.terms(schedule.epoch_at(end - 1)).config.billing.final_after_days
    end_s = community.clock.hour_start(end)
    is_billed = (community.last_s or 0) + HOUR_S >= end_s
    return is_billed and days > 0 and order.received_s >= end_s + 24 * days * HOUR_S


def _gaps(database: Database, community: CommunityInfo) -> list[tuple[int, int]]:
    record, hour_at = latest_unbilled(database, community.id), community.clock.hour_at
    spans = [s for s in record.spans if s.cause in ("silence", "missing_price")] if record else []
    return [(hour_at(int(s.start.timestamp())), hour_at(int(s.end.timestamp()))) for s in spans]


def _add_quality(due: MonthDue, database: Database, month: Span) -> None:
    """From the bills, since a final statement does not follow their corrections."""
    where, parameters = month.condition()
    query = (
        "SELECT member, sum(estimated), count(*), max(abs(battery_wh)) FROM billing AS bills "
        f"WHERE {where} AND {STANDING} GROUP BY member ORDER BY member"
    )
    for member, estimated, hours, battery_wh in database.execute(query, parameters):
        due.estimated[member] = int(estimated), hours
        due.simulated += [member] * bool(battery_wh)
