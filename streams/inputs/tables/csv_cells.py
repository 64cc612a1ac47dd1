"""Cut a CSV file into cells, and know the line on which each row begins.

Arrow splits a block whose lines are all plain rows. Any other block goes through Python's `csv`,
which is slower but counts lines, and so can say where a fault is.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, repeat
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from settlement.numerics.arrays import Ints
from streams.errors import InputError
from streams.inputs.tables.cells import (
    MAX_TITLE_ROWS,
    Blocks,
    Cells,
    IsHeader,
    find_header,
    is_footer,
    is_row_of_units,
    padded,
)
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import decoded, encoding_of
from streams.system.threads import read_ahead

BLOCK_CHARACTERS = 8 * 2**20
MAX_LINE_CHARACTERS = 1_000_000
SHOWN_CHARACTERS = 60
_SEPARATORS = ",;\t|"
_DATE = re.compile(r"\d{4}-?\d\d-?\d\d")


@dataclass(frozen=True)
class Header:
    names: list[str]
    line: int
    last_line: int  # a quoted name may hold a line break
    separator: str


def csv_cells(
    source: Source, encoding: str | None, is_header: IsHeader, names: list[str] | None = None
) -> Cells:
    encoding = encoding_of(source, encoding)
    with _opened(source, encoding) as file:
        lines = islice(iter(lambda: _line(source, file), ""), MAX_TITLE_ROWS)
        head = [decoded(line.encode(errors="surrogateescape")) for line in lines]
    header = _header(source, head, is_header)
    if names:
        header = replace(header, names=padded(names, len(header.names)), last_line=header.line - 1)
    next_table: set[str] = set()
    spare = {place for place, name in enumerate(header.names) if not name.strip()}

    def blocks() -> Blocks:
        with _opened(source, encoding) as file:
            for _ in range(header.last_line):
                file.readline()
            yield from read_ahead(_Splitter(source, file, header, spare, next_table).blocks())

    titles = head[: header.line - 1]
    return Cells(
        source.name, header.names, header.line, blocks, titles, header.separator, spare, next_table
    )


@contextmanager
def _opened(source: Source, encoding: str) -> Iterator[TextIO]:
    """Open a file as text. Bytes that are not UTF-8 pass through, to be decoded cell by cell."""
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    with source.open() as raw:
        try:
            with io.TextIOWrapper(raw, encoding, errors) as file:
                yield file
        except UnicodeError:
            raise InputError(f"{source}: its {encoding.upper()} is damaged or cut short") from None


def _line(source: Source, file: TextIO) -> str:
    line = file.readline(MAX_LINE_CHARACTERS)
    if len(line) == MAX_LINE_CHARACTERS:
        cause = f"a line has {MAX_LINE_CHARACTERS:,} characters or more"
        raise InputError(f"{source}: not a CSV file: {cause}")
    return line


def _header(source: Source, head: list[str], is_header: IsHeader) -> Header:
    if "\0" in "".join(head[:1]):
        raise InputError(f"{source}:1: not text, a workbook or Parquet")
    rows = []
    for number, line in enumerate(head):
        separator = max(_SEPARATORS, key=re.sub(r'"[^"]*"', "", line).count)
        reader = csv.reader(head[number:], delimiter=separator, skipinitialspace=True)
        try:
            rows.append(Header(next(reader), number + 1, number + reader.line_num, separator))
        except csv.Error:
            raise InputError(
                f"{source}:{number + 1}: not a CSV file: a field is too long"
            ) from None
    found = find_header((row.names for row in rows), is_header)
    if found is None:
        raise InputError(f"{source}: the file is empty")
    return rows[found]


class _Splitter:
    def __init__(
        self, source: Source, file: TextIO, header: Header, spare: set[int], next_table: set[str]
    ) -> None:
        self._path, self._file, self.header = source, file, header
        self._line = partial(_line, source, file)
        self._spare, self._short_widths = spare, set[int]()
        self._next_table, self._has_ended = next_table, False

    def blocks(self) -> Blocks:
        first = self.header.last_line + 1
        while text := self._file.read(BLOCK_CHARACTERS):
            text += self._line()
            data = text.encode(errors="surrogateescape")
            # Unlike `str.count`, this lets other threads work meanwhile.
            count = int(np.count_nonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n"))) + 1
            if columns := self._plain_columns(data, count):
                yield columns, first + np.arange(count)
                first += count
            else:
                columns, lines, first = self._any_columns(text, first, count)
                yield columns, lines

    def _plain_columns(self, data: bytes, count: int) -> list[Any] | None:
        """Split a block into columns with Arrow, or return None unless every line is one row."""
        if b'"' in data:
            last_line = data[data.rfind(b"\n", 0, -1) + 1 :]
            if last_line.count(b'"') % 2 or b' "' in data:
                return None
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
        if table.num_rows != count:
            return None
        return [column.chunk(0) for column in table.combine_chunks().columns]

    def _any_columns(self, text: str, first: int, count: int) -> tuple[list[Any], Ints, int]:
        """Split a block with `csv`: its columns, each row's line, and the next unread line."""
        columns: list[list[bytes | None]] = [[] for _ in self.header.names]
        lines, last = [], first - 1
        source = chain(io.StringIO(text), iter(self._line, ""))
        for line, last, cells in self._rows(source, first):
            if "".join(cells).strip(" \t\x1a") and not self._is_remark(cells):
                self._check_row(cells, line, last, last >= first + count - 1 and text[-1] != "\n")
                lines.append(line)
                for column, cell in zip(columns, chain(cells, repeat("")), strict=False):
                    column.append(cell.encode(errors="surrogateescape") or None)
            if last >= first + count - 1:
                break
        return [pa.array(c, pa.binary()) for c in columns], np.array(lines, np.int64), last + 1

    def _is_remark(self, cells: list[str]) -> bool:
        return len(cells) == 1 < len(self.header.names) and cells[0].startswith(("#", "```"))

    def _check_row(self, cells: list[str], line: int, last: int, unended: bool) -> None:
        width, separator = len(self.header.names), self.header.separator
        self._has_ended |= cells[0].strip() in self._next_table
        if self._has_ended:
            return
        # Two stray quotes make one cell of all the rows between them.
        for cell in cells if last > line else ():
            for inner in cell.split("\n")[1:]:
                if inner.count(separator) >= width - 1 and _DATE.search(inner):
                    cause = f"a quote that opens here swallows the rows up to line {last}"
                    raise InputError(f"{self._path}:{line}: {cause}")
        if len(cells) == width or is_footer(cells) or is_row_of_units(cells):
            return
        # A download may have been cut within its last number, unless other rows are as short.
        lacking = range(len(cells), width)
        cut = unended and len(cells) not in self._short_widths
        cut &= any(self.header.names[place].strip() for place in lacking)
        self._short_widths.add(len(cells))
        if cut or not self._spare.issuperset(lacking) or "".join(cells[width:]).strip():
            found = separator.join(cells)[:SHOWN_CHARACTERS]
            fields = f"{len(cells)} field{'s' * (len(cells) != 1)}"
            raise InputError(
                f"{self._path}:{line}: {fields}, but the header has {width}: {found!r}"
            )

    def _rows(self, lines: Iterable[str], first: int) -> Iterator[tuple[int, int, list[str]]]:
        """Yield each row's first line number, last line number and cells."""
        separator = self.header.separator
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        line = first
        try:
            for cells in reader:
                yield line, first + reader.line_num - 1, cells
                line = first + reader.line_num
        except csv.Error:
            cause = "a quoted field is not closed, is too long, or has text after its quote"
            raise InputError(f"{self._path}:{line}: {cause}") from None
