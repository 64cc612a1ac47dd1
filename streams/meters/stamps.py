"""Time stamps in files: ISO 8601, on the community's clock unless they have an offset."""

import re
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

from settlement.model.base import FIRST_YEAR, LAST_YEAR

# `fromisoformat` alone would read 2026-03-01+01:00 as one o'clock, and T10.30 as ten.
_STAMP = re.compile(
    r"\d{4}-?\d\d-?\d\d(?P<time>[T ]\d\d:?\d\d(:?\d\d(\.\d+)?)?(Z|[+-]\d\d(:?[0-5]\d)?)?)?"
)
_NOT_A_TIME = "not a time; write one such as 2026-03-01T10:00:00+01:00"


@lru_cache(maxsize=2**18)
def stamp_s(text: str, zone: ZoneInfo, *, dates: bool = False, fractions: bool = False) -> int:
    """`dates` lets a day stand for its midnight. `fractions` of a second are dropped if allowed."""
    form = _STAMP.fullmatch(text)
    if form is None:
        raise ValueError(_NOT_A_TIME)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(_NOT_A_TIME) from None
    if not form["time"] and not dates:
        raise ValueError("the time of day is missing; write it as in 2026-03-01T10:00:00+01:00")
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f"the year must be from {FIRST_YEAR} to {LAST_YEAR}")
    if moment.microsecond and not fractions:
        raise ValueError("an interval starts on a whole second")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(f"the clocks of {zone.key} skip or repeat it; add the UTC offset")
    return int(moment.timestamp())
