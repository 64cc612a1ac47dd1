"""What must add up in a ledger, checked on its records alone, without the code that made them."""

import sqlite3
from collections import Counter
from collections.abc import Iterator

from settlement.model.clock import Clock, utc_text
from settlement.model.currency import unit_micros
from settlement.model.outputs import record_id
from streams.ledger.queries import latest_statements

_BILL = "community, member, start_s, revision"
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
}
_COALITION_FAULTS = {
    "its coalition's transfers do not add up to zero": "total(transfer_micros) != 0",
    "its coalition received more energy than it gave": "total(shared_in_wh - shared_out_wh) > 0",
}


def imbalances(database: sqlite3.Connection, clock: Clock) -> Iterator[str]:
    """The first record that breaks each rule."""
    clauses = {fault: f"WHERE {test}" for fault, test in _ROW_FAULTS.items()}
    grouped = "GROUP BY start_s, community, coalition, revision HAVING"
    clauses |= {fault: f"{grouped} {test}" for fault, test in _COALITION_FAULTS.items()}
    for fault, clause in clauses.items():
        query = f"SELECT {_BILL} FROM billing {clause} ORDER BY start_s LIMIT 1"
        for community, member, start_s, revision in database.execute(query):
            yield f"{record_id(community, member, utc_text(start_s), revision)}: {fault}"
    yield from _statement_imbalances(database, clock)


def _statement_imbalances(database: sqlite3.Connection, clock: Clock) -> Iterator[str]:
    statements = latest_statements(database)
    moved: Counter[str] = Counter()
    for s in statements:
        moved[s.period] += s.guarantee_micros
        lines = (s.energy_micros, s.guarantee_micros, s.fees_micros, s.adjustment_micros)
        if s.amount_micros != sum(lines) + s.vat_micros:
            yield f"{s.id}: its amount is not the sum of its lines"
            return
    if unbalanced := [period for period, micros in moved.items() if micros]:
        yield f"{unbalanced[0]}: the guarantee's payments do not add up to zero"

    billed: Counter[str] = Counter()
    query = "SELECT start_s, sum(adjustment_micros) FROM bills GROUP BY start_s"
    for start_s, micros in database.execute(query):
        billed[clock.month_of(clock.hour_at(start_s))] += micros
    unit = unit_micros(statements[0].currency) if statements else 1
    owed = sum((micros + unit // 2) // unit * unit for micros in billed.values())
    stated = sum(s.energy_micros + s.adjustment_micros for s in statements)
    if stated != owed:
        yield f"the statements come to {stated:,} micros, but the hourly bills to {owed:,}"
