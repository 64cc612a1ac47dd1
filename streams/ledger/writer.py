"""Append the stages' output to the ledger, either as blocks or as the output topics' records."""

import hashlib
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from settlement.model.blocks import Output
from settlement.model.codec import encode
from settlement.model.config import Community
from settlement.model.inputs import Receipt
from settlement.model.outputs import (
    BILL_FIGURES,
    Bills,
    ListedSetpoints,
    PlantSetpoints,
    Setpoints,
    Structures,
)
from settlement.model.records import (
    BillingRecord,
    CoalitionsRecord,
    InvoiceRecord,
    PostingRecord,
    Record,
    RejectedRecord,
    RestatementRecord,
    ScheduleRecord,
    SetpointRecord,
    StatementRecord,
    UnbilledRecord,
)
from settlement.numerics.arrays import Ints
from streams.ledger.database import OWN_STAGE, DamagedError, Database, StageStore
from streams.ledger.packed_rows import PackedInserts
from streams.ledger.queries import STANDING

BILL_COLUMNS = (
    *("start_s", "member_number", "revision", "coalition", "method_number", "estimated"),
    *BILL_FIGURES,
)
_INTO_BILLS = f"INTO bills ({','.join(BILL_COLUMNS)})"
_ROWS_PER_INSERT = 40  # within the 999 variables that older SQLite allows
_MANY_ROWS = 10_000  # worth a statement of their own
_NUMBERED = {"members": ("community", "member"), "methods": ("rule", "method")}
_SKIP_KNOWN = "ON CONFLICT DO NOTHING"
# The tables that hold a record's JSON, and the fields that go before it as the key.
KEYED_TABLES: dict[str, tuple[type[Record], tuple[str, ...]]] = {
    "statements": (StatementRecord, ("community", "period", "member", "revision")),
    "restatements": (RestatementRecord, ("community", "number", "period", "member")),
    "unbilled": (UnbilledRecord, ("community", "revision")),
    "invoices": (InvoiceRecord, ("community", "number", "member")),
    "postings": (PostingRecord, ("community", "number", "kind", "member")),
    "schedules": (ScheduleRecord, ("community", "number")),
}


class Writer:
    """Appends output to a ledger. With `repeats`, duplicates are skipped instead of raising."""

    def __init__(self, database: Database, *, repeats: bool = False) -> None:
        self._database = database
        self._on_conflict = _SKIP_KNOWN if repeats else ""
        self._numbers: dict[tuple[str, str], dict[str, int]] = {}
        self._many_bills: PackedInserts | None = None
        if isinstance(database, sqlite3.Connection):
            # A failure ends the transaction, so SQLite need not journal each statement to undo it.
            insert = f"INSERT OR FAIL {_INTO_BILLS}"
            self._many_bills = PackedInserts(database, insert, self._on_conflict)

    def name_members(self, config: Community) -> None:
        self._set_clock(config.id, config.timezone, config.currency)
        self._database.executemany(
            "INSERT INTO names VALUES (?, ?, ?) "
            "ON CONFLICT (community, member) DO UPDATE SET name = excluded.name",
            [(config.id, member.id, member.name) for member in config.members if member.name],
        )

    def note_files(self, receipt: Receipt) -> None:
        """Add a receipt's files to the ledger, and remove withdrawn ones. A first name stays."""
        database, store = self._database, StageStore(self._database, OWN_STAGE)
        if store.get("files") != files_checksum(database):
            raise DamagedError
        insert = f"INSERT INTO files (digest, name) VALUES (?, ?) {_SKIP_KNOWN}"
        database.executemany(insert, zip(receipt.files, receipt.names, strict=True))
        database.executemany("DELETE FROM files WHERE digest = ?", zip(receipt.withdrawn))
        checksum = files_checksum(database)
        store.put("files", checksum) if checksum else store.delete("files")

    def write(self, output: Output) -> None:
        if isinstance(output, Bills):
            self._add_bills(output.community, self._block_columns(output))
        elif isinstance(output, Structures):
            self._add_formations([*_formation_rows(output)])
        elif isinstance(output, Setpoints | PlantSetpoints):
            self._add_setpoints(output, output.start_s.tolist())
        else:
            self.write_records(output.listed_records())

    def write_records(self, records: Sequence[Record]) -> None:
        bills = defaultdict(list)
        for bill in (record for record in records if isinstance(record, BillingRecord)):
            bills[bill.community].append(self._record_row(bill))
        for community, rows in bills.items():
            self._add_bills(community, [*np.array(rows, np.int64).T])
        setpoints = defaultdict(list)
        for setpoint in (record for record in records if isinstance(record, SetpointRecord)):
            setpoints[setpoint.community].append(setpoint)
        for community, group in setpoints.items():
            starts_s = [int(setpoint.start.timestamp()) for setpoint in group]
            self._add_setpoints(ListedSetpoints(community=community, setpoints=group), starts_s)
        formed = [record for record in records if isinstance(record, CoalitionsRecord)]
        self._add_formations([*map(_formation_row, formed)])
        for community, record in {record.community: record for record in formed}.items():
            self._set_clock(community, record.timezone, record.currency)
        for table, (kind, key) in KEYED_TABLES.items():
            self._add_keyed(table, key, [r for r in records if isinstance(r, kind)])
        erased = (r for r in records if isinstance(r, PostingRecord) and r.kind == "erased")
        delete = "DELETE FROM names WHERE community = ? AND member = ?"
        self._database.executemany(delete, [(r.community, r.member) for r in erased])
        self._add_rejections([r for r in records if isinstance(r, RejectedRecord)])

    def _block_columns(self, bills: Bills) -> list[Ints]:
        """Convert a block of bills to the `BILL_COLUMNS`."""
        members = [self._number("members", bills.community, name) for name in bills.members]
        methods = [self._number("methods", bills.rule, name) for name in bills.methods]
        member, method = np.array(members)[bills.member], np.array(methods)[bills.method]
        keys = (bills.start_s, member, bills.revision, bills.coalition, method)
        return [*keys, bills.estimated.astype(np.int64), *bills.figures]

    def _record_row(self, bill: BillingRecord) -> tuple[int, ...]:
        return (
            int(bill.window_start.timestamp()),
            self._number("members", bill.community, bill.member),
            bill.revision,
            bill.coalition,
            self._number("methods", bill.rule, bill.method),
            bill.quality == "estimated",
            *(getattr(bill, name) for name in BILL_FIGURES),
        )

    def _number(self, table: str, group: str, name: str) -> int:
        if name not in self._numbers.get((table, group), ()):
            first, second = _NUMBERED[table]
            query = f"SELECT {second}, number FROM {table} WHERE {first} = ?"
            if (table, group) not in self._numbers:
                self._numbers[table, group] = dict(self._database.execute(query, (group,)))
            if name not in (known := self._numbers[table, group]):
                insert = f"INSERT INTO {table} ({first}, {second}) VALUES (?, ?)"
                self._database.execute(insert, (group, name))
                known.update(self._database.execute(f"{query} AND {second} = ?", (group, name)))
        return self._numbers[table, group][name]

    def _add_bills(self, community: str, columns: list[Ints]) -> None:
        start_s = columns[0]
        if len(start_s) >= _MANY_ROWS and self._many_bills:
            self._many_bills.insert(columns)
        else:
            rows = np.column_stack(columns)
            one, whole = (
                f"({','.join('?' * rows.shape[1])})",
                len(rows) - len(rows) % _ROWS_PER_INSERT,
            )
            for part, count in ((rows[:whole], _ROWS_PER_INSERT), (rows[whole:], 1)):
                insert = (
                    f"INSERT {_INTO_BILLS} VALUES {','.join([one] * count)} {self._on_conflict}"
                )
                values = part.reshape(-1, count * rows.shape[1])
                self._database.executemany(insert, map(np.ndarray.tolist, values))
        self._database.execute(
            "INSERT INTO communities AS c (community, first_s, last_s) VALUES (?, ?, ?) "
            "ON CONFLICT (community) DO UPDATE SET changes = c.changes + 1, "
            "first_s = CASE WHEN c.first_s < excluded.first_s THEN c.first_s "
            "ELSE excluded.first_s END, "
            "last_s = CASE WHEN c.last_s > excluded.last_s THEN c.last_s ELSE excluded.last_s END",
            (community, int(start_s.min()), int(start_s.max())),
        )
        if not columns[BILL_COLUMNS.index("coalition")].all():
            self._narrow_span(community)

    def _narrow_span(self, community: str) -> None:
        """Recompute a community's first and last billed hour, which reversals may have changed."""
        # The unary plus makes SQLite scan from one end, instead of sorting all the members' bills.
        outermost = (
            "SELECT start_s FROM bills WHERE start_s BETWEEN c.first_s AND c.last_s AND "
            "+member_number IN (SELECT number FROM members WHERE community = ?) "
            f"AND {STANDING} ORDER BY start_s"
        )
        self._database.execute(
            f"UPDATE communities AS c SET first_s = ({outermost} LIMIT 1), "
            f"last_s = ({outermost} DESC LIMIT 1) WHERE community = ?",
            [community] * 3,
        )

    def _add_setpoints(self, block: Output, starts_s: list[int]) -> None:
        insert = "INSERT INTO setpoints (community, first_s, last_s, block) VALUES (?, ?, ?, ?)"
        self._database.execute(
            insert, (block.community, min(starts_s), max(starts_s), encode(block))
        )

    def _add_formations(self, rows: list[tuple[Any, ...]]) -> None:
        insert = f"INSERT INTO formations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) {self._on_conflict}"
        self._database.executemany(insert, [row[:-1] for row in rows])
        insert = f"INSERT INTO stability VALUES (?, ?, ?, ?) {self._on_conflict}"
        stability = [(*row[:3], int(row[-1])) for row in rows if row[-1] is not None]
        self._database.executemany(insert, stability)

    def _set_clock(self, community: str, timezone: str, currency: str) -> None:
        self._database.execute(
            "INSERT INTO communities (community, timezone, currency) VALUES (?, ?, ?) "
            "ON CONFLICT (community) "
            "DO UPDATE SET timezone = excluded.timezone, currency = excluded.currency",
            (community, timezone, currency),
        )

    def _add_keyed(self, table: str, key: tuple[str, ...], records: list[Record]) -> None:
        rows = [(*(getattr(r, name) for name in key), r.model_dump_json()) for r in records]
        insert = f"INSERT INTO {table} VALUES ({'?, ' * len(key)}?) {self._on_conflict}"
        self._database.executemany(insert, rows)
        self._count_change({row[0] for row in rows})

    def _add_rejections(self, rejections: list[RejectedRecord]) -> None:
        self._database.executemany(
            f"INSERT INTO rejected (id, community, code, record) VALUES (?, ?, ?, ?) {_SKIP_KNOWN}",
            [(r.id, _storable(r.community), r.code, r.model_dump_json()) for r in rejections],
        )
        self._count_change({_storable(rejection.community) for rejection in rejections})

    def _count_change(self, communities: Iterable[str | None]) -> None:
        update = "UPDATE communities SET changes = changes + 1 WHERE community = ?"
        self._database.executemany(update, [(community,) for community in communities])


def files_checksum(database: Database) -> bytes | None:
    """Return a hash chain over the list of files, by which `verify` notices a change to it."""
    checksum = b""
    for digest, name in database.execute("SELECT digest, name FROM files ORDER BY number"):
        checksum = hashlib.sha256(checksum + ascii((digest, name)).encode()).digest()
    return checksum or None


def _storable(community: str | None) -> str | None:
    """Return a rejection's community, or None if it is unprintable or too long for an SQL key."""
    return community if community and community.isprintable() and len(community) < 500 else None


def _formation_rows(structures: Structures) -> Iterable[tuple[object, ...]]:
    return zip(
        repeat(structures.community),
        structures.start_s.tolist(),
        structures.revision.tolist(),
        structures.methods,
        structures.expected_saving_micros.tolist(),
        structures.upper_bound_micros.tolist(),
        structures.optimal.tolist(),
        *structures.anarchy.T.tolist(),  # SQLite stores NaN as NULL
        structures.stable or repeat(None),
        strict=False,
    )


def _formation_row(record: CoalitionsRecord) -> tuple[object, ...]:
    return (
        record.community,
        int(record.window_start.timestamp()),
        record.revision,
        record.method,
        record.expected_saving_micros,
        record.upper_bound_micros,
        int(record.optimal),
        record.price_of_anarchy_by_saving,
        record.price_of_anarchy_by_cost,
        record.stable,
    )
