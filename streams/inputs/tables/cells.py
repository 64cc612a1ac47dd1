"""What CSV files, workbooks and Parquet files have in common: a header, and blocks of cells."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from settlement.numerics.arrays import Ints

MAX_TITLE_ROWS = 100
IsHeader = Callable[[list[str]], bool]
Blocks = Iterator[tuple[list[Any], Ints]]  # Arrow columns of bytes, null if empty; each row's line


@dataclass(frozen=True)
class Cells:
    name: str  # of the file, and of the sheet if there are several
    header: list[str]
    line: int
    blocks: Callable[[], Blocks]
    titles: list[str] = field(default_factory=list)  # the text above the header
    separator: str | None = None  # None where numbers are typed, and so have a decimal point
    spare: set[int] = field(default_factory=set)
    """The columns that a row may omit at its end. The table's reader adds its unused ones."""


def find_header(rows: Iterable[list[str]], is_header: IsHeader) -> int | None:
    """Return the index of the first recognised header row, or else of the first widest row."""
    widths = []
    for number, row in enumerate(rows):
        if is_header(row):
            return number
        widths.append(sum(bool(cell.strip()) for cell in row))
    return widths.index(max(widths)) if any(widths) else None
