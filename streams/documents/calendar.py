"""Which period and day a page shows."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

from settlement.model.invoicing import first_day, last_day, months_in
from streams.documents.language import _
from streams.errors import InputError, NotFoundError
from streams.ledger.communities import CommunityInfo

_YEARS = range(1970, 2200)


def checked_day(text: str) -> date:
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text) and int(text[:4]) in _YEARS:
            return date.fromisoformat(text)
    raise InputError(_("day is %(given)s: write one such as 2026-03-01", given=repr(text[:40])))


def checked_period(text: str) -> str:
    if not (re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", text) and int(text[:4]) in _YEARS):
        raise InputError(f"period is {text[:40]!r}: write a month such as 2026-03")
    return text


@dataclass(frozen=True)
class PageDate:
    """The period and the day that a page shows, and the first and last day with bills."""

    period: str  # a month, a quarter, a half-year or a year
    day: date
    first: date
    last: date

    @classmethod
    def of(
        cls, community: CommunityInfo, period: str | None = None, day: str | None = None
    ) -> Self:
        """Choose a day and its month, or a period and its last billed day, or else the latest."""
        if community.first_s is None or community.last_s is None:
            raise NotFoundError(_("%(community)s has no bills yet", community=community.id))
        first, last = (
            community.clock.local(start_s).date()
            for start_s in (community.first_s, community.last_s)
        )
        if day is not None or period is None:
            wanted = last if day is None else checked_day(day)
            return cls(f"{wanted:%Y-%m}", wanted, first, last)
        known = re.fullmatch(r"[0-9]{4}(-(0[1-9]|1[0-2]|Q[1-4]|H[12]))?", period)
        if not (known and int(period[:4]) in _YEARS):
            cause = _("Choose a month, a quarter or a year, such as 2026-03, 2026-Q1 or 2026.")
            raise InputError(cause)
        return cls(period, min(max(last, first_day(period)), last_day(period)), first, last)

    @property
    def month(self) -> str:
        return f"{self.day:%Y-%m}"

    @property
    def months(self) -> list[str]:
        return months_in(self.period)

    @property
    def days(self) -> list[date]:
        return [self.day.replace(day=n + 1) for n in range(last_day(self.month).day)]

    @property
    def week(self) -> list[date]:
        """Seven days of the month, which end with the day if they can."""
        return self.days[max(self.day.day - 7, 0) :][:7]

    @property
    def around(self) -> list[str]:
        """The month, the quarter and the year of the day."""
        return [self.month, f"{self.day.year}-Q{(self.day.month + 2) // 3}", str(self.day.year)]

    def adjacent_day(self, step: int) -> str | None:
        day = self.day + timedelta(days=step)
        return day.isoformat() if (day <= self.last if step > 0 else day >= self.first) else None

    def adjacent_period(self, step: int) -> str | None:
        length, start = len(self.months), self.months[0]
        year, month = divmod(12 * int(start[:4]) + int(start[5:]) - 1 + step * length, 12)
        part = {1: f"-{month + 1:02}", 3: f"-Q{month // 3 + 1}", 6: f"-H{month // 6 + 1}", 12: ""}
        months = months_in(period := f"{year}{part[length]}")
        if step > 0:
            return period if months[0] <= f"{self.last:%Y-%m}" else None
        return period if months[-1] >= f"{self.first:%Y-%m}" else None
