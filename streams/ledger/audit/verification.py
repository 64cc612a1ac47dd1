"""Settle a ledger's stored inputs again, and compare the outcome with what it holds."""

import io
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import starmap, zip_longest
from operator import eq
from pathlib import Path

from settlement.intake.stage import context_in
from settlement.model.inputs import Configure, Recall
from settlement.model.records import ScheduleRecord
from settlement.pipeline import STAGES, process
from streams.errors import CheckFailedError
from streams.ledger.audit.balances import imbalances
from streams.ledger.audit.listings import LISTINGS, difference_in, first_difference
from streams.ledger.audit.state_comparison import state_differences
from streams.ledger.database import OWN_STAGE, DamagedError, StageStore, reading, scratch
from streams.ledger.exports import FORMAT_1_COLUMNS, in_units, write_csv, write_statements
from streams.ledger.inputs import DamagedInputError, stored_inputs
from streams.ledger.invoices import faults_of_documents
from streams.ledger.old_statements import kept_statements, settled_again
from streams.ledger.queries import (
    billing_records,
    issued_statements,
    latest_statements,
    parsed,
)
from streams.ledger.writer import Writer
from streams.system.files import unreadable

Progress = Callable[[int, int], None]  # inputs done, and all of them


@dataclass(frozen=True)
class Verified:
    bills: int
    statements: int
    restatements: int
    documents: int


def verify_ledger(folder: Path, progress: Progress = lambda done, total: None) -> Verified:
    """Raises `CheckFailedError`, with the first difference of each kind and each imbalance."""
    with reading(folder) as stored, scratch() as again:
        try:
            _settle_again(stored, again, progress)
        except DamagedInputError as error:
            raise CheckFailedError(f"the stored input number {error} is damaged") from None
        context = context_in(StageStore(again, "intake"))
        if context is None:
            raise CheckFailedError(f"{folder}: the stored inputs hold no configuration")
        faults = [
            _difference_in_bills(stored, again),
            *(difference_in(table, stored, again) for table in LISTINGS),
            _difference_in_files(stored, again),
            _difference_in_old_statements(stored),
            next(state_differences(stored, again), None),
        ]
        faults.append(
            None if any(faults) else _difference_in_csv(folder / "statements.csv", stored)
        )
        faults += imbalances(stored, context.clock)
        faults += faults_of_documents(stored)
        if any(faults):
            raise CheckFailedError("\n".join(filter(None, faults)))
        counts = ["(*) FROM bills", "(*) FROM statements", "(DISTINCT number) FROM restatements"]
        counts.append("(*) FROM invoices")
        return Verified(*(stored.execute(f"SELECT count{c}").fetchone()[0] for c in counts))


def _settle_again(
    stored: sqlite3.Connection, again: sqlite3.Connection, progress: Progress
) -> None:
    stores, writer = {stage: StageStore(again, stage) for stage in STAGES}, Writer(again)
    (total,) = stored.execute("SELECT count(*) FROM inputs").fetchone()
    for (text,) in stored.execute("SELECT record FROM schedules"):
        with suppress(DamagedError):  # the comparison of that table reports it
            schedule = parsed(ScheduleRecord, text)
            list(process(Recall(community=schedule.community, schedule=schedule), stores))
    for done, event in enumerate(stored_inputs(stored), 1):
        if isinstance(event, Configure):
            writer.name_members(event.config)
        for output in process(event, stores):
            writer.write(output)
        progress(done, total)


def _difference_in_files(stored: sqlite3.Connection, again: sqlite3.Connection) -> str | None:
    files = stored.execute("SELECT digest, name FROM files ORDER BY number").fetchall()
    Writer(again).note_files(files)
    with suppress(DamagedError):
        if StageStore(stored, OWN_STAGE).get("files") == StageStore(again, OWN_STAGE).get("files"):
            return None
    return "the list of files: is not the one that was written"


def _difference_in_old_statements(stored: sqlite3.Connection) -> str | None:
    with suppress(DamagedError):
        if (kept := kept_statements(stored)) is None or kept == settled_again(stored):
            return None
    return "what is due on the statements of format 1: differs from what the inputs give"


def _difference_in_bills(stored: sqlite3.Connection, again: sqlite3.Connection) -> str | None:
    """Comparing rows is several times as fast as comparing records, which only a fault needs."""
    for table, key in (("members", "1"), ("methods", "1"), ("bills", "1, 2, 3")):
        rows = (
            ledger.execute(f"SELECT * FROM {table} ORDER BY {key}") for ledger in (stored, again)
        )
        if not all(starmap(eq, zip_longest(*rows))):
            return first_difference(billing_records(stored), billing_records(again))
    return None


def _difference_in_csv(path: Path, stored: sqlite3.Connection) -> str | None:
    """It is the file from which money gets collected."""
    if not path.exists():
        return None
    with unreadable(path):
        lines = path.read_bytes().decode("utf-8-sig", errors="replace").splitlines()
    right = io.StringIO()
    if lines[:1] == [",".join(FORMAT_1_COLUMNS)] and _began_in_format_1(stored):
        write_csv(FORMAT_1_COLUMNS, map(in_units, issued_statements(stored)), right)
    else:
        write_statements(latest_statements(stored), right)
    for number, (line, expected) in enumerate(zip_longest(lines, right.getvalue().splitlines()), 1):
        if line != expected:
            return f"{path}:{number}: differs from the ledger; `wattpool run` writes it anew"
    return None


def _began_in_format_1(stored: sqlite3.Connection) -> bool:
    return next(stored_inputs(stored)).version == 1
