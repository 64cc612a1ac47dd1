"""A table as chunks of named text columns that know their line numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import InputError
from streams.inputs.hints import Hints
from streams.inputs.tables.cells import Blocks, Cells, IsHeader, is_footer, is_row_of_units
from streams.inputs.tables.csv_cells import SHOWN_CHARACTERS, csv_cells
from streams.inputs.tables.numbers import could_be_thousands, decimal_mark, number
from streams.inputs.tables.sources import File, Source, only_source_in
from streams.inputs.tables.text import LEGACY, ascii_head, decoded, is_utf8
from streams.inputs.tables.typed_cells import parquet_cells, workbook_cells

_SAMPLED_ROWS = 200_000
_MARKUP = re.compile(rb'\{\s*"|\[\s*[{\[]|<\?xml')
_AMBIGUOUS_MARK = "it may be a decimal or thousands; name the mark with the option `decimal`"


def column_name(text: str) -> str:
    """Normalise a column's name for comparison: lower case, with underscores for spaces."""
    return "_".join(unicodedata.normalize("NFKC", text).lower().split())


@dataclass(frozen=True)
class Chunk:
    table: "Table"
    cells: dict[str, Any]
    line: Ints
    _distinct: dict[str, tuple[list[str], Ints]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.line)

    def take(self, rows: Bools) -> "Chunk":
        if rows.all():
            return self
        cells = {name: column.filter(rows) for name, column in self.cells.items()}
        return Chunk(self.table, cells, self.line[rows])

    def refuse(self, faulty: Bools, column: str, cause: str) -> None:
        """Raise `InputError` for the first faulty row, if there is one."""
        if faulty.any():
            row = int(np.argmax(faulty))
            found = self.cells[column][row].as_py() or b""
            shown = repr(decoded(found)[:SHOWN_CHARACTERS]) if found else "empty"
            raise InputError(f"{self.table}:{self.line[row]}: {column} is {shown}: {cause}")

    def distinct(self, column: str) -> tuple[list[str], Ints]:
        """Return a column's distinct texts, and each row's index among them."""
        if column in self._distinct:
            return self._distinct[column]
        self.table.refuse_repeated(column)
        coded = pc.dictionary_encode(self.cells[column], null_encoding="encode")
        raw = [cell or b"" for cell in coded.dictionary.to_pylist()]
        if not is_utf8(b" ".join(raw)):
            advice = "the option `encoding` names another"
            self.table.note(f"it is not UTF-8, and was read as {LEGACY}; {advice}")
        # ="007" is how a file tells a spreadsheet to keep an id's zeros.
        stripped = (decoded(cell).strip() for cell in raw)
        texts = [t[2:-1] if t[:2] + t[-1:] == '=""' else t for t in stripped]
        return self._distinct.setdefault(column, (texts, _numpy(coded.indices)))

    def parsed(self, column: str, parse: Callable[[str], Any]) -> Any:
        """Parse a column, each distinct text once. A `ValueError` from `parse` refuses the row."""
        texts, codes = self.distinct(column)
        values = []
        for code, text in enumerate(texts):
            try:
                values.append(parse(text))
            except ValueError as error:
                self.refuse(codes == code, column, str(error))
        return np.array(values).T.take(codes, axis=-1).T  # each field of a tuple is contiguous

    def numbers(self, column: str, *, large: bool = False) -> Floats:
        """Parse a column of numbers, NaN where empty. `large` says that thousands are likely."""
        cells, table = self.cells[column], self.table
        table.refuse_repeated(column)
        may_be_grouped = large and table.separator in (";", "\t") and not table.decimal
        # A typed number has a point, whatever the text in other columns has.
        if table.separator is None or (table.decimal != "," and not may_be_grouped):
            with suppress(pa.ArrowInvalid):
                values: Floats = _numpy(cells.cast(pa.float64()))
                if np.count_nonzero(np.isfinite(values)) == len(cells) - cells.null_count:
                    return values
        if table.separator is None:
            return self._typed_and_text(column)
        mark = table.decimal = table.decimal or self._decimal_mark(column, large)
        return np.asarray(self.parsed(column, lambda text: number(text, mark or ".")), np.float64)

    def _sampled_cells(self) -> Iterator[bytes]:
        """Yield the distinct cells of every column's first rows, except empty ones."""
        for cells in self.cells.values():
            yield from filter(None, pc.unique(cells[:_SAMPLED_ROWS]).to_pylist())

    def _typed_and_text(self, column: str) -> Floats:
        """Parse a column that mixes typed numbers, with a point, and text with either mark."""
        table, texts = self.table, self.distinct(column)[0]
        everywhere = (decoded(cell).strip() for cell in self._sampled_cells() if b"," in cell)
        stated, with_comma = table.hints.decimal, [text for text in texts if "," in text]
        mark = stated or decimal_mark(with_comma) or table.usual_decimal
        mark = mark or decimal_mark(everywhere)

        def parse(text: str) -> float:
            grouped = could_be_thousands(text, ".")
            if (could_be_thousands(text, ",") and not mark) or (
                grouped and with_comma and mark == "," and not stated
            ):
                raise ValueError(_AMBIGUOUS_MARK)
            has_point = "," not in text and text.count(".") == 1 and not (grouped and stated)
            return number(text, "." if has_point else mark or ".")

        return np.asarray(self.parsed(column, parse), np.float64)

    def _decimal_mark(self, column: str, large: bool) -> str | None:
        """Infer the decimal mark from this column, or else the format, or else other columns."""
        texts, codes = self.distinct(column)
        everywhere = (decoded(cell).strip() for cell in self._sampled_cells())
        if mark := decimal_mark(texts) or self.table.usual_decimal or decimal_mark(everywhere):
            return mark
        for mark in ",.":
            either = np.array([could_be_thousands(text, mark) for text in texts])[codes]
            if either.any():
                if large or (mark == "," and self.table.separator != ";"):
                    ambiguous = either & (mark == "," or self.table.separator != ",")
                    self.refuse(ambiguous, column, _AMBIGUOUS_MARK)
                return mark
        return None


class Table:
    def __init__(self, cells: Cells, hints: Hints) -> None:
        self._cells, self.hints, self.titles = cells, hints, cells.titles
        self.separator = cells.separator
        self.decimal = hints.decimal if cells.separator else None
        self.usual_decimal: str | None = None  # of the format, for when no cell shows it
        self.header = [name.strip() for name in cells.header]
        self.header_place = f"{cells.name}:{cells.line}"
        self.notes: list[str] = []
        self._own_title = ""
        self.units: dict[str, str] = {}  # by column, once a row of them has been read
        names, seen = [column_name(name) for name in cells.header], Counter[str]()
        self.repeated = {name for name, count in Counter(names).items() if name and count > 1}
        self.columns: list[str] = []
        for name in names:
            seen[name] += 1
            self.columns.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)

    def refuse_repeated(self, column: str) -> None:
        """Raise `InputError` if a column that is about to be read appears twice in the header."""
        if column in self.repeated:
            raise self.header_fault(f"the column {column!r} appears twice; rename or remove one")

    def set_required_columns(self, columns: Iterable[str]) -> None:
        """Declare the columns that every row must have. A row may end before any others."""
        needed = set(columns)
        self._cells.spare.clear()
        self._cells.spare.update(n for n, name in enumerate(self.columns) if name not in needed)

    def end_before(self, first_cell: str, own_title: str) -> None:
        """Leave out the tables that follow this one, each from a row that has `first_cell`.

        One that has `own_title` in its second column is of the same kind, and is refused.
        """
        self._cells.next_table.add(first_cell)
        self._own_title = own_title

    def _blocks(self) -> Blocks:
        marks, ended = [text.encode() for text in self._cells.next_table], False
        for columns, line in self._cells.blocks():
            end = 0 if ended else len(line)
            if marks and not ended:
                found = np.flatnonzero(pc.is_in(columns[0], pa.array(marks, pa.binary())))
                if ended := bool(found.size):
                    end = int(found[0])
                    self.note(f"the further tables from line {line[end]} on were left out")
            if ended and (row := pc.index(columns[1][end:], self._own_title.encode()).as_py()) >= 0:
                cause = f"a second {self._own_title!r} begins; save each as a file of its own"
                raise InputError(f"{self}:{line[end + row]}: {cause}")
            yield [column[:end] for column in columns], line[:end]

    def __str__(self) -> str:
        return self._cells.name

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def header_fault(self, cause: str) -> InputError:
        return InputError(f"{self.header_place}: {cause}")

    @property
    def shown_header(self) -> str:
        return ", ".join(map(repr, self.header))[:200]

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.columns:
                raise self.header_fault(f"there is no column {name!r}, only {self.shown_header}")

    def chunks(self, *, with_units: bool = False) -> Iterator[Chunk]:
        """Yield the rows in chunks, without empty rows, repeats of the header, and footers.

        If `with_units` is set, a first row of units is taken out too, and stored in `units`.
        """
        for columns, line in self._blocks():
            is_data = np.ones(len(line), np.bool_)
            if all(column.null_count for column in columns):
                is_data = np.any([np.asarray(column.is_valid()) for column in columns], axis=0)
            last = max(place for place, name in enumerate(self.columns) if name)
            repeat = pc.equal(columns[last], _scalar(self._cells.header[last].encode()))
            for row in pc.indices_nonzero(repeat).to_pylist():
                filled = list(filter(None, _texts(columns, row)))
                is_data[row] &= filled != list(filter(None, self.header))
            rows = np.flatnonzero(is_data)
            if with_units and rows.size and is_row_of_units(first := _texts(columns, rows[0])):
                self.units, is_data[rows[0]] = dict(zip(self.columns, first, strict=True)), False
            with_units = False
            for place in rows[::-1]:
                if not (is_data[place] and is_footer(footer := _texts(columns, place))):
                    break
                is_data[place] = False
                label = next(filter(None, footer))[:SHOWN_CHARACTERS]
                self.note(
                    f"its {'last row' if place == rows[-1] else 'footer'}, {label!r}, was left out"
                )
            if is_data.any():
                yield Chunk(self, dict(zip(self.columns, columns, strict=True)), line).take(is_data)


# Arrow's own conversions import pandas, which takes longer than reading most files.
def _numpy(numbers: Any) -> Any:
    if numbers.null_count or not len(numbers):
        return numbers.to_numpy(zero_copy_only=False)
    return np.from_dlpack(numbers)


def _scalar(text: bytes) -> Any:
    offsets = pa.py_buffer(np.array([0, len(text)], np.int32))
    return pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(text)])[0]


def _texts(columns: list[Any], row: int) -> list[str]:
    return [decoded(column[row].as_py() or b"").strip().strip("\ufeff") for column in columns]


def is_markup(source: Source) -> bool:
    return bool(_MARKUP.match(ascii_head(source)))


def refuse_markup(source: Source, columns: str) -> None:
    """Refuse JSON or XML that no reader knows, and name the `columns` of a table that would do."""
    if found := _MARKUP.match(ascii_head(source)):
        kind = "XML" if found[0].startswith(b"<") else "JSON"
        raise InputError(
            f"{source}:1: this {kind} is of no known format; save its values as CSV, with the "
            f"columns {columns}"
        )


def tables_in(
    source: Source, is_header: IsHeader, hints: Hints, names: list[str] | None = None
) -> list[Table]:
    """Return a file's tables: one, or each workbook sheet with a known header, else the first.

    With `names` for their columns they have no header, and `is_header` finds their first row.
    """
    head = source.head(8)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: an old or protected Excel file; save it as xlsx or CSV")
    if head.startswith(b"PAR1"):
        return [Table(parquet_cells(source), hints)]
    if not head.startswith(b"PK\x03\x04"):
        return [Table(csv_cells(source, hints.encoding, is_header, names), hints)]
    sheets = workbook_cells(source, is_header, names)
    used = [sheet for sheet in sheets if names or is_header(sheet.header)] or sheets[:1]
    tables = [Table(sheet, hints) for sheet in used]
    for sheet in sheets:
        if sheet not in used:
            tables[0].note(f"the sheet {sheet.name} has no known header, and was left out")
    return tables


def only_table(path: File, column: str, hints: Hints | None = None) -> Table:
    """Return a file's only table, whose header is the first row that names `column`."""
    source = only_source_in(path)
    tables = tables_in(source, lambda row: column in map(column_name, row), hints or Hints())
    if len(tables) > 1:
        raise InputError(f"{path}: {len(tables)} sheets have a column {column!r}; keep only one")
    return tables[0]
