"""Which month and day a page shows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

from streams.errors import InputError, NotFoundError
from streams.ledger.communities import CommunityInfo

_YEARS = range(1970, 2200)


def checked_day(text: str) -> date:
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text) and int(text[:4]) in _YEARS:
            return date.fromisoformat(text)
    raise InputError(f"day is {text[:40]!r}: write one such as 2026-03-01")


def checked_period(text: str) -> str:
    if not (re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", text) and int(text[:4]) in _YEARS):
        raise InputError(f"period is {text[:40]!r}: write a month such as 2026-03")
    return text


@dataclass(frozen=True)
class PageDate:
    """The day and month that a page shows, and the first and last day that it could."""

    day: date
    first: date
    last: date

    @classmethod
    def of(
        cls,
        community: CommunityInfo,
        period: str | None = None,
        day: str | None = None,
        restated: Sequence[str] = (),
    ) -> Self:
        """Choose the day to show, by default the latest. `restated` months need have no bills."""
        if community.first_s is None or community.last_s is None:
            raise NotFoundError(f"{community.id} has no bills yet")
        first, last = (
            community.clock.local(start_s).date()
            for start_s in (community.first_s, community.last_s)
        )
        wanted = last
        months = [date.fromisoformat(f"{month}-01") for month in restated]
        first, last = min([first, *map(_end_of_month, months)]), max([last, *months])
        if day is not None:
            wanted = checked_day(day)
        elif period is not None:
            wanted = _end_of_month(date.fromisoformat(f"{checked_period(period)}-01"))
        return cls(min(max(wanted, first), last), first, last)

    @property
    def period(self) -> str:
        return f"{self.day:%Y-%m}"

    @property
    def days(self) -> list[date]:
        return [self.day.replace(day=n + 1) for n in range(_end_of_month(self.day).day)]

    def adjacent_day(self, step: int) -> str | None:
        day = self.day + timedelta(days=step)
        return day.isoformat() if self.first <= day <= self.last else None

    def adjacent_period(self, step: int) -> str | None:
        day = self.days[-1 if step > 0 else 0] + timedelta(days=step)
        return f"{day:%Y-%m}" if self.first <= day <= self.last else None


def _end_of_month(day: date) -> date:
    return (day.replace(day=28) + timedelta(days=4)).replace(day=1) - timedelta(days=1)
