"""Settle a prefix's inputs again, and compare the outcome with a sink's ledger.

The workers and the sink may be running. A community's records come in one order, so whatever the
ledger has of them must be their beginning. The first one that it lacks must not be among those that
the sink has read.
"""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import orjson
from aiokafka import TopicPartition

from settlement.model.blocks import Input, Output
from settlement.model.codec import NewerFormatError
from settlement.model.outputs import Bills, Rejected
from settlement.model.records import OUTPUT_TOPICS
from settlement.pipeline import STAGES, process
from streams.errors import CheckFailedError
from streams.kafka.client.admin import partition_counts
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import Log, open_log
from streams.kafka.tools.history import InputHistory, Taken
from streams.ledger import followed
from streams.ledger.audit.listings import first_difference, listed
from streams.ledger.audit.verification import Verified
from streams.ledger.database import Database, StageStore, scratch
from streams.ledger.invoices import faults_of_pdfs
from streams.ledger.queries import Record
from streams.ledger.writer import KEYED_TABLES, Writer
from streams.wire.events import NO_EVENTS
from streams.wire.gathering import Gatherer

_TABLES = {"billing": "bills", "coalitions": "formations"} | {name: name for name in KEYED_TABLES}
_BLOCK_MESSAGES = 10_000

Wanted = Callable[[str | None], bool]


@dataclass(frozen=True)
class VerifiedStream:
    checked: Verified
    to_come: int  # records that follow from the inputs, and are still on their way
    stopped: list[str]  # communities that cannot be settled to the end


def verify_stream(
    connection: Connection, stored: Database, prefix: str, wanted: Wanted
) -> VerifiedStream:
    """`stored` is one view of the ledger, and so older than the inputs that are read."""
    positions = followed.positions(stored)
    with open_log(connection) as log, scratch() as again:
        history = InputHistory(log, prefix, existing := partition_counts(connection, prefix))
        settler = _Settler(again, _counts(stored), wanted)
        settler.take(history.schedules())
        for inputs in history.by_partition():
            settler.take(inputs)
        settler.take(history.not_yet_forwarded())

        def of(table: str, database: Database) -> Iterator[Record]:
            return (row for row in listed(table, database) if wanted(row["community"]))

        tables = (*_TABLES.values(), "communities")
        faults = [first_difference(of(table, stored), of(table, again)) for table in tables]
        faults.append(_stray_rejection(of("rejected", stored), of("rejected", again)))
        has = {row[0] for row in stored.execute("SELECT id FROM rejected")}
        lacking = {("rejected", id) for id in settler.rejections - has}
        lacking = {record for record in lacking | settler.first_lacking if record[0] in existing}
        faults += _passed_over(log, prefix, positions, lacking)
        faults += faults_of_pdfs(stored)
        if any(faults):
            raise CheckFailedError("\n".join(filter(None, faults)))
        restated = "(SELECT DISTINCT community, number FROM restatements)"
        tables = ("bills", "statements", restated, "invoices")
        counts = (again.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in tables)
        return VerifiedStream(Verified(*counts), settler.to_come, sorted(settler.stopped))


def _counts(stored: Database) -> Counter[tuple[str, str]]:
    counts = Counter[tuple[str, str]]()
    for topic, table in (_TABLES | {"billing": "billing"}).items():
        query = f"SELECT community, count(*) FROM {table} GROUP BY community"
        counts.update({(topic, community): n for community, n in stored.execute(query)})
    return counts


class _Settler:
    """It writes as many of each community's records as the sink's ledger has."""

    def __init__(self, again: Database, room: Counter[tuple[str, str]], wanted: Wanted) -> None:
        self.to_come, self.stopped, self.rejections = 0, set[str](), set[str]()
        self._database, self._writer, self._room, self._wanted = again, Writer(again), room, wanted
        self._lacking: dict[tuple[str, str], str] = {}

    @property
    def first_lacking(self) -> set[tuple[str, str]]:
        return {(topic, id) for (topic, _), id in self._lacking.items()}

    def take(self, inputs: Iterator[Taken]) -> None:
        gatherer = Gatherer(self._process)
        for number, (_, arrival) in enumerate(inputs, 1):
            for result in arrival.results if self._wanted(arrival.community or None) else ():
                if isinstance(result, Rejected):
                    self._write(result)
                elif not isinstance(result, NO_EVENTS):
                    gatherer.take(result, arrival.origin, arrival.version)
            if number % _BLOCK_MESSAGES == 0:
                gatherer.finish()
        gatherer.finish()

    def _process(self, event: Input) -> None:
        if (community := event.community) in self.stopped:
            return
        stores = {stage: StageStore(self._database, f"{stage}/{community}") for stage in STAGES}
        outputs = process(event, stores)
        while True:
            try:
                output = next(outputs)
            except StopIteration:
                return
            except (sqlite3.Error, NewerFormatError):
                raise
            except Exception:
                self.stopped.add(community)  # as a worker would have set it aside
                return
            self._write(output)

    def _write(self, output: Output) -> None:
        key = output.topic, output.community
        if isinstance(output, Rejected):
            self.rejections.update(record.id for record in output.rejections)
            self._writer.write(output)
        elif output.topic in _TABLES:
            is_bulk = isinstance(output, Bills)
            count = len(output.start_s) if isinstance(output, Bills) else len([*output.records()])
            fits = min(count, self._room[key])
            self._room[key] -= fits
            self.to_come += count - fits
            if fits == count and is_bulk:
                self._writer.write(output)
            elif fits or key not in self._lacking:
                records, kind = output.records(), OUTPUT_TOPICS[output.topic]
                self._writer.write_records([kind.model_validate(r) for r in islice(records, fits)])
                if lacking := next(records, None):
                    self._lacking[key] = lacking["id"]


def _stray_rejection(stored: Iterator[Record], again: Iterator[Record]) -> str | None:
    """Their order depends on where blocks were cut. The sink adds those of the output topics."""
    right = {orjson.dumps(record, default=str) for record in again}
    for record in stored:
        topic = record["source"].rpartition("/")[0].rpartition(".")[2]
        if orjson.dumps(record, default=str) not in right and topic not in OUTPUT_TOPICS:
            return f"{record['id']}: is in the ledger, but does not follow from the inputs"
    return None


def _passed_over(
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
