"""Run the four stages in one process, over a folder's ledger."""

import io
import sqlite3
from collections.abc import Callable
from pathlib import Path

from settlement.intake.stage import context_in
from settlement.model.blocks import Input
from settlement.model.clock import utc_text
from settlement.model.codec import encode
from settlement.model.inputs import Readings
from settlement.pipeline import STAGES
from streams.documents.page import report_html
from streams.embedded.settling import Outcome, outputs_of
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.ledger.database import StageStore, has_rows, writing
from streams.ledger.exports import write_statements
from streams.ledger.queries import latest_statements
from streams.ledger.writer import Writer
from streams.system.files import replace_file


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
    def keep(event: Input) -> None:
        database.execute("INSERT INTO inputs (event) VALUES (?)", (encode(event),))
        on_readings(len(event) if isinstance(event, Readings) else 0)

    stores = {stage: StageStore(database, stage) for stage in STAGES}
    writer = Writer(database)
    writer.name_members(delivery.config)
    for output in outputs_of(delivery, stores, outcome, keep):
        writer.write(output)
