"""Rows that stand among a table's rows and hold no data: footers, and a row of units."""

import re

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
