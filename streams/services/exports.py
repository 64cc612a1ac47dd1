"""Read a ledger's records as tables."""

from collections.abc import Iterator
from contextlib import contextmanager

from settlement.model.invoicing import checked_period, months_in
from streams.errors import InputError, check_choice
from streams.invoicing.bank.unmatched import UNMATCHED_COLUMNS, unmatched_rows
from streams.ledger.communities import find_community
from streams.ledger.exports import EXPORTS
from streams.ledger.exports import write_csv as write_csv
from streams.ledger.places import open_to_read
from streams.ledger.queries import Record
from streams.services.location import Location

_TABLES = EXPORTS | {"unmatched": (UNMATCHED_COLUMNS, unmatched_rows)}


@contextmanager
def export(
    location: Location, what: str, period: str | None = None
) -> Iterator[tuple[list[str], Iterator[Record]]]:
    """The columns and rows of one export. The rows are read within the block, as they are used.

    With a `period`, the journal has only the entries that are dated within it.
    """
    check_choice("what", what, _TABLES)
    if period is not None and what != "journal":
        raise InputError("only the journal takes one", field="period")
    (columns, rows), community = _TABLES[what], location.community
    months = None if period is None else months_in(checked_period(period))
    with open_to_read(location.address, checked=True) as database:
        if community is not None or "community" not in columns:
            community = find_community(database, community).id
        found = rows(database, community)
        yield columns, found if months is None else (r for r in found if r["date"][:7] in months)
