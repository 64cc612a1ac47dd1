"""The bank lines that wait for the treasurer, as a table."""

from collections.abc import Iterator

from settlement.model.currency import in_currency
from streams.invoicing.bank import lines
from streams.invoicing.bank.matching import LineMatcher
from streams.ledger.communities import communities
from streams.ledger.database import Database
from streams.ledger.postings import open_items
from streams.ledger.queries import Record

UNMATCHED_COLUMNS = [
    "community",
    "line",
    "date",
    "amount",
    "currency",
    "name",
    "iban",
    "text",
    "suggestion",
]


def unmatched_rows(database: Database, community: str | None) -> Iterator[Record]:
    for info in communities(database, community):
        items, documents = open_items(database, info.id)
        parts = lines.unexplained(items, lines.stored_entries(database, info.id))
        for part, suggestion in zip(
            parts, LineMatcher(items, documents).suggestions(parts), strict=True
        ):
            row: Record = vars(part) | {"line": part.label, "suggestion": suggestion}
            yield row | {
                "community": info.id,
                "currency": info.currency,
                "amount": in_currency(part.micros, info.currency),
            }
