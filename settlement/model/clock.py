"""A community's time grid.

A slot numbers an interval and a window numbers an hour, both from 1970 on. They count real time,
so a clock change neither skips nor repeats one.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from settlement.numerics.arrays import Ints

HOUR_S = 3600
DAY_S = 86_400
_THURSDAY = 3  # 1970-01-01, with Monday as 0


def utc(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def utc_text(seconds: int) -> str:
    """`2026-03-01T10:00:00Z`, for any year."""
    return f"{np.datetime64(int(seconds), 's')}Z"


def offset_s(zone: ZoneInfo, seconds: int) -> int:
    offset = datetime.fromtimestamp(seconds, zone).utcoffset()
    assert offset is not None
    return int(offset.total_seconds())


@dataclass(frozen=True)
class LocalHours:
    """Windows as the community's clock shows them."""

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
        """How long after the UTC hour the local hour begins, as in India or Adelaide."""
        return -offset_s(self.zone, int(datetime(2025, 1, 1, tzinfo=UTC).timestamp())) % HOUR_S

    @property
    def interval_s(self) -> int:
        return self.interval_minutes * 60

    @property
    def slots_per_window(self) -> int:
        return 60 // self.interval_minutes

    def slot_start(self, slot: int) -> int:
        return slot * self.interval_s + self.phase_s

    def window_start(self, window: int) -> int:
        return window * HOUR_S + self.phase_s

    def window_at(self, seconds: int) -> int:
        return (seconds - self.phase_s) // HOUR_S

    def seconds(self, moment: datetime) -> int:
        return int((moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).timestamp())

    def window_of(self, moment: datetime) -> int:
        return self.window_at(self.seconds(moment))

    def local(self, seconds: int) -> datetime:
        return datetime.fromtimestamp(seconds, self.zone)

    def period_of(self, window: int) -> str:
        return f"{self.local(self.window_start(window)):%Y-%m}"

    def period_windows(self, period: str) -> range:
        year, month = map(int, period.split("-"))
        following = datetime(year + month // 12, month % 12 + 1, 1)
        return range(self.window_of(datetime(year, month, 1)), self.window_of(following))

    def day_windows(self, day: date) -> range:
        days = (day, day + timedelta(days=1))
        return range(*(self.window_of(datetime.combine(midnight, time())) for midnight in days))

    def local_minutes(self, windows: Ints) -> Ints:
        """The minute of the day at which each of their slots begins."""
        within = np.arange(0, 60, self.interval_minutes)
        return np.ravel(self.local_hours(windows).hour[:, None] * 60 + within)

    def local_hours(self, windows: Ints) -> LocalHours:
        starts = windows * HOUR_S + self.phase_s
        local = starts + np.array([offset_s(self.zone, s) for s in starts.tolist()], np.int64)
        months = local.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
        return LocalHours(
            hour=local % DAY_S // HOUR_S,
            weekday=(local // DAY_S + _THURSDAY) % 7,
            month=months % 12 + 1,
        )
