"""Dates and times as files write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from settlement.model.base import FIRST_YEAR, LAST_YEAR
from settlement.model.clock import DAY_S, HOUR_S, utc

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_TIME = (
    r"(?P<hour>\d\d?):?(?P<minute>\d\d)(:?(?P<second>\d\d)([.,](?P<fraction>\d+))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<offset>z|utc|gmt|(utc|gmt)?[+-]\d\d(:?[0-5]\d)?)?"
)
_DATES = (
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
    r"(?P<day>\d\d?)\.?[- ](?P<name>[a-z]{3,9})\.?[-, ]+(?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_STAMPS = [re.compile(rf"([a-z]{{3,9}},? )??{d}((t|,?\s+){_TIME})?", re.ASCII) for d in _DATES]
_TIME_OF_DAY = re.compile(_TIME, re.ASCII)
_FULL_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(Z|[+-](0\d|1[0-3]):[0-5]\d)", re.ASCII)
_EPOCH = re.compile(r"(\d{10})(\d{3}|\.\d+)?", re.ASCII)
_NOT_A_TIME = "not a time; write one such as 2026-03-01T10:00:00+01:00"
_FIRST_DAY = date(1970, 1, 1).toordinal()


class Stamp(NamedTuple):
    wall_s: int  # since 1970, on the clock that it was written by
    offset_s: int
    has_offset: bool
    has_time: bool
    has_fraction: bool


def _fields(text: str) -> dict[str, str]:
    text = " ".join(text.lower().split())
    found = next(filter(None, (form.fullmatch(text) for form in _STAMPS)), None)
    return {name: value for name, value in found.groupdict().items() if value} if found else {}


def infer_date_order(texts: Iterable[str]) -> str | None:
    """Infer `dmy` or `mdy` from a number above 12, or `dmy` from dots; otherwise return None."""
    dotted = False
    for text in texts:
        if re.match(r"\d\d?[-/.]", text) and "one" in (fields := _fields(text)):
            if max(int(fields["one"]), int(fields["other"])) > 12:
                return "dmy" if int(fields["one"]) > 12 else "mdy"
            dotted |= fields["mark"] == "."
    return "dmy" if dotted else None


@lru_cache(maxsize=2**18)
def parse_stamp(text: str, order: str | None) -> Stamp:
    """Parse a date with an optional time and offset, or a Unix time. Raises `ValueError`."""
    if _FULL_ISO.fullmatch(text):  # as most large files have them, and so worth a quicker way
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            _check_year(moment.year)
            offset_s = int((moment.utcoffset() or timedelta()).total_seconds())
            return Stamp(int(moment.timestamp()) + offset_s, offset_s, True, True, False)
    if epoch := _EPOCH.fullmatch(text):
        _check_year(utc(int(epoch[1])).year)
        return Stamp(int(epoch[1]), 0, True, True, bool((epoch[2] or "").strip(".0")))
    fields = _fields(text)
    if not fields:
        raise ValueError(_NOT_A_TIME)
    midnight = (_date(fields, order).toordinal() - _FIRST_DAY) * DAY_S
    time = _time(fields) if "hour" in fields else Stamp(0, 0, False, False, False)
    return time._replace(wall_s=midnight + time.wall_s)


def parse_time_of_day(text: str) -> Stamp:
    found = _TIME_OF_DAY.fullmatch(text.lower())
    if not found or ":" not in text:
        raise ValueError("not a time of day; write one such as 10:15")
    return _time({name: value for name, value in found.groupdict().items() if value})


def _date(fields: dict[str, str], order: str | None) -> date:
    if "one" in fields:
        if order is None and int(fields["one"]) != int(fields["other"]):
            cause = "the day or the month may come first; add the option `date_order` dmy or mdy"
            raise ValueError(cause)
        day, month = (fields["one"], fields["other"])[:: -1 if order == "mdy" else 1]
    else:
        name = fields.get("name", "")[:3]
        day = fields["day"]
        month = fields.get("month") or str(name in _MONTHS and _MONTHS.index(name) + 1)
    year = int(fields["year"]) + 2000 * (len(fields["year"]) == 2)
    _check_year(year)
    try:
        return date(year, int(month), int(day))
    except ValueError:
        raise ValueError(_NOT_A_TIME) from None


def _check_year(year: int) -> None:
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(f"the year must be from {FIRST_YEAR} to {LAST_YEAR}")


def _time(fields: dict[str, str]) -> Stamp:
    hour, minute, second = (int(fields.get(name, 0)) for name in ("hour", "minute", "second"))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"] == "pm") if 0 < hour <= 12 else 99
    seconds = hour * HOUR_S + minute * 60 + second
    digits = re.sub(r"\D", "", fields.get("offset", ""))
    offset = int(digits[:2] or 0) * HOUR_S + int(digits[2:] or 0) * 60
    if minute > 59 or second > 59 or seconds > DAY_S or offset > 14 * HOUR_S:
        raise ValueError(_NOT_A_TIME)
    offset *= -1 if "-" in fields.get("offset", "") else 1
    return Stamp(
        seconds, offset, "offset" in fields, True, int(fields.get("fraction", "0")[:9]) > 0
    )


def offsets_at(wall_s: int, zone: ZoneInfo) -> tuple[int, int]:
    """Return a wall-clock time's UTC offsets in seconds, before and after any clock change."""
    # They are equal on most days, fall for a repeated time, and rise for a skipped one.
    moment = utc(wall_s).replace(tzinfo=zone)
    before, after = (wall_s - int(moment.replace(fold=fold).timestamp()) for fold in (0, 1))
    return before, after


def moment_s(text: str, zone: ZoneInfo) -> int:
    """Parse one timestamp to UTC seconds, in `zone` if it has no offset. Raises `ValueError`."""
    stamp = parse_stamp(text, infer_date_order([text]))
    if not stamp.has_time:
        raise ValueError("the time of day is missing; write it as in 2026-03-01T10:00:00+01:00")
    before, after = (stamp.offset_s,) * 2 if stamp.has_offset else offsets_at(stamp.wall_s, zone)
    if before != after:
        raise ValueError(f"the clocks of {zone.key} skip or repeat it; add the UTC offset")
    return stamp.wall_s - before
