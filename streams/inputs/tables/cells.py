"""What CSV files, workbooks and Parquet files have in common: a header, cells, and footers."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from settlement.numerics.arrays import Ints

MAX_TITLE_ROWS = 100
IsHeader = Callable[[list[str]], bool]
Blocks = Iterator[tuple[list[Any], Ints]]  # Arrow columns of bytes, null if empty; each row's line
_FIGURE = re.compile(
    r"(grand )?(total[ei]?s?|totaal|sum(me|ma)?|gesamt\w*|average|mean|mittel\w*|durchschnitt"
    r"|m(ax|in)(imum)?|count|anzahl)\b.*",
    re.IGNORECASE | re.DOTALL,
)
_REMARK = re.compile(
    r"\W*(generated|exported|created|printed|downloaded|erstellt|exportiert|source|quelle|notes?"
    r"|hinweis|disclaimer|copyright|end of)\b.*",
    re.IGNORECASE | re.DOTALL,
)
_WHEN = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d\d|(?<![.,\d])\d{8}")
_UNIT = re.compile(r"[\[(]?[km]?wh?[\])]?", re.IGNORECASE)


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
    next_table: set[str] = field(default_factory=set)
    """First cells that begin another table, whose rows may have any width. The reader adds them."""


def padded(names: list[str], width: int) -> list[str]:
    """Return the header for rows that have none: `names`, and no name for further columns."""
    return names + [""] * (width - len(names))


def find_header(rows: Iterable[list[str]], is_header: IsHeader) -> int | None:
    """Return the index of the first recognised header row, or else of the first widest row."""
    widths = []
    for number, row in enumerate(rows):
        if is_header(row):
            return number
        widths.append(sum(bool(cell.strip()) for cell in row))
    return widths.index(max(widths)) if any(widths) else None


def is_footer(row: list[str]) -> bool:
    """Whether a row looks like a total or a remark. A meter called Max has a time in its row."""
    filled = [cell.strip() for cell in row if cell.strip()]
    if not filled or filled[0][0].isdigit():
        return False
    if len(filled) <= 2 and _REMARK.fullmatch(filled[0]):
        return True
    is_sentence = len(filled[0].split()) > 2 and not re.search(r"\d", "".join(filled[1:]))
    is_figure = _FIGURE.fullmatch(filled[0]) and not _WHEN.search(" ".join(filled[1:]))
    return bool(is_sentence or is_figure)


def is_row_of_units(row: list[str]) -> bool:
    has_unit = any(_UNIT.fullmatch(cell.strip()) for cell in row)
    return has_unit and not re.search(r"\d", "".join(row))
