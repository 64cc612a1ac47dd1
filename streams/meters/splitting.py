"""Cut a CSV file into cells, and know the line on which each row begins.

Arrow splits a block whose lines are all plain rows. Any other block goes through Python's `csv`,
which is slower but counts lines, and so can say where a fault is.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from settlement.arrays import Ints
from streams.errors import InputError, unreadable

BLOCK_CHARACTERS = 8 * 2**20
MAX_LINE_CHARACTERS = 100_000
SHOWN_CHARACTERS = 60
_SEPARATORS = ",;\t"
_DATE = re.compile(r"\d{4}-?\d\d-?\d\d")


@dataclass(frozen=True)
class Header:
    names: list[str]
    line: int
    last_line: int  # a quoted name may hold a line break
    separator: str


class Splitter:
    def __init__(self, path: Path, file: TextIO) -> None:
        self._path, self._file = path, file
        self.header = self._header()

    def blocks(self) -> Iterator[tuple[list[Any], Ints]]:
        """Arrow columns of bytes, null where a cell is empty, and their rows' lines."""
        first = self.header.last_line + 1
        while text := self._file.read(BLOCK_CHARACTERS):
            text += self._line()
            count = text.count("\n") + (not text.endswith("\n"))
            if columns := self._plain_columns(text, count):
                yield columns, first + np.arange(count)
                first += count
            else:
                columns, lines, first = self._any_columns(text, first, count)
                yield columns, lines

    def _line(self) -> str:
        line = self._file.readline(MAX_LINE_CHARACTERS)
        if len(line) == MAX_LINE_CHARACTERS:
            cause = f"a line has {MAX_LINE_CHARACTERS:,} characters or more"
            raise InputError(f"{self._path}: not a CSV file: {cause}")
        return line

    def _header(self) -> Header:
        for number, line in enumerate(iter(self._line, ""), 1):
            if "\0" in line or line.startswith("PK\x03\x04"):
                raise InputError(f"{self._path}:{number}: not text; save the file as CSV in UTF-8")
            # `sep=;` is a note to Excel. The header shows the separator just as well.
            if line.strip(f"{_SEPARATORS} \n") and not re.fullmatch(r'"?sep=."?\n?', line):
                separator = max(_SEPARATORS, key=line.count)
                lines = chain([line], iter(self._line, ""))
                _, last, names = next(self._rows(lines, number, separator))
                return Header(names, number, last, separator)
        raise InputError(f"{self._path}: the file is empty")

    def _plain_columns(self, text: str, count: int) -> list[Any] | None:
        """None unless every line is one row."""
        if '"' in text:
            last_line = text[text.rfind("\n", 0, -1) + 1 :]
            if last_line.count('"') % 2 or ' "' in text:
                return None
        data = text.encode(errors="surrogateescape")
        names = [str(place) for place in range(len(self.header.names))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.header.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.binary()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return [c.combine_chunks() for c in table.columns] if table.num_rows == count else None

    def _any_columns(self, text: str, first: int, count: int) -> tuple[list[Any], Ints, int]:
        """Also returns the next line's number, since the last row may run on past the block."""
        columns: list[list[bytes | None]] = [[] for _ in self.header.names]
        lines, last = [], first - 1
        source = chain(io.StringIO(text), iter(self._line, ""))
        for line, last, cells in self._rows(source, first, self.header.separator):
            if "".join(cells).strip():
                self._check_row(cells, line, last)
                lines.append(line)
                for column, cell in zip(columns, cells, strict=True):
                    column.append(cell.encode(errors="surrogateescape") or None)
            if last >= first + count - 1:
                break
        return [pa.array(c, pa.binary()) for c in columns], np.array(lines, np.int64), last + 1

    def _check_row(self, cells: list[str], line: int, last: int) -> None:
        width, separator = len(self.header.names), self.header.separator
        # Two stray quotes make one cell of all the rows between them.
        for cell in cells if last > line else ():
            for inner in cell.split("\n")[1:]:
                if inner.count(separator) >= width - 1 and _DATE.search(inner):
                    cause = f"a quote that opens here swallows the rows up to line {last}"
                    raise InputError(f"{self._path}:{line}: {cause}")
        if len(cells) != width:
            found = separator.join(cells)[:SHOWN_CHARACTERS]
            fields = f"{len(cells)} field{'s' * (len(cells) != 1)}"
            raise InputError(
                f"{self._path}:{line}: {fields}, but the header has {width}: {found!r}"
            )

    def _rows(
        self, lines: Iterable[str], first: int, separator: str
    ) -> Iterator[tuple[int, int, list[str]]]:
        """Each row's first line, last line and cells."""
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        line = first
        try:
            for cells in reader:
                yield line, first + reader.line_num - 1, cells
                line = first + reader.line_num
        except csv.Error:
            cause = "a quoted field is not closed, is too long, or has text after its quote"
            raise InputError(f"{self._path}:{line}: {cause}") from None


@contextmanager
def open_csv(path: Path) -> Iterator[Splitter]:
    """UTF-8, or UTF-16 with its mark. Other bytes are a fault only in a cell that is used."""
    with unreadable(path), path.open("rb") as raw:
        wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        encoding, errors = ("utf-16", "strict") if wide else ("utf-8-sig", "surrogateescape")
        try:
            with io.TextIOWrapper(raw, encoding, errors) as file:
                yield Splitter(path, file)
        except UnicodeDecodeError:
            raise InputError(f"{path}: its UTF-16 is damaged or cut short") from None
