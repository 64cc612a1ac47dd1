"""A community's time grid.

Intervals and hours go by their numbers, counted from 1970 on. They count real time, so a clock
change neither skips nor repeats one. A month goes by its name, such as `2026-03`.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from difflib import get_close_matches
from functools import cached_property
from typing import Annotated, TypeVar
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from pydantic import AfterValidator

from settlement.numerics.arrays import Bools, Ints, is_multiple

HOUR_S = 3600
DAY_S = 86_400
_THURSDAY = 3  # 1970-01-01, with Monday as 0
_Time = TypeVar("_Time", int, Ints)


def utc(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def utc_text(seconds: int) -> str:
    """Format seconds since 1970 as `2026-03-01T10:00:00Z`, for any year."""
    return f"{np.datetime64(int(seconds), 's')}Z"


def offset_s(zone: ZoneInfo, seconds: int) -> int:
    offset = datetime.fromtimestamp(seconds, zone).utcoffset()
    assert offset is not None
    return int(offset.total_seconds())


def local_seconds(zone: ZoneInfo, seconds: Ints) -> Ints:
    """Convert UTC seconds to a zone's local time, in seconds since its local 1970."""
    return seconds + np.array([offset_s(zone, moment) for moment in seconds.tolist()], np.int64)


def weekday_of(local_s: Ints) -> Ints:
    return (local_s // DAY_S + _THURSDAY) % 7


def month_number_of(local_s: Ints) -> Ints:
    return local_s.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12 + 1


def _known_zone(name: str) -> str:
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        close = get_close_matches(name[:100], sorted(available_timezones()), n=1)
        hint = f'did you mean "{close[0]}"?' if close else 'write one such as "Europe/Vienna"'
        raise ValueError(f"not a time zone; {hint}") from None
    if name == "localtime":
        raise ValueError('differs between machines; write a zone such as "Europe/Vienna"')
    winter, summer = (int(datetime(2025, m, 1, tzinfo=UTC).timestamp()) for m in (1, 7))
    if (offset_s(zone, winter) - offset_s(zone, summer)) % HOUR_S:
        raise ValueError("its clock changes by part of an hour; use a fixed-offset zone")
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]


@dataclass(frozen=True)
class LocalHours:
    """The local hour of day, weekday and month of some hours."""

    hour: Ints
    weekday: Ints  # Monday is 0
    month: Ints  # January is 1


@dataclass(frozen=True)
class Clock:
    timezone: str
    interval_minutes: int

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def phase_s(self) -> int:
        """The seconds from the UTC hour to the start of the local hour, as in India."""
        return -offset_s(self.zone, int(datetime(2025, 1, 1, tzinfo=UTC).timestamp())) % HOUR_S

    @property
    def interval_s(self) -> int:
        return self.interval_minutes * 60

    @property
    def intervals_per_hour(self) -> int:
        return 60 // self.interval_minutes

    def interval_start(self, interval: _Time) -> _Time:
        return interval * self.interval_s + self.phase_s

    def hour_start(self, hour: _Time) -> _Time:
        return hour * HOUR_S + self.phase_s

    def interval_at(self, seconds: _Time) -> _Time:
        return (seconds - self.phase_s) // self.interval_s

    def hour_at(self, seconds: _Time) -> _Time:
        return (seconds - self.phase_s) // HOUR_S

    def is_on_grid(self, seconds: Ints) -> Bools:
        return is_multiple(seconds - self.phase_s, self.interval_s)

    def seconds(self, moment: datetime) -> int:
        return int((moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).timestamp())

    def hour_of(self, moment: datetime) -> int:
        return self.hour_at(self.seconds(moment))

    def local(self, seconds: int) -> datetime:
        return datetime.fromtimestamp(seconds, self.zone)

    def month_of(self, hour: int) -> str:
        return f"{self.local(self.hour_start(hour)):%Y-%m}"

    def month_hours(self, month: str) -> range:
        year, number = map(int, month.split("-"))
        following = datetime(year + number // 12, number % 12 + 1, 1)
        return range(self.hour_of(datetime(year, number, 1)), self.hour_of(following))

    def months(self, first_hour: int, end_hour: int) -> list[str]:
        """Return the names of the months that the hours up to `end_hour` touch."""
        if first_hour >= end_hour:
            return []
        first, last = (np.datetime64(self.month_of(hour)) for hour in (first_hour, end_hour - 1))
        return [str(month) for month in np.arange(first, last + 1)]

    def day_hours(self, day: date) -> range:
        days = (day, day + timedelta(days=1))
        return range(*(self.hour_of(datetime.combine(midnight, time())) for midnight in days))

    def local_minutes(self, hours: Ints) -> Ints:
        """Return the local minute of the day at which each interval of the hours begins."""
        within = np.arange(0, 60, self.interval_minutes)
        return np.ravel(self.local_hours(hours).hour[:, None] * 60 + within)

    def local_hours(self, hours: Ints) -> LocalHours:
        local = local_seconds(self.zone, self.hour_start(hours))
        return LocalHours(local % DAY_S // HOUR_S, weekday_of(local), month_number_of(local))
