"""Fill a new folder's ledger with one community's inputs, and with what only its sink has."""

from collections.abc import Iterable

from settlement.model.blocks import Input
from settlement.model.codec import encode
from settlement.model.inputs import Recall, Receipt
from streams.ledger.audit.replay import Replay
from streams.ledger.database import Database
from streams.ledger.inputs import append_input
from streams.ledger.writer import Writer

# No topic has these. The last four are format 2's.
_ONLY_IN_THE_SINK = ("attachments", "bank_lines", "drawn", "payment_runs", "payments", "links")
_COUNTED = {
    "bills": "billing",
    "statements": "statements",
    "documents": "invoices",
    "postings": "postings",
    "files": "attachments",
}


def store_inputs(database: Database, events: Iterable[Input]) -> None:
    """Store the inputs, and all that comes of them."""
    replay = Replay(database)
    for event in events:
        if isinstance(event, Receipt):  # those of format 2 and of a rebuild name no files
            names = [*event.names, *event.files[len(event.names) :]][: len(event.files)]
            Writer(database).note_files(event.model_copy(update={"names": names}))
        if not (isinstance(event, Recall) and event.schedule):  # a schedule has its own table
            append_input(database, encode(event))
        replay.take_all([event])


def copy_documents(sink: Database, database: Database, community: str) -> None:
    for table in _ONLY_IN_THE_SINK:
        for row in sink.execute(f"SELECT * FROM {table} WHERE community = ?", (community,)):
            database.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def record_counts(database: Database, community: str) -> dict[str, int]:
    query = "SELECT count(*) FROM {} WHERE community = ?"
    return {
        kind: count
        for kind, table in _COUNTED.items()
        for (count,) in database.execute(query.format(table), (community,))
    }
