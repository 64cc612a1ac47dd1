"""Time stamps in files."""

from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

from settlement.model.base import FIRST_YEAR, LAST_YEAR


@lru_cache(maxsize=2**18)
def stamp_s(text: str, zone: ZoneInfo) -> int:
    """An ISO 8601 stamp, on the community's clock unless it has an offset."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("not a time; write one such as 2026-03-01T10:00:00+01:00") from None
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f"the year must be from {FIRST_YEAR} to {LAST_YEAR}")
    if moment.microsecond:
        raise ValueError("a stamp has whole seconds")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(f"the clocks of {zone.key} skip or repeat it; add the UTC offset")
    return int(moment.timestamp())
