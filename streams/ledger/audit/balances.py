"""Check that a ledger's records balance, independently of the code that made them."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from settlement.model.clock import HOUR_S, Clock, utc_text
from settlement.model.currency import unit_micros
from settlement.model.outputs import (
    BILL_FIGURES,
    REVERSED,
    energy_balances,
    money_balances,
    record_id,
)
from settlement.model.records import RestatementRecord, StatementRecord
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.queries import LATEST, issued_statements, restatement_records

_BILL = "community, member, start_s, revision"
_ANY_FIGURE = " OR ".join(f"{name} != 0" for name in BILL_FIGURES if name != "adjustment_micros")
_ROW_FAULTS = {
    "its amount is not grid + fee + transfer": (
        "amount_micros != grid_micros + fee_micros + transfer_micros"
    ),
    "its energy does not balance": (
        "consumed_wh + battery_wh + grid_export_wh + shared_out_wh "
        "!= produced_wh + grid_import_wh + shared_in_wh"
    ),
    "its adjustment is not the change from the previous revision": (
        "amount_micros - adjustment_micros IS NOT CASE revision WHEN 0 THEN 0 ELSE ("
        "SELECT amount_micros FROM bills AS last WHERE last.start_s = billing.start_s "
        "AND last.member_number = billing.member_number AND last.revision = billing.revision - 1"
        ") END"
    ),
    "it is neither a bill in a coalition nor a reversal with nothing in it": (
        f"CASE method WHEN '{REVERSED}' THEN coalition != 0 OR revision = 0 OR {_ANY_FIGURE} "
        "ELSE coalition < 1 END"
    ),
}
# Each fault has its SQL condition, and a test of whether it applies to a formation method.
_COALITION_FAULTS = {
    "its coalition's transfers do not add up to zero": (
        "total(transfer_micros) != 0",
        money_balances,
    ),
    "its coalition received more energy than it gave": (
        "total(shared_in_wh - shared_out_wh) > 0",
        energy_balances,
    ),
}


def imbalances(database: Database, communities: list[CommunityInfo]) -> Iterator[str]:
    """Name the first record that breaks each balance rule. The ledger must be in SQLite."""
    restatements = restatement_records(database)
    # A correction revises a whole coalition, so each revision balances. A restatement revises only
    # the bills that differ, so in its hours the latest revisions balance together.
    restated = f"start_s IN ({','.join(map(str, _restated_starts_s(restatements)))})"
    grouped = (
        f"AS bills WHERE NOT {restated} OR {LATEST} GROUP BY start_s, community, coalition, "
        f"CASE WHEN NOT {restated} THEN revision END HAVING"
    )
    clauses = {fault: f"WHERE {test}" for fault, test in _ROW_FAULTS.items()}
    methods = list(database.execute("SELECT number, method FROM methods"))
    for fault, (test, balances) in _COALITION_FAULTS.items():
        exempt = ",".join(str(number) for number, method in methods if not balances(str(method)))
        clauses[fault] = f"{grouped} {test} AND min(method_number) NOT IN ({exempt})"
    for fault, clause in clauses.items():
        query = f"SELECT {_BILL} FROM billing {clause} ORDER BY start_s LIMIT 1"
        for community, member, start_s, revision in database.execute(query):
            yield f"{record_id(community, member, utc_text(start_s), revision)}: {fault}"
    billed = defaultdict[str, dict[int, int]](dict)
    adjusted_fees = defaultdict[str, Counter[str]](Counter)
    query = (
        "SELECT community, start_s, sum(adjustment_micros) FROM billing GROUP BY start_s, community"
    )
    for community, start_s, micros in database.execute(query):
        billed[community][start_s] = micros
    for record in restatements:
        fees = adjusted_fees[record.community]
        # A reopened month has its fees on its own statements, and none in adjustments.
        fees[record.period] = (fees[record.period] + record.fees_micros) * record.adjusted
    for one in communities:
        statements = issued_statements(database, one.id)
        yield from _statement_imbalances(
            statements, one.clock, billed[one.id], adjusted_fees[one.id].total()
        )


def _restated_starts_s(restatements: list[RestatementRecord]) -> set[int]:
    runs = {(int(run.start.timestamp()), run.hours) for r in restatements for run in r.revisions}
    # A record covers at most a month. The cap keeps a damaged one from filling the memory.
    return {first + n * HOUR_S for first, hours in runs for n in range(min(hours, 32 * 24))}


def _statement_imbalances(
    statements: list[StatementRecord],
    clock: Clock,
    by_hour: dict[int, int],
    adjusted_fees_micros: int,
) -> Iterator[str]:
    """Check one community's statements, each by itself and all against its hourly bills."""
    moved: Counter[str] = Counter()
    for s in statements:
        moved[s.period] += s.guarantee_micros
        lines = (s.energy_micros, s.guarantee_micros, s.fees_micros, s.adjustment_micros)
        if s.amount_micros != sum(lines) + s.vat_micros:
            yield f"{s.id}: its amount is not the sum of its lines"
            return
        if s.due_micros is None or s.retailer_micros is None:
            continue
        if s.due_micros != sum(line.micros for line in s.lines):
            yield f"{s.id}: what is due is not the sum of its lines"
            return
        if s.due_micros + s.retailer_micros != s.amount_micros:
            yield f"{s.id}: what is due and the retailer's part do not add up to its amount"
            return
    if unbalanced := [period for period, micros in moved.items() if micros]:
        yield f"{unbalanced[0]}: the guarantee's payments do not add up to zero"

    billed: Counter[str] = Counter()
    for start_s, micros in by_hour.items():
        billed[clock.month_of(clock.hour_at(start_s))] += micros
    unit = unit_micros(statements[0].currency) if statements else 1
    owed = sum((micros + unit // 2) // unit * unit for micros in billed.values())
    # Adjustments hold the differences in final months' fees too, which no hourly bill has.
    stated = sum(s.energy_micros + s.adjustment_micros for s in statements) - adjusted_fees_micros
    stated -= sum(map(_monthly_only_micros, statements))
    if stated != owed:
        yield f"the statements come to {stated:,} micros, but the hourly bills to {owed:,}"


def _monthly_only_micros(statement: StatementRecord) -> int:
    """Sum the micros of a statement's incomes, levies and peaks that are in no hourly bill."""
    corrections = [line for line in statement.lines if line.period != statement.period]
    monthly = (line.micros for line in corrections if line.kind in ("income", "levy"))
    peaks = statement.peak_micros + statement.peak_adjustment_micros
    return statement.income_micros + peaks + sum(monthly)
