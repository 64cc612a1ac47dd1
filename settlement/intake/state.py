"""What intake remembers of a community, besides its pages of readings, prices and forecasts."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.model.blocks import Block
from settlement.model.clock import Clock
from settlement.model.inputs import HAS_IN, HAS_OUT
from settlement.model.settings import IntakeSettings
from settlement.model.store import Store
from settlement.model.terms import DAWN, FOREVER, Terms, schedule_of
from settlement.numerics.arrays import Bools, Ints

_CHANNELS = {"import": HAS_IN, "load": HAS_IN, "export": HAS_OUT, "generation": HAS_OUT}


class Setup(Block):
    """Changes only with the configuration."""

    starts: list[int]  # the hour from which each configuration holds
    digests: list[str]
    meters: list[str]  # only ever appended to, so that stored pages keep their columns


class Progress(Block):
    """Arrays by meter follow `Setup.meters`."""

    frontier: int | None = None  # the next interval to close; none until the community has started
    origin: int = DAWN  # the first interval
    forced: int = DAWN  # intervals before this one close with whatever they have
    latest: Ints  # each meter's furthest interval
    channels: Ints  # the HAS bits of all it has ever reported
    open_intervals: Ints  # intervals from the frontier on that have a reading
    corrected: Ints  # hours whose corrections have not been passed on
    horizon: int = DAWN  # hours before this one can no longer be corrected
    held: int = 0  # blocks of readings that wait for the start
    announced: str = ""  # a digest of the last outlook
    unpriced: str = ""  # the missing price that holds the frontier back
    series: list[str] = []
    has_forecasts: bool = False


class Holding(NamedTuple):
    """Under one set of terms, by meter."""

    held: Bools
    owner: Ints
    declared: Ints  # HAS bits
    limit_wh: Ints
    metered_battery: Bools


@dataclass(frozen=True)
class TermsInForce:
    """The terms of an hour, and the first hour in which they no longer hold."""

    terms: Terms
    end: int


class Context:
    """One community, while intake works on one of its events."""

    def __init__(self, setup: Setup, progress: Progress, store: Store) -> None:
        self.setup, self.progress, self.store = setup, progress, store
        first = schedule_of(setup.digests[0], store)
        self.community = first.config.id
        self.clock: Clock = first.clock
        self.per_hour = self.clock.intervals_per_hour

    @cached_property
    def _roster(self) -> tuple[str, ...]:
        return tuple(self.setup.meters)

    @cached_property
    def column(self) -> dict[str, int]:
        return {meter: column for column, meter in enumerate(self.setup.meters)}

    @cached_property
    def has_plants(self) -> bool:
        """Under any of its configurations."""
        return any(schedule_of(digest, self.store).config.vpp for digest in self.setup.digests)

    @property
    def frontier(self) -> int:
        assert self.progress.frontier is not None
        return self.progress.frontier

    @property
    def hour(self) -> int:
        """The hour of the next interval to close."""
        return self.frontier // self.per_hour

    @property
    def first_unbegun_hour(self) -> int:
        if self.progress.frontier in (None, self.progress.origin):
            return DAWN
        return -(-self.frontier // self.per_hour)

    @property
    def settings(self) -> IntakeSettings:
        hour = FOREVER - 1 if self.progress.frontier is None else self.hour
        return self.terms_at(hour).terms.config.intake

    @property
    def grace_intervals(self) -> int:
        return -(-self.settings.grace_minutes // self.clock.interval_minutes)

    def terms_at(self, hour: int) -> TermsInForce:
        starts = self.setup.starts
        entry = bisect_right(starts, hour) - 1
        schedule = schedule_of(self.setup.digests[entry], self.store)
        epoch = schedule.epoch_at(hour)
        replaced = starts[entry + 1] if entry + 1 < len(starts) else FOREVER
        return TermsInForce(schedule.terms(epoch), min(schedule.end_of(epoch), replaced))

    def terms_in_month(self, hour: int) -> TermsInForce:
        """As `terms_at`, but no further than the month's end: the most that one block may cover."""
        in_force, month = self.terms_at(hour), self.clock.month_hours(self.clock.month_of(hour))
        return TermsInForce(in_force.terms, min(in_force.end, month.stop))

    def holding(self, terms: Terms) -> Holding:
        return _holding(terms, self._roster)


def new_progress() -> Progress:
    empty = np.zeros(0, np.int64)
    return Progress(latest=empty, channels=empty, open_intervals=empty, corrected=empty)


@lru_cache(maxsize=1024)
def _holding(terms: Terms, roster: tuple[str, ...]) -> Holding:
    column = {meter: number for number, meter in enumerate(roster)}
    held, metered = np.zeros((2, len(roster)), np.bool_)
    owner, declared, limit = np.zeros((3, len(roster)), np.int64)
    fleet = fleet_of(terms)
    for meter, place in terms.meters:
        number = column[meter.id]
        power_kw = terms.members[place].max_power_kw or terms.config.intake.max_power_kw
        held[number], owner[number], metered[number] = True, place, fleet.metered[place]
        declared[number] = sum({_CHANNELS[channel] for channel in meter.channels})
        limit[number] = round(power_kw * 1000 / terms.clock.intervals_per_hour)
    return Holding(held, owner, declared, limit, metered)
