"""The days on which banks move euros (TARGET), and on which they take a file of debits."""

from collections.abc import Collection
from datetime import date, timedelta
from functools import cache

_DAY = timedelta(days=1)
_MOST_AHEAD = timedelta(days=14)


def business_day(day: date, step: timedelta = _DAY) -> date:
    """Return the day itself if banks are open on it, and otherwise the next on which they are."""
    while day.weekday() > 4 or day in _closing_days(day.year):
        day += step
    return day


def first_collection_day(today: date) -> date:
    """Return the first day for a debit whose file goes to the bank as soon as it can."""
    return business_day(business_day(today) + _DAY)


def submission_days(collection_days: Collection[date]) -> tuple[date, date]:
    """Return the first and the last day on which a bank takes a file with these debits."""
    return max(collection_days) - _MOST_AHEAD, business_day(min(collection_days) - _DAY, -_DAY)


@cache
def _closing_days(year: int) -> set[date]:
    from holidays import financial_holidays

    return set(financial_holidays("ECB", years=year))
