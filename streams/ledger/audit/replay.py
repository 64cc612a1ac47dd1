"""Settle stored inputs again, into an empty ledger."""

import sqlite3
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from settlement.model.blocks import Input, Output
from settlement.model.codec import NewerFormatError
from settlement.model.handoffs import Flushed
from settlement.model.inputs import Configure
from settlement.model.outputs import Bills, Rejected
from settlement.model.records import OUTPUT_TOPICS
from settlement.pipeline import STAGES, process, through
from streams.ledger.database import Database, StageStore
from streams.ledger.writer import KEYED_TABLES, Writer

# By topic, the table that has a row for each of its records.
TABLES = {"billing": "billing", "coalitions": "formations"} | {name: name for name in KEYED_TABLES}


class Replay:
    """The inputs of one community, settled as `run` settled them."""

    def __init__(self, database: Database) -> None:
        self.database, self._writer = database, Writer(database)
        self.to_come = 0  # records that follow from the inputs, and have yet to reach the ledger
        self.stopped: set[str] = set()  # communities that cannot be settled to the end

    def take_all(self, events: Iterable[Input | Rejected]) -> None:
        for event in events:
            self._write(event) if isinstance(event, Rejected) else self._take(event)

    def finish(self) -> None:
        """Write whatever was held back for the comparison, so that the books can balance."""

    def _take(self, event: Input) -> None:
        if isinstance(event, Configure):
            self._writer.name_members(event.config)
        for output in process(event, {s: StageStore(self.database, s) for s in STAGES}):
            self._write(output)

    def _write(self, output: Output) -> None:
        self._writer.write(output)


class SinkReplay(Replay):
    """The inputs of many communities, of whose records a sink has the beginning.

    Until `finish`, it writes only as many of each community's records as the sink's ledger has.
    """

    def __init__(self, database: Database, stored: Database) -> None:
        super().__init__(database)
        self.rejections: set[str] = set()
        self.first_missing: dict[tuple[str, str], str] = {}  # a record's id, by topic and community
        self._room, self._held_back = Counter[tuple[str, str]](), list[Output]()
        self._versions: dict[str, int] = {}
        for topic, table in TABLES.items():
            query = f"SELECT community, count(*) FROM {table} GROUP BY community"
            self._room.update({(topic, community): n for community, n in stored.execute(query)})

    def finish(self) -> None:
        writer = Writer(self.database, repeats=True)
        for output in self._held_back:
            writer.write(output)
        # Live bills reach the statements only at a flush.
        for community in self._versions.keys() - self.stopped:
            flush = Flushed(community=community, version=self._versions[community])
            for output in through(["settlement"], flush, self._stores(community)):
                writer.write(output)

    def _stores(self, community: str) -> dict[str, StageStore]:
        return {stage: StageStore(self.database, f"{stage}/{community}") for stage in STAGES}

    def _take(self, event: Input) -> None:
        self._versions[event.community] = event.version
        outputs = process(event, self._stores(event.community))
        while event.community not in self.stopped:
            try:
                output = next(outputs)
            except StopIteration:
                return
            except (sqlite3.Error, NewerFormatError):
                raise
            except Exception:
                self.stopped.add(event.community)  # as a worker would have set it aside
            else:
                self._write(output)

    def _write(self, output: Output) -> None:
        if isinstance(output, Rejected):
            self.rejections.update(record.id for record in output.rejections)
            self._writer.write(output)
        elif output.topic in TABLES:
            key = output.topic, output.community
            count = len(output) if isinstance(output, Bills) else len([*output.records()])
            fits = min(count, self._room[key])
            self._room[key] -= fits
            self.to_come += count - fits
            self._held_back += [output] * (fits < count)
            if fits == count and isinstance(output, Bills):
                self._writer.write(output)
            elif fits or key not in self.first_missing:
                records, kind = output.records(), OUTPUT_TOPICS[output.topic]
                self._writer.write_records([kind.model_validate(r) for r in islice(records, fits)])
                if missing := next(records, None):
                    self.first_missing[key] = missing["id"]
