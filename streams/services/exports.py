"""Read a ledger's records as tables."""

from collections.abc import Iterator
from contextlib import contextmanager

from settlement.model.faults import unknown_name
from streams.errors import InputError
from streams.ledger.communities import find_community
from streams.ledger.exports import EXPORTS
from streams.ledger.exports import write_csv as write_csv
from streams.ledger.places import open_to_read
from streams.ledger.queries import Record
from streams.services.location import Location


@contextmanager
def export(location: Location, what: str) -> Iterator[tuple[list[str], Iterator[Record]]]:
    """The columns and rows of one export. The rows are read within the block, as they are used."""
    if not isinstance(what, str) or what not in EXPORTS:
        raise InputError(unknown_name(str(what), EXPORTS), field="what")
    (columns, rows), community = EXPORTS[what], location.community
    with open_to_read(location.address, checked=True) as database:
        if community is not None or "community" not in columns:
            community = find_community(database, community).id
        yield columns, rows(database, community)
