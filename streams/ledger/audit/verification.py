"""Settle a ledger's inputs again, compare the outcome with what it holds, and check balances."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import starmap, zip_longest
from operator import eq
from pathlib import Path

from settlement.model.blocks import Input
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.inputs import Recall
from settlement.model.outputs import Rejected
from settlement.model.records import ScheduleRecord
from streams.errors import CheckFailedError
from streams.ledger.audit.balances import imbalances
from streams.ledger.audit.listings import first_difference, table_records
from streams.ledger.audit.replay import Replay, SinkReplay
from streams.ledger.audit.state_comparison import state_differences
from streams.ledger.communities import communities
from streams.ledger.database import (
    OWN_STAGE,
    DamagedError,
    Database,
    StageStore,
    follows_topics,
    scratch,
)
from streams.ledger.exports import FORMAT_1_COLUMNS, csv_text, in_units, statements_csv
from streams.ledger.inputs import DamagedInputError, stored_inputs
from streams.ledger.invoices import faults_of_documents
from streams.ledger.old_statements import recompute_old_statements, stored_old_statements
from streams.ledger.postings import faults_of_attachments, faults_of_format_2
from streams.ledger.progress import OnProgress
from streams.ledger.queries import issued_statements, latest_statements, parsed
from streams.ledger.writer import KEYED_TABLES, files_checksum
from streams.system.files import unreadable

Wanted = Callable[[str | None], bool]  # whether a community is to be verified
# Checks what only one kind of ledger has. None stands for a check that passed.
OwnFaults = Callable[[Replay], Iterable[str | None]]
_COUNTED = (
    "bills",
    "statements",
    "(SELECT DISTINCT community, number FROM restatements)",
    "invoices",
)


@dataclass(frozen=True)
class Verified:
    """How many records of each kind were found to be right."""

    bills: int
    statements: int
    restatements: int
    documents: int
    to_come: int = 0  # records that follow from the inputs, and have yet to reach a sink
    stopped: list[str] = field(default_factory=list)  # communities that cannot be settled


def verify_ledger(
    stored: Database, inputs: Iterable[Input | Rejected], own_faults: OwnFaults, wanted: Wanted
) -> tuple[Verified, list[str]]:
    """The counts, and the faults: the first difference of each kind, and each imbalance.

    `inputs` come in their order, with the rejections of messages that could not be read.
    """
    with scratch() as again:
        is_sink = follows_topics(stored)
        replay = SinkReplay(again, stored) if is_sink else Replay(again)
        replay.take_all(inputs)
        tables = ["bills"] * (is_sink or not _have_the_same_bills(stored, again))
        faults = [
            difference_in(table, stored, again, wanted)
            for table in (*tables, *KEYED_TABLES, "formations", "communities")
        ]
        faults += own_faults(replay)
        counts = [again.execute(f"SELECT count(*) FROM {part}").fetchone()[0] for part in _COUNTED]
        replay.finish()
        # A sink may have half of an hour's records. The replay has the same ones, and the rest.
        books = again if is_sink else stored
        settled = [c for c in communities(again) if c.id not in replay.stopped]
        faults += imbalances(books, settled)
        faults += (fault for c in settled for fault in faults_of_documents(stored, c.id))
        faults += (fault for c in settled for fault in faults_of_format_2(stored, c.id))
        faults += faults_of_attachments(stored)
    bills, statements, restatements, documents = counts
    verified = Verified(
        bills, statements, restatements, documents, replay.to_come, sorted(replay.stopped)
    )
    return verified, list(filter(None, faults))


def difference_in(table: str, stored: Database, again: Database, wanted: Wanted) -> str | None:
    """The first record of a table in which the two ledgers differ, in words."""
    found, right = (
        (r for r in table_records(table, d) if wanted(r["community"])) for d in (stored, again)
    )
    return first_difference(found, right)


def verify_folder(
    stored: Database, folder: Path, wanted: Wanted, on_progress: OnProgress
) -> tuple[Verified, list[str]]:
    """Verify a folder's ledger by the inputs that it keeps."""

    def own_faults(replay: Replay) -> Iterator[str | None]:
        if not communities(again := replay.database):
            raise CheckFailedError(f"{folder}: the stored inputs hold no configuration")
        yield from (difference_in(table, stored, again, wanted) for table in ("rejected", "names"))
        yield _difference_in_files(stored)
        yield _difference_in_old_statements(stored)
        upgraded = next(stored_inputs(stored)).version < CURRENT_FORMAT
        yield next(state_differences(stored, again, upgraded=upgraded), None)
        if not difference_in("statements", stored, again, wanted):
            yield _difference_in_csv(folder / "statements.csv", stored)

    return verify_ledger(stored, _kept_inputs(stored, on_progress), own_faults, wanted)


def _kept_inputs(stored: Database, on_progress: OnProgress) -> Iterator[Input]:
    for (text,) in stored.execute("SELECT record FROM schedules"):
        with suppress(DamagedError):  # the comparison of that table reports it
            schedule = parsed(ScheduleRecord, text)
            yield Recall(community=schedule.community, schedule=schedule)
    [(total,)] = stored.execute("SELECT count(*) FROM inputs")
    try:
        for done, event in enumerate(stored_inputs(stored), 1):
            yield event
            on_progress("Verifying", done, total)
    except DamagedInputError as error:
        raise CheckFailedError(f"the stored input number {error} is damaged") from None


def _difference_in_files(stored: Database) -> str | None:
    with suppress(DamagedError):
        if StageStore(stored, OWN_STAGE).get("files") == files_checksum(stored):
            return None
    return "the list of files: is not the one that was written"


def _difference_in_old_statements(stored: Database) -> str | None:
    with suppress(DamagedError):
        kept = stored_old_statements(stored)
        if kept is None or kept == recompute_old_statements(stored):
            return None
    return "what is due on the statements of format 1: differs from what the inputs give"


def _have_the_same_bills(stored: Database, again: Database) -> bool:
    """Compare rows, which is several times as fast as comparing the records that name a fault."""
    for table, key in (("members", "1"), ("methods", "1"), ("bills", "1, 2, 3")):
        rows = (d.execute(f"SELECT * FROM {table} ORDER BY {key}") for d in (stored, again))
        if not all(starmap(eq, zip_longest(*rows))):
            return False
    return True


def _difference_in_csv(path: Path, stored: Database) -> str | None:
    """Compare `statements.csv` with the ledger, since money gets collected from that file."""
    if not path.exists():
        return None
    with unreadable(path):
        lines = path.read_bytes().decode("utf-8-sig", errors="replace").splitlines()
    if lines[:1] == [",".join(FORMAT_1_COLUMNS)] and not next(stored_inputs(stored)).rules.itemises:
        right = csv_text(FORMAT_1_COLUMNS, map(in_units, issued_statements(stored)))
    else:
        right = statements_csv(latest_statements(stored))
    for number, (line, expected) in enumerate(zip_longest(lines, right.splitlines()), 1):
        if line != expected:
            return f"{path}:{number}: differs from the ledger; `wattpool run` writes it anew"
    return None
