"""Run the four stages in one process, over a folder's ledger."""

import io
import sqlite3
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from settlement.intake.stage import context_in
from settlement.model.clock import utc_text
from settlement.model.codec import encode
from settlement.model.inputs import Readings
from settlement.model.outputs import Bills, Rejected, Setpoints
from settlement.model.records import RejectedRecord, StatementRecord
from settlement.pipeline import STAGES, process
from streams.documents.page import report_html
from streams.errors import InputError, describe
from streams.inputs.delivery import Delivery
from streams.ledger.database import StageStore, has_rows, writing
from streams.ledger.exports import write_statements
from streams.ledger.queries import latest_statements
from streams.ledger.writer import Writer
from streams.system.files import replace_file


@dataclass
class Outcome:
    repeated: bool = False  # the ledger's last delivery was the same, so nothing was done
    bills: int = 0
    revised: int = 0
    unplanned: set[int] = field(default_factory=set)  # intervals left to the greedy rule
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, RejectedRecord] = field(default_factory=dict)  # the first of each code
    statements: list[StatementRecord] = field(default_factory=list)  # all of the ledger's latest
    waiting_from: str | None = None  # readings from then on are kept, but not yet billed
    missing_price: str = ""
    new_terms_from: str | None = None


def settle_delivery(
    delivery: Delivery, folder: Path, on_readings: Callable[[int], None] = lambda _: None
) -> Outcome:
    """Add a delivery to the folder's ledger, and write `statements.csv` and `report.html` anew."""
    outcome, digest = Outcome(), delivery.digest()
    with writing(folder) as database:
        if has_rows(database, "positions"):
            raise InputError(f"{folder}: holds the ledger of a sink; choose another folder")
        before = context_in(StageStore(database, "intake"))
        if before and before.community != delivery.config.id:
            raise InputError(
                f"{folder}: holds the ledger of {before.community!r}, not of "
                f"{delivery.config.id!r}; choose another folder"
            )
        last = database.execute("SELECT digest FROM deliveries ORDER BY number DESC").fetchone()
        outcome.repeated = last == (digest,)
        if not outcome.repeated:
            database.execute("INSERT INTO deliveries (digest) VALUES (?)", (digest,))
            _settle(delivery, database, outcome, on_readings)
        after = context_in(StageStore(database, "intake"))
        assert after is not None
        if len(after.progress.open_intervals):
            outcome.waiting_from = utc_text(after.clock.interval_start(after.frontier))
        if before and before.setup != after.setup:
            first = after.clock.hour_at(delivery.readings.spool.first_s)
            hour = max(first, before.first_unbegun_hour)
            outcome.new_terms_from = utc_text(after.clock.hour_start(hour))
        outcome.missing_price = after.progress.unpriced
        outcome.statements = latest_statements(database)
        report = report_html(database, delivery.config.id)
    table = io.StringIO()
    write_statements(outcome.statements, table)
    replace_file(folder / "statements.csv", table.getvalue())
    replace_file(folder / "report.html", report)
    return outcome


def _settle(
    delivery: Delivery,
    database: sqlite3.Connection,
    outcome: Outcome,
    on_readings: Callable[[int], None],
) -> None:
    stores = {stage: StageStore(database, stage) for stage in STAGES}
    writer = Writer(database)
    writer.name_members(delivery.config)
    sources = set(delivery.readings.sources)
    readings = unusable = 0
    for event in delivery.events():
        database.execute("INSERT INTO inputs (event) VALUES (?)", (encode(event),))
        for output in process(event, stores):
            writer.write(output)
            if isinstance(output, Bills):
                outcome.bills += len(output)
                outcome.revised += int((output.revision > 0).sum())
            elif isinstance(output, Setpoints):
                outcome.unplanned.update(output.start_s[output.fell_back].tolist())
            elif isinstance(output, Rejected):
                for record in output.rejections:
                    if record.code == "bad_configuration":
                        raise InputError(f"{record.source}: {record.reason}")
                    outcome.rejected[record.code] += 1
                    outcome.examples.setdefault(record.code, record)
                    unusable += record.source.rpartition(":")[0] in sources
        if isinstance(event, Readings):
            readings += len(event)
            on_readings(len(event))
    if unusable == readings:
        first = outcome.examples[outcome.rejected.most_common(1)[0][0]]
        raise InputError(f"no reading could be used. {describe(first)}")
