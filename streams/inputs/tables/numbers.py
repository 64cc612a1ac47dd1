"""Numbers as people write them, with a decimal point or comma and perhaps grouped thousands."""

import math
import re
from collections.abc import Iterable

_ABSENT = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none", "unknown", "unavailable"}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPS = " '’\u00a0\u202f"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other}{_GROUPS}]\d{{3}})+)(\{mark}\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_NAMES = {".": "point", ",": "comma"}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most of the unambiguous cells need, or None on a tie."""
    votes = 0
    for cell in cells:
        point, comma = (bool(form.fullmatch(cell)) for form in _FORMS.values())
        votes += point - comma
    return None if not votes else "." if votes > 0 else ","


def could_be_thousands(cell: str, mark: str) -> bool:
    found = _EITHER.fullmatch(cell)
    return bool(found and found[1] == mark)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, or a marker such as `n/a`."""
    plain = cell.replace("−", "-")
    return cell.lower() in _ABSENT or any(form.fullmatch(plain) for form in _FORMS.values())


def number(text: str, mark: str) -> float:
    """Parse a number with the given decimal mark; NaN if it is absent. Raises `ValueError`."""
    if text.lower() in _ABSENT:
        return math.nan
    text = text.replace("−", "-")
    if _FORMS[mark].fullmatch(text) and re.match(r"[^eE]*\d", text):
        digits = re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
        if math.isfinite(value := float(digits)):
            return value
    example = f"0{mark}25, with a {_NAMES[mark]}"
    raise ValueError(f"not a number; write one such as {example}, or leave it empty")
