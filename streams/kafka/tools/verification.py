"""A prefix's topics as the source of the inputs by which a sink's ledger is verified.

The workers and the sink may be running. A community's records come in one order, so whatever the
ledger has of them must be their beginning. The first one that it lacks must not be among those that
the sink has read.
"""

from collections.abc import Iterator
from contextlib import suppress

import orjson
from aiokafka import TopicPartition

from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.client.admin import partition_counts
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import Log, open_log
from streams.kafka.client.topics import Topics
from streams.kafka.tools.control import removed_communities
from streams.kafka.tools.history import InputHistory
from streams.ledger import followed
from streams.ledger.audit.listings import table_records
from streams.ledger.audit.replay import Replay, SinkReplay
from streams.ledger.audit.verification import Verified, Wanted, verify_ledger
from streams.ledger.database import Database
from streams.ledger.queries import Record


def verify_sink(
    stored: Database, connection: Connection, prefix: str, asked: Wanted
) -> tuple[Verified, list[str]]:
    """Verify a sink's ledger. The input topics are read later than it, so no input is missing."""

    def wanted(community: str | None) -> bool:
        return community not in removed and asked(community)

    def own_faults(replay: Replay) -> Iterator[str | None]:
        assert isinstance(replay, SinkReplay)
        found = (row for row in table_records("rejected", stored) if wanted(row["community"]))
        yield _stray_rejection(found, table_records("rejected", replay.database))
        has = {row[0] for row in stored.execute("SELECT id FROM rejected")}
        missing = {("rejected", id) for id in replay.rejections - has}
        missing |= {(topic, id) for (topic, _), id in replay.first_missing.items()}
        missing = {record for record in missing if record[0] in partitions}
        yield from _skipped_records(log, prefix, followed.positions(stored), missing)

    with open_log(connection) as log:
        partitions = partition_counts(connection, prefix)
        # A sink that lags may still have the communities that have been removed.
        removed = removed_communities(log, Topics(prefix, partitions.get("control", 0)))
        events = InputHistory(log, prefix, partitions).events()
        inputs = (event for event in events if wanted(event.community or None))
        return verify_ledger(stored, inputs, own_faults, wanted)


def _stray_rejection(stored: Iterator[Record], again: Iterator[Record]) -> str | None:
    """Name a stored rejection that a replay lacks, ignoring order and the sink's own rejections."""
    right = {orjson.dumps(record, default=str) for record in again}
    for record in stored:
        topic = record["source"].rpartition("/")[0].rpartition(".")[2]
        if orjson.dumps(record, default=str) not in right and topic not in OUTPUT_TOPICS:
            return f"{record['id']}: is in the ledger, but does not follow from the inputs"
    return None


def _skipped_records(
    log: Log, prefix: str, positions: dict[followed.Place, int], lacking: set[tuple[str, str]]
) -> Iterator[str]:
    for topic in sorted({topic for topic, _ in lacking}):
        for place, end in positions.items():
            if place[0] != f"{prefix}.{topic}":
                continue
            at = TopicPartition(*place)
            for message in log.between(at, log.start_of(at), min(end, log.ends_of([at])[at])):
                with suppress(orjson.JSONDecodeError, LookupError, TypeError):
                    if (topic, id := orjson.loads(message.value or b"")["id"]) in lacking:
                        yield f"{id}: follows from the inputs, but is not in the ledger"
                        return
