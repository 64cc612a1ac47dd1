"""A CSV file as chunks of text columns that know their line numbers."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from settlement.arrays import Floats, Ints
from streams.errors import InputError, unreadable

MAX_FILE_BYTES = 20 * 10**9
_CHUNK_BYTES = 8 * 2**20
_MAX_HEADER_BYTES = 2**16
_SHOWN_CHARACTERS = 60


def printable(path: Path) -> str:
    """A file's name as records carry it, even if the name is not UTF-8."""
    return str(path).encode(errors="replace").decode()


@dataclass(frozen=True)
class Chunk:
    path: Path
    batch: Any
    line: Ints

    def __len__(self) -> int:
        return len(self.line)

    def fault(self, row: int, column: str, cause: str) -> InputError:
        found = self.batch[column][int(row)].as_py() or b""
        shown = found.decode(errors="replace")[:_SHOWN_CHARACTERS]
        return InputError(f"{self.path}:{self.line[row]}: {column} is {shown!r}: {cause}")

    def numbers(self, column: str) -> Floats:
        """NaN where the cell is empty."""
        cells = self.batch[column]
        try:
            values: Floats = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return self.parsed(column, _number).astype(np.float64)
        if np.isfinite(values).sum() != len(cells) - cells.null_count:
            self.parsed(column, _number)
        return values

    def parsed(self, column: str, parse: Callable[[str], float]) -> Any:
        """Each distinct text is parsed once. `parse` raises `ValueError` with the cause."""
        coded = pc.dictionary_encode(self.batch[column], null_encoding="encode")
        codes = coded.indices.to_numpy()
        values = []
        for code, cell in enumerate(coded.dictionary.to_pylist()):
            try:
                values.append(parse((cell or b"").decode().strip()))
            except ValueError as error:
                cause = "not UTF-8 text" if isinstance(error, UnicodeError) else str(error)
                raise self.fault(int(np.argmax(codes == code)), column, cause) from None
        return np.array(values)[codes]


def _number(text: str) -> float:
    if not text:
        return np.nan
    try:
        # Python alone would also read 1_5 and other scripts' digits.
        value = float(pa.scalar(text).cast(pa.float64()).as_py())
    except pa.ArrowInvalid:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError("not a number; write one such as 0.25, with a point, or leave it empty")
    return value


class Table:
    def __init__(self, path: Path) -> None:
        self.path = path
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file")
        with unreadable(path), path.open("rb") as file:
            self.size = path.stat().st_size
            head = file.read(_MAX_HEADER_BYTES)
        if self.size > MAX_FILE_BYTES:
            raise InputError(f"{path}: a file has at most {MAX_FILE_BYTES // 10**9} GB; split it")
        self._has_rows = len(head.strip().splitlines()) > 1
        self.columns = self._header(head)

    def _header(self, head: bytes) -> list[str]:
        if not head.strip():
            raise InputError(f"{self.path}: the file is empty")
        try:
            names = next(csv.reader([head.splitlines()[0].decode("utf-8-sig")]))
        except (UnicodeDecodeError, csv.Error):
            raise InputError(f"{self.path}:1: not a CSV file in UTF-8") from None
        columns = [name.strip() for name in names]
        for name in columns:
            if name and columns.count(name) > 1:
                raise InputError(f"{self.path}:1: the column {name!r} appears twice")
        return columns

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.columns:
                found = ", ".join(map(repr, self.columns))[:200]
                raise InputError(f"{self.path}:1: there is no column {name!r}; found {found}")

    def chunks(self) -> Iterator[Chunk]:
        """Blank lines are left out."""
        next_line = 2
        for batch in self._batches():
            line = next_line + np.arange(batch.num_rows)
            next_line += batch.num_rows
            if all(column.null_count for column in batch.columns):
                filled = np.any([np.asarray(column.is_valid()) for column in batch.columns], axis=0)
                batch, line = batch.filter(filled), line[filled]
            if len(line):
                yield Chunk(self.path, batch, line)

    def _batches(self) -> Iterator[Any]:
        if not self._has_rows:
            return
        ragged: list[Any] = []

        def note(row: Any) -> str:
            ragged.append(row)
            return "error"

        try:
            with unreadable(self.path), self.path.open("rb") as file:
                yield from pyarrow.csv.open_csv(
                    file,
                    pyarrow.csv.ReadOptions(
                        use_threads=False, block_size=_CHUNK_BYTES, column_names=self.columns, skip_rows=1
                    ),
                    pyarrow.csv.ParseOptions(ignore_empty_lines=False, invalid_row_handler=note),
                    pyarrow.csv.ConvertOptions(
                        column_types=dict.fromkeys(self.columns, pa.binary()),
                        null_values=[""],
                        strings_can_be_null=True,
                    ),
                )
        except pa.ArrowInvalid as error:
            if not ragged:
                raise InputError(f"{self.path}: not a CSV file: {str(error)[:200]}") from None
            row = ragged[0]
            raise InputError(
                f"{self.path}:{row.number}: {row.actual_columns} fields, but the header has "
                f"{row.expected_columns}: {row.text[:_SHOWN_CHARACTERS]!r}"
            ) from None
