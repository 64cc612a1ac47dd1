"""Insert many rows of integers into SQLite, with several columns packed into each parameter.

Binding a parameter is dearer than unpacking it in SQL, and it holds Python's global lock.
"""

import sqlite3
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from settlement.numerics.arrays import Ints

_WORD_BITS = 64
_ROWS_PER_INSERT = 500  # the connection keeps its last 128 statements, so they must not be large


def insert_packed(
    database: sqlite3.Connection, into: str, columns: Sequence[Ints], on_conflict: str
) -> None:
    """Insert the columns' rows. `into` is the statement up to where its values would follow."""
    words, fields = _packed(columns)
    width = words.shape[1]
    count = min(_ROWS_PER_INSERT, database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width)

    @lru_cache
    def statement(rows: int) -> str:
        values = ",".join([f"({','.join('?' * width)})"] * rows)
        # Without a WHERE, SQLite would take ON CONFLICT for the start of a join's condition.
        return f"{into} SELECT {','.join(fields)} FROM (VALUES {values}) WHERE 1 {on_conflict}"

    for first in range(0, len(words), count):
        part = words[first : first + count]
        database.execute(statement(len(part)), part.ravel().tolist())


def _packed(columns: Sequence[Ints]) -> tuple[Ints, list[str]]:
    """Return the words as [row, word], and for each column the SQL that takes it out of them."""
    ranges = [(int(column.min()), int(column.max())) for column in columns]
    fields = [str(low) for low, _ in ranges]
    bits = {
        place: max(high, -low - 1).bit_length() + 1  # with a sign
        for place, (low, high) in enumerate(ranges)
        if low < high
    }
    layout: list[list[int]] = [[]]
    for place in sorted(bits, key=bits.__getitem__, reverse=True):
        fits = (w for w in layout if sum(bits[other] for other in (*w, place)) <= _WORD_BITS)
        if (word := next(fits, None)) is None:
            layout.append(word := [])
        word.append(place)
    words = np.zeros((len(layout), len(columns[0])), np.int64)
    for number, (packed, places) in enumerate(zip(words, layout, strict=True), 1):
        above = 0
        for place in places:
            below = _WORD_BITS - bits[place]
            field = columns[place].view(np.uint64) << below
            field >>= above
            packed |= field.view(np.int64)
            # SQLite's shift to the right keeps the sign.
            fields[place] = f"column{number}{f'<<{above}' * bool(above)}>>{below}"
            above += bits[place]
    return words.T.copy(), fields
