"""Append to the ledger's log of inputs, and read it."""

from collections.abc import Iterator

from settlement.model.blocks import Input
from settlement.model.codec import UNDECODABLE, decode_as
from streams.ledger.database import DamagedError, Database


class DamagedInputError(DamagedError):
    """A stored input cannot be decoded. The argument is the input's number."""


def append_input(database: Database, encoded: bytes) -> None:
    database.execute("INSERT INTO inputs (event) VALUES (?)", (encoded,))


def stored_inputs(database: Database, last: int = 2**62) -> Iterator[Input]:
    """Yield the inputs up to number `last`. No cursor stays open, so the caller may append."""
    numbers = database.execute("SELECT number FROM inputs WHERE number <= ? ORDER BY 1", (last,))
    for (number,) in list(numbers):
        query = "SELECT CAST(event AS BLOB) FROM inputs WHERE number = ?"
        [(packed,)] = database.execute(query, (number,))
        try:
            event = decode_as(Input, packed)
        except UNDECODABLE:
            raise DamagedInputError(number) from None
        yield event
