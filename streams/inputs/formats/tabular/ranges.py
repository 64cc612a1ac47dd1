"""Split cells that hold both a start and an end, as in `02.03.2026 00:00 - 00:15`."""

import re

import pyarrow as pa

from streams.inputs.tables.table import Chunk
from streams.inputs.tables.text import decoded

_CLOCK = r"\d\d?:\d\d(?::\d\d)?"
_RANGE = re.compile(
    rf"(?P<start>(?P<day>.{{0,30}}?){_CLOCK}(?: ?[ap]m)?(?:z|[+-]\d\d:?\d\d)??)"
    r"(?P<mark> +(?:-|to|bis) +| *[–—/] *|-)"
    rf"(?P<end>(?P<end_day>\d.{{5,30}}?[ t])?{_CLOCK}(?: ?[ap]m)?(?:z|[+-]\d\d:?\d\d)?)",
    re.IGNORECASE,
)


def split_ranges(chunk: Chunk, column: str) -> tuple[Chunk, Chunk] | None:
    """Split a column of time ranges into a chunk of starts and one of ends; None if it is not."""
    first = _RANGE.fullmatch(decoded(chunk.cells[column][0].as_py() or b"").strip())
    if not first or (first["day"].endswith("T") and first["mark"] == "-"):
        return None
    texts = chunk.distinct(column)[0]
    found = [match for text in texts if (match := _RANGE.fullmatch(text))]
    # 10:00-05:00 may be an offset from UTC, but those do not move with the time.
    if first["mark"] == "-" and not first["end_day"] and not _ends_follow_starts(found):
        return None
    sides = chunk.parsed(column, _sides)

    def side(place: int) -> Chunk:
        cells = pa.array([text.encode() for text in sides[:, place].tolist()], pa.binary())
        return Chunk(chunk.table, chunk.cells | {column: cells}, chunk.line)

    return side(0), side(1)


def _ends_follow_starts(found: list[re.Match[str]]) -> bool:
    def minutes(text: str) -> int:
        hour, minute = re.findall(r"(\d\d?):(\d\d)", text)[0]
        return 60 * int(hour) + int(minute)

    ends = {minutes(match["end"]) for match in found}
    short = sum(0 < (minutes(m["end"]) - minutes(m["start"])) % 1440 <= 120 for m in found)
    return 2 * short > len(found) and (len(ends) > 1 or min(ends) % 30 > 0)


def _sides(text: str) -> tuple[str, str]:
    if not (found := _RANGE.fullmatch(text)):
        raise ValueError("not a range of times, as the first row has")
    return found["start"], found["end"] if found["end_day"] else found["day"] + found["end"]
