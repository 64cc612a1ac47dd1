"""The cells of workbooks and Parquet files, as the text that a CSV file would hold."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice, zip_longest
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from settlement.model.base import MAX_METERS
from streams.errors import InputError
from streams.inputs.tables.cells import MAX_TITLE_ROWS, Blocks, Cells, IsHeader, find_header, padded
from streams.inputs.tables.numbers import could_be_thousands
from streams.inputs.tables.sources import Source

MAX_WORKBOOK_BYTES, MAX_SHEETS, MAX_SHEET_ROWS = 200 * 10**6, 500, 2**20
_CELLS_AT_ONCE = 1_000_000


@contextmanager
def _reporting_damage(source: Source, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever their parsers do
        raise InputError(f"{source}: not a sound {kind}: {str(error)[:200]!r}") from None


def parquet_cells(source: Source) -> Cells:
    """Read a Parquet file's cells. Its rows are numbered from 2, as if below a header line."""
    from pyarrow import parquet

    with source.open() as file, _reporting_damage(source, "Parquet file"):
        table = parquet.ParquetFile(file)
        shape, names = table.metadata, table.schema_arrow.names
        size = sum(shape.row_group(n).total_byte_size for n in range(shape.num_row_groups))
    if max(size, shape.num_rows * len(names)) > source.limit:
        raise source.too_large()

    def blocks() -> Blocks:
        with source.open() as file, _reporting_damage(source, "Parquet file"):
            first = 2
            for batch in parquet.ParquetFile(file).iter_batches(_CELLS_AT_ONCE // len(names) + 1):
                yield list(map(_as_bytes, batch.columns)), first + np.arange(len(batch))
                first += len(batch)

    return Cells(source.name, names, 1, blocks)


def _as_bytes(column: Any) -> Any:
    if pa.types.is_nested(column.type):
        return pa.nulls(len(column), pa.binary())
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = column.cast(pa.timestamp(column.type.unit, "UTC"))
    text = column.cast(pa.string()).cast(pa.binary())
    return pc.if_else(pc.equal(text, b""), None, text)


@contextmanager
def _workbook(source: Source) -> Iterator[Any]:
    import zipfile

    import openpyxl

    with source.open() as file, _reporting_damage(source, "xlsx workbook"):
        archive = zipfile.ZipFile(file)
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if "mimetype" in sizes:
            raise InputError(f"{source}: an OpenDocument file; save it as xlsx or CSV")
        if sum(sizes.values()) > MAX_WORKBOOK_BYTES:
            cause = f"a workbook expands to at most {MAX_WORKBOOK_BYTES:,} bytes; save it as CSV"
            raise InputError(f"{source}: {cause}")
        for name in sizes:
            with archive.open(name) as part:
                _refuse_doctype(part)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        if len(book.worksheets) > MAX_SHEETS:
            raise InputError(f"{source}: a workbook has at most {MAX_SHEETS} sheets")
        yield book


def _refuse_doctype(part: IO[bytes]) -> None:
    """Refuse XML with a DOCTYPE, which openpyxl would let pass where lxml is installed."""
    from defusedxml.ElementTree import ParseError, iterparse

    with suppress(ParseError):  # a picture, or damage that openpyxl will name
        next(iterparse(part, ["start"], forbid_dtd=True))


def workbook_cells(
    source: Source, is_header: IsHeader, names: list[str] | None = None
) -> list[Cells]:
    """Return the cells of each sheet of a workbook that is not empty."""
    found = []
    with _workbook(source) as book:
        for number, sheet in enumerate(book.worksheets):
            head = list(islice(_rows(sheet), MAX_TITLE_ROWS))
            if (row := find_header(head, is_header)) is not None:
                name = f"{source}[{sheet.title}]" if len(book.worksheets) > 1 else source.name
                header = padded(names, len(head[row])) if names else head[row]
                blocks = partial(_sheet_blocks, source, number, row + (not names), len(header))
                found.append(Cells(name, header, row + 1, blocks, list(map(" ".join, head[:row]))))
    if not found:
        raise InputError(f"{source}: the workbook is empty")
    return found


def _sheet_blocks(source: Source, number: int, skipped: int, width: int) -> Blocks:
    with _workbook(source) as book:
        numbered = islice(enumerate(_rows(book.worksheets[number]), 1), skipped, None)
        filled = ((line, row[:width]) for line, row in numbered if any(row))
        while part := list(islice(filled, _CELLS_AT_ONCE // width + 1)):
            columns = zip_longest([""] * width, *(row for _, row in part), fillvalue="")
            arrays = [pa.array([c.encode() or None for c in cs[1:]], pa.binary()) for cs in columns]
            yield arrays, np.array([line for line, _ in part])


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # other programs often state them wrongly
    for row in islice(sheet.iter_rows(values_only=True), MAX_SHEET_ROWS):
        yield list(map(_text, row[: MAX_METERS + 10]))


def _text(value: object) -> str:
    """Format a workbook cell as CSV text. Times, stored as day fractions, round to the second."""
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, float) and could_be_thousands(str(value), "."):
        return f"{value}0"  # beside text with decimal commas, 1.234 would be a thousand and more
    return "" if value is None else str(value)
