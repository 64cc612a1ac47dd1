"""A CSV file as chunks of named text columns that know their line numbers."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from settlement.arrays import Bools, Floats, Ints
from streams.errors import InputError, unreadable
from streams.meters.splitting import SHOWN_CHARACTERS, open_csv

MAX_FILE_BYTES = 20 * 10**9
_NOT_UTF8 = "not UTF-8; save the file with that encoding"


def printable(path: Path) -> str:
    """A file's name as records carry it, even if the name is not UTF-8."""
    return str(path).encode(errors="replace").decode()


def column_name(text: str) -> str:
    """The form in which columns' names are compared."""
    return "_".join(unicodedata.normalize("NFKC", text).lower().split())


@dataclass(frozen=True)
class Chunk:
    path: Path
    cells: dict[str, Any]
    line: Ints

    def __len__(self) -> int:
        return len(self.line)

    def refuse(self, faulty: Bools, column: str, cause: str) -> None:
        """Raises `InputError` for the first faulty row, if there is one."""
        if faulty.any():
            row = int(np.argmax(faulty))
            found = self.cells[column][row].as_py() or b""
            shown = repr(found.decode(errors="replace")[:SHOWN_CHARACTERS]) if found else "empty"
            raise InputError(f"{self.path}:{self.line[row]}: {column} is {shown}: {cause}")

    def numbers(self, column: str) -> Floats:
        """NaN where the cell is empty."""
        cells = self.cells[column]
        try:
            values: Floats = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
            if np.isfinite(values).sum() == len(cells) - cells.null_count:
                return values
        except pa.ArrowInvalid:
            pass
        return np.asarray(self.parsed(column, _number), np.float64)

    def parsed(self, column: str, parse: Callable[[str], float | str]) -> Any:
        """Each distinct text is parsed once. `parse` raises `ValueError` with the cause."""
        coded = pc.dictionary_encode(self.cells[column], null_encoding="encode")
        codes = coded.indices.to_numpy()
        values = []
        for code, cell in enumerate(coded.dictionary.to_pylist()):
            try:
                values.append(parse((cell or b"").decode().strip()))
            except ValueError as error:
                cause = _NOT_UTF8 if isinstance(error, UnicodeError) else str(error)
                self.refuse(codes == code, column, cause)
        return np.array(values)[codes]


def _number(text: str) -> float:
    if not text:
        return np.nan
    try:
        # `float` would also read 1_5 and other scripts' digits.
        value = float(text) if text.isascii() and "_" not in text else np.nan
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError("not a number; write one such as 0.25, with a point, or leave it empty")
    return value


class Table:
    def __init__(self, path: Path) -> None:
        self.path = path
        _check_file(path)
        with open_csv(path) as file:
            self._header = file.header
        self.columns = [column_name(name) for name in self._header.names]
        if any("\udc80" <= character <= "\udcff" for character in "".join(self.columns)):
            raise self.header_fault(_NOT_UTF8)
        for name, count in Counter(self.columns).items():
            if name and count > 1:
                raise self.header_fault(f"the column {name!r} appears twice")

    def header_fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self._header.line}: {cause}")

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.columns:
                found = ", ".join(map(repr, self._header.names))[:200]
                raise self.header_fault(
                    f"there is no column {name!r}; the first row must be the header, "
                    f"and has {found}"
                )

    def chunks(self) -> Iterator[Chunk]:
        """Rows of empty cells are left out."""
        with open_csv(self.path) as file:
            for columns, line in file.blocks():
                if all(column.null_count for column in columns):
                    filled = np.any([np.asarray(column.is_valid()) for column in columns], axis=0)
                    columns, line = [column.filter(filled) for column in columns], line[filled]
                if len(line):
                    yield Chunk(self.path, dict(zip(self.columns, columns, strict=True)), line)


def _check_file(path: Path) -> None:
    with unreadable(path):
        status = path.stat()
    if S_ISDIR(status.st_mode):
        raise InputError(f"{path}: is a folder; name the files in it")
    if not S_ISREG(status.st_mode):
        raise InputError(f"{path}: is a pipe or a device; save its content as a file")
    if status.st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: a file has at most {MAX_FILE_BYTES // 10**9} GB; split it")
