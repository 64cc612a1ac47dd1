"""List a ledger's tables in an order independent of the database, so two can be compared."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, zip_longest
from operator import itemgetter

from settlement.model.clock import utc_text
from settlement.model.outputs import record_id, rejection
from settlement.model.records import RejectedRecord
from streams.errors import CheckFailedError
from streams.ledger.database import DamagedError, Database
from streams.ledger.queries import Record, billing_records, parsed
from streams.ledger.writer import KEYED_TABLES

_FORMATION = (
    *("community", "start_s", "revision", "method", "expected_saving_micros", "upper_bound_micros"),
    *("optimal", "price_of_anarchy_by_saving", "price_of_anarchy_by_cost", "stable"),
)


def _rows(database: Database, table: str, names: Sequence[str], order: str) -> Iterator[Record]:
    rows = database.execute(f"SELECT {', '.join(names)} FROM {table} ORDER BY {order}")
    return (dict(zip(names, row, strict=True)) for row in rows)


def _bills(database: Database) -> Iterator[Record]:
    """Yield the bills sorted by hour and member id, as member numbers differ between ledgers."""
    for _, hour in groupby(billing_records(database), itemgetter("window_start")):
        for bill in sorted(hour, key=itemgetter("community", "member", "revision")):
            del bill["currency"]  # it is the community's, which a sink may learn after the bill
            yield bill


def _keyed(table: str, database: Database) -> Iterator[Record]:
    """Yield a table's JSON records with their key columns, since queries rely on those too."""
    kind, key = KEYED_TABLES[table]
    label = "" if table == "statements" else f"{table} record "
    for row in _rows(database, table, (*key, "record"), ", ".join(key)):
        record = parsed(kind, row.pop("record")).model_dump(mode="json")
        yield record | {"id": label + record["id"], "the row's key": list(row.values())}


def _formations(database: Database) -> Iterator[Record]:
    both = "formations LEFT JOIN stability USING (community, start_s, revision)"
    for row in _rows(database, both, _FORMATION, "1, 2, 3"):
        start_s = row["start_s"]
        start = utc_text(start_s) if isinstance(start_s, int) else start_s
        yield row | {"id": f"formation {record_id(row['community'], start, row['revision'])}"}


def _rejections(database: Database) -> Iterator[Record]:
    """Yield the rejections. Releases may reword a reason, so it is checked only against its id."""
    for row in _rows(database, "rejected", ("id", "community", "code", "record"), "number"):
        fields = parsed(RejectedRecord, row.pop("record")).model_dump(exclude={"schema_version"})
        ids = {row.pop("id"), fields.pop("id"), rejection(**fields).id}
        yield fields | {
            "id": f"the rejection of {fields['source']}",
            "reason": "as issued" if len(ids) == 1 else "not the one that its id stands for",
            "the row's key": list(row.values()),
        }


def _communities(database: Database) -> Iterator[Record]:
    columns = "community", "timezone", "currency", "first_s", "last_s"
    rows = _rows(database, "communities", columns, "1")
    return (row | {"id": f"community {row['community']}"} for row in rows)


def _names(database: Database) -> Iterator[Record]:
    rows = _rows(database, "names", ("community", "member", "name"), "1, 2")
    return (row | {"id": f"the name of {row['community']}/{row['member']}"} for row in rows)


# Every listed record has an `id`, by which a fault message names it.
LISTINGS: dict[str, Callable[[Database], Iterable[Record]]] = {
    "bills": _bills,
    **{table: partial(_keyed, table) for table in KEYED_TABLES},
    "formations": _formations,
    "rejected": _rejections,
    "communities": _communities,
    "names": _names,
}


def table_records(table: str, database: Database) -> Iterator[Record]:
    try:
        yield from LISTINGS[table](database)
    except DamagedError:
        raise CheckFailedError(f"a record in `{table}` is damaged") from None


def first_difference(stored: Iterable[Record], again: Iterable[Record]) -> str | None:
    """Describe the first difference between stored and replayed records, sorted alike."""
    found, replayed = iter(stored), iter(again)
    for record, expected in zip_longest(found, replayed):
        if record == expected:
            continue
        if record and expected and record["id"] == expected["id"]:
            fields = (
                f"{name} is {record[name]}, but the inputs give {value}"
                for name, value in expected.items()
                if record[name] != value
            )
            return f"{record['id']}: {'; '.join(fields)}"
        if record and all(later["id"] != record["id"] for later in replayed):
            return f"{record['id']}: is in the ledger, but does not follow from the inputs"
        return f"{expected['id']}: follows from the inputs, but is not in the ledger"
    return None
