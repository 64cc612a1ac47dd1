"""Settle a ledger's stored inputs again, and compare the outcome with what it holds."""

import io
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap, zip_longest
from operator import eq
from pathlib import Path

import cramjam

from settlement.intake.stage import context_in
from settlement.model.blocks import Input
from settlement.model.codec import decode_as
from settlement.pipeline import STAGES, process
from streams.errors import CheckFailedError, InputError
from streams.ledger.balances import imbalances
from streams.ledger.database import StageStore, has_rows, reading, scratch
from streams.ledger.exports import write_statements
from streams.ledger.queries import Record, billing_records, latest_statements, statement_records
from streams.ledger.writer import Writer
from streams.system.files import unreadable

Progress = Callable[[int, int], None]  # inputs done, and all of them


@dataclass(frozen=True)
class Verified:
    bills: int
    statements: int


def verify_ledger(folder: Path, progress: Progress = lambda done, total: None) -> Verified:
    """Raises `CheckFailedError`, with the first record that differs and what does not balance."""
    with reading(folder) as stored, scratch() as again:
        if has_rows(stored, "positions"):
            raise InputError(f"{folder}: a sink keeps no inputs, so its bills cannot be recomputed")
        _settle_again(stored, again, progress)
        context = context_in(StageStore(again, "intake"))
        if context is None:
            raise CheckFailedError(f"{folder}: the stored inputs hold no configuration")
        faults = [
            _difference_in_bills(stored, again)
            or _first_difference(statement_records(stored), statement_records(again))
            or _difference_in_csv(folder / "statements.csv", stored),
            *imbalances(stored, context.clock),
        ]
        if any(faults):
            raise CheckFailedError("\n".join(filter(None, faults)))
        counts = (f"SELECT count(*) FROM {table}" for table in ("bills", "statements"))
        return Verified(*(stored.execute(query).fetchone()[0] for query in counts))


def _settle_again(
    stored: sqlite3.Connection, again: sqlite3.Connection, progress: Progress
) -> None:
    stores, writer = {stage: StageStore(again, stage) for stage in STAGES}, Writer(again)
    (total,) = stored.execute("SELECT count(*) FROM inputs").fetchone()
    for done, event in enumerate(_inputs(stored), 1):
        for output in process(event, stores):
            writer.write(output)
        progress(done, total)


def _inputs(stored: sqlite3.Connection) -> Iterator[Input]:
    query = "SELECT number, CAST(event AS BLOB) FROM inputs ORDER BY number"
    for number, event in stored.execute(query):
        try:
            yield decode_as(Input, event)
        except (cramjam.DecompressionError, LookupError, TypeError, ValueError):
            raise CheckFailedError(f"the stored input number {number} is damaged") from None


def _difference_in_bills(stored: sqlite3.Connection, again: sqlite3.Connection) -> str | None:
    """Comparing rows is several times as fast as comparing records, which only a fault needs."""
    for table, key in (("members", "1"), ("methods", "1"), ("bills", "1, 2, 3")):
        rows = (
            ledger.execute(f"SELECT * FROM {table} ORDER BY {key}") for ledger in (stored, again)
        )
        if not all(starmap(eq, zip_longest(*rows))):
            return _first_difference(billing_records(stored), billing_records(again))
    return None


def _first_difference(stored: Iterable[Record], again: Iterable[Record]) -> str | None:
    """Both are in the same order."""
    found, right = iter(stored), iter(again)
    for record, expected in zip_longest(found, right):
        if record == expected:
            continue
        if record and expected and record["id"] == expected["id"]:
            fields = (
                f"{name} is {record[name]}, but the inputs give {value}"
                for name, value in expected.items()
                if record[name] != value
            )
            return f"{record['id']}: {'; '.join(fields)}"
        if record and all(later["id"] != record["id"] for later in right):
            return f"{record['id']}: is in the ledger, but does not follow from the inputs"
        return f"{expected['id']}: follows from the inputs, but is not in the ledger"
    return None


def _difference_in_csv(path: Path, stored: sqlite3.Connection) -> str | None:
    """It is the file from which money gets collected."""
    if not path.exists():
        return None
    right = io.StringIO()
    write_statements(latest_statements(stored), right)
    with unreadable(path):
        lines = path.read_bytes().decode("utf-8-sig", errors="replace").splitlines()
    for number, (line, expected) in enumerate(zip_longest(lines, right.getvalue().splitlines()), 1):
        if line != expected:
            return f"{path}:{number}: differs from the ledger; `wattpool run` writes it anew"
    return None
