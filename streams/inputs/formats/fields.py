"""Parse the numbers, times and units of operators' messages. Faults raise `ValueError`."""

import re
from zoneinfo import ZoneInfo

from settlement.model.clock import DAY_S, HOUR_S
from streams.inputs.tables.stamps import offsets_at, parse_stamp

MAX_DURATION_S = 400 * DAY_S
WH_PER = {"wh": 1.0, "kwh": 1e3, "mwh": 1e6}
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_DURATION = re.compile(r"PT([1-9]\d{0,3})([MH])", re.ASCII)


def decimal(text: str) -> float:
    if not _DECIMAL.fullmatch(text) or abs(value := float(text)) > 1e12:
        raise ValueError(f"{text[:20]!r} is not a number, or is too large")
    return value


def ordinal(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,6}", text):
        raise ValueError(f"{text[:20]!r} is not a whole number from 1")
    return int(text)


def duration_s(text: str) -> int:
    if not (found := _DURATION.fullmatch(text)):
        raise ValueError(f"the resolution {text[:20]!r} is not minutes or hours, such as PT15M")
    return int(found[1]) * (HOUR_S if found[2] == "H" else 60)


def instant_s(text: str, zone: ZoneInfo | None = None) -> int:
    """Parse a timestamp to UTC seconds. One without an offset is on the clock of `zone`."""
    try:
        stamp = parse_stamp(text[:60], None)
    except ValueError as error:
        raise ValueError(f"{text[:40]!r}: {error}") from None
    if stamp.has_offset:
        return stamp.wall_s - stamp.offset_s
    if zone is None:
        raise ValueError(f"{text[:40]!r} has no UTC offset")
    before, after = offsets_at(stamp.wall_s, zone)
    if before != after:
        raise ValueError(f"{text[:40]!r} has no UTC offset, and {zone} skips or repeats it")
    return stamp.wall_s - before


def created_s(text: str) -> int:
    """Parse a creation time to seconds, or 0 if empty. It only orders versions, so UTC will do."""
    return instant_s(text, ZoneInfo("UTC")) if text else 0
