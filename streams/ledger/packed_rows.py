"""Insert many rows of integers into SQLite, with several columns packed into each parameter.

Binding a parameter is dearer than unpacking it in SQL, and it holds Python's global lock.
"""

import sqlite3

import numpy as np

from settlement.numerics.arrays import Ints

_WORD_BITS = 63
_ROWS_PER_INSERT = 500  # the connection keeps its last 128 statements, so they must not be large


def insert_packed(database: sqlite3.Connection, into: str, rows: Ints, on_conflict: str) -> None:
    """Insert the rows. `into` is the statement up to where its values would follow."""
    words, columns = _packed(rows)
    width = words.shape[1]
    count = min(_ROWS_PER_INSERT, database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width)
    for first in range(0, len(words), count):
        part = words[first : first + count]
        values = ",".join([f"({','.join('?' * width)})"] * len(part))
        # Without a WHERE, SQLite would take ON CONFLICT for the start of a join's condition.
        select = f"SELECT {','.join(columns)} FROM (VALUES {values}) WHERE 1"
        database.execute(f"{into} {select} {on_conflict}", part.ravel().tolist())


def _packed(rows: Ints) -> tuple[Ints, list[str]]:
    """Return the words as [row, word], and for each column the SQL that takes it out of them."""
    words, used, columns = [np.zeros(len(rows), np.int64)], 0, []
    for column in rows.T:
        low = int(column.min())
        bits = (int(column.max()) - low).bit_length()
        if used + bits > _WORD_BITS:
            words.append(np.zeros(len(rows), np.int64))
            used = 0
        word = f"column{len(words)}"
        if bits > _WORD_BITS:
            words[-1] |= column
            columns.append(word)
        elif bits:
            words[-1] |= (column - low) << used
            field = f"({word}{f'>>{used}' * bool(used)}&{2**bits - 1})"
            columns.append(f"{field}+({low})" if low else field)
        else:
            columns.append(str(low))
        used += bits
    return np.column_stack(words), columns
