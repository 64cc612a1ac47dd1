"""Work out the amounts due that format 1 statements lack, by settling the stored inputs again.

The statements themselves stay as they were issued. A sink stores no inputs, so its format 1
statements get no amount due.
"""

import hashlib
from collections import defaultdict
from itertools import takewhile

from settlement.billing.accounts import Accounts
from settlement.billing.months.lines import combined, total_of
from settlement.billing.state import SettlementState
from settlement.model.blocks import Block, Event, Handoff
from settlement.model.codec import encode, load
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.outputs import Statements
from settlement.model.records import StatementLine, StatementRecord
from settlement.pipeline import STAGES, memory_stores
from streams.ledger.database import OWN_STAGE, Database, StageStore, has_rows
from streams.ledger.inputs import stored_inputs

_KEY = "old statements"
_cache: dict[bytes, "OldStatements"] = {}  # a dashboard reads the same ledger again and again


class OldStatements(Block):
    """The format 1 statements as this release would compute them, by period and member."""

    latest: dict[str, dict[str, StatementRecord]] = {}


def fill_due(database: Database, statements: list[StatementRecord]) -> list[StatementRecord]:
    if not has_rows(database, "inputs"):
        return statements
    old = (stored_old_statements(database) or _cached(database)).latest

    def completed(issued: StatementRecord) -> StatementRecord:
        new = old.get(issued.period, {}).get(issued.member)
        if issued.due_micros is not None or new is None:
            return issued
        due = total_of(new.lines)
        added = {name: getattr(new, name) for name in ("net_saving_micros", "simulated", "lines")}
        added |= {"due_micros": due, "retailer_micros": issued.amount_micros - due}
        return issued.model_copy(update=added)

    return list(map(completed, statements))


def store_old_statements(database: Database) -> None:
    """Cache the recomputed format 1 statements in the ledger, so that readers need not settle."""
    store = StageStore(database, OWN_STAGE)
    if store.get(_KEY) is None and (old := _cached(database)).latest:
        store.put(_KEY, encode(old))


def stored_old_statements(database: Database) -> OldStatements | None:
    return load(OldStatements, StageStore(database, OWN_STAGE), _KEY)


def _cached(database: Database) -> OldStatements:
    digest = hashlib.sha256()
    for query in (
        "SELECT CAST(event AS BLOB) FROM inputs WHERE number = 1",
        "SELECT CAST(record AS BLOB) FROM statements WHERE record NOT LIKE '%\"due_micros\":%'",
    ):
        for (content,) in database.execute(query):
            digest.update(content)
    if (found := _cache.get(digest.digest())) is None:
        _cache.clear()
        found = _cache[digest.digest()] = recompute_old_statements(database)
    return found


def recompute_old_statements(database: Database) -> OldStatements:
    stores, latest = memory_stores(), defaultdict[str, dict[str, StatementRecord]](dict)

    def through(stages: list[str], event: Event) -> None:
        if isinstance(event, Handoff) and stages == ["settlement"]:
            event.version = CURRENT_FORMAT
        for result in STAGES[stages[0]](event, stores[stages[0]]):
            if isinstance(result, Handoff):
                through(stages[1:], result)
            for statement in result.statements if isinstance(result, Statements) else ():
                latest[statement.period][statement.member] = statement

    for event in takewhile(lambda event: event.version == 1, stored_inputs(database)):
        through(list(STAGES), event)
    if books := load(SettlementState, stores["settlement"], "books"):
        (accounts := Accounts(books, stores["settlement"])).carry_differences()
        carried = accounts.carried().lines
        for month in latest.values():
            for member, statement in month.items():
                lines = _lines(statement, carried.get(member, []))
                month[member] = statement.model_copy(update={"lines": lines})
    return OldStatements(latest=latest)


def _lines(statement: StatementRecord, carried: list[StatementLine]) -> list[StatementLine]:
    """Return a statement's lines, plus the corrections to its month still being carried forward.

    The stored state has only their amounts, so no later statement has their lines.
    """
    if statement.status == "provisional":
        return [line for line in statement.lines if line.period == statement.period]
    corrections = [line for line in carried if line.period == statement.period]
    return combined(statement.lines + corrections) if corrections else statement.lines
