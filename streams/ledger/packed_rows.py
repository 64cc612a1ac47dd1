"""Insert many rows of integers into SQLite, with several columns packed into each parameter.

Binding a parameter is dearer than unpacking it in SQL, and it holds Python's global lock.
"""

import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Ints

_WORD_BITS = 64
_ROWS_PER_INSERT = 2500  # each statement has to wait for the global lock


class _Field(NamedTuple):
    """A column's values, less a base, and the bits that they need."""

    values: Ints
    base: int
    bits: int
    is_signed: bool

    @classmethod
    def of(cls, column: Ints, low: int, high: int) -> "_Field":
        if low < 0:
            return cls(column, 0, max(high, -low - 1).bit_length() + 1, True)
        if low > high - low:  # such as times
            return cls(column - low, low, (high - low).bit_length(), False)
        return cls(column, 0, high.bit_length(), False)

    def sql(self, word: str, below: int, *, is_highest: bool) -> str:
        """Return the expression that takes this field out of a word, above that many bits."""
        above, bits = _WORD_BITS - below - self.bits, word + f">>{below}" * bool(below)
        if not is_highest and self.is_signed:  # SQLite's shift to the right keeps the sign
            bits = f"{word}<<{above}>>{above + below}"
        elif not (self.is_signed or (is_highest and above)):
            bits += f"&{2**self.bits - 1}"
        return f"{self.base}+({bits})" if self.base else bits


class PackedInserts:
    """Inserts into one table. `into` is the statement up to where its values would follow."""

    def __init__(self, database: sqlite3.Connection, into: str, on_conflict: str) -> None:
        self._database, self._into, self._on_conflict = database, into, on_conflict
        # Each column's range only widens, so SQLite seldom has another statement to prepare.
        self._ranges: list[tuple[int, int]] = []

    def insert(self, columns: Sequence[Ints]) -> None:
        ranges = [(int(column.min()), int(column.max())) for column in columns]
        pairs = zip(ranges, self._ranges or ranges, strict=True)
        self._ranges = [(min(*now, *before), max(*now, *before)) for now, before in pairs]
        words, expressions = _packed(columns, self._ranges)
        width, most = len(words), self._database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
        count = min(_ROWS_PER_INSERT, (most - 1) // width)
        values = ",".join([f"({','.join('?' * width)})"] * count)
        # With a bare parameter as its limit, newer SQLite would prepare it again for each call.
        rows = f"SELECT {','.join(expressions)} FROM (VALUES {values}) LIMIT ? + 0"
        statement = f"{self._into} {rows} {self._on_conflict}"
        for first in range(0, words.shape[1], count):
            part = words[:, first : first + count].T
            parameters = part.ravel().tolist()
            parameters += [0] * width * (count - len(part)) + [len(part)]
            self._database.execute(statement, parameters)


def _packed(columns: Sequence[Ints], ranges: list[tuple[int, int]]) -> tuple[Ints, list[str]]:
    """Return the words as [word, row], and for each column the SQL that takes it out of them."""
    firsts = [ranges.index(ends) for ends in ranges]
    sources = [
        first if first < place and np.array_equal(columns[first], columns[place]) else place
        for place, first in enumerate(firsts)
    ]
    fields = {
        place: _Field.of(columns[place], low, high)
        for place, (low, high) in enumerate(ranges)
        if low < high and sources[place] == place
    }
    layout = _layout({place: field.bits for place, field in fields.items()})
    words = np.zeros((len(layout), len(columns[0])), np.int64)
    expressions = [str(low) for low, _ in ranges]
    for number, (word, places) in enumerate(zip(words, layout, strict=True), 1):
        below = sum(fields[place].bits for place in places)
        places.sort(key=lambda place: not fields[place].is_signed)  # the ends are quickest to take
        for place in places:
            field, is_highest = fields[place], place == places[0]
            word <<= field.bits
            is_masked = field.is_signed and not is_highest
            word |= field.values & 2**field.bits - 1 if is_masked else field.values
            below -= field.bits
            expressions[place] = field.sql(f"column{number}", below, is_highest=is_highest)
    return words, [expressions[source] for source in sources]


def _layout(bits: dict[int, int]) -> list[list[int]]:
    """Share columns out among few words: the widest first, each to the first word with room."""
    layout: list[list[int]] = [[]]
    for place in sorted(bits, key=bits.__getitem__, reverse=True):
        fits = (w for w in layout if sum(bits[other] for other in (*w, place)) <= _WORD_BITS)
        if (word := next(fits, None)) is None:
            layout.append(word := [])
        word.append(place)
    return layout
