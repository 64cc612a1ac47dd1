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

    starts: list[int]  # the window from which each configuration holds
    digests: list[str]
    meters: list[str]  # only ever appended to, so that stored pages keep their columns


class Progress(Block):
    """Arrays by meter follow `Setup.meters`."""

    frontier: int | None = None  # the next slot to close; none until the community has started
    origin: int = DAWN  # the first slot
    forced: int = DAWN  # slots before this one close with whatever they have
    latest: Ints  # each meter's furthest slot
    channels: Ints  # the HAS bits of all it has ever reported
    open_slots: Ints  # slots from the frontier on that have a reading
    corrected: Ints  # windows whose corrections have not been passed on
    horizon: int = DAWN  # windows before this one can no longer be corrected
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
class Span:
    """The terms of a window, and the first window in which they no longer hold."""

    terms: Terms
    end: int


class Context:
    """One community, while intake works on one of its events."""

    def __init__(self, setup: Setup, progress: Progress, store: Store) -> None:
        self.setup, self.progress, self.store = setup, progress, store
        first = schedule_of(setup.digests[0], store)
        self.community = first.config.id
        self.clock: Clock = first.clock
        self.slots = self.clock.slots_per_window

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
    def window(self) -> int:
        """The window of the next slot to close."""
        return self.frontier // self.slots

    @property
    def first_unbegun_window(self) -> int:
        if self.progress.frontier in (None, self.progress.origin):
            return DAWN
        return -(-self.frontier // self.slots)

    @property
    def settings(self) -> IntakeSettings:
        window = FOREVER - 1 if self.progress.frontier is None else self.window
        return self.span(window).terms.config.intake

    @property
    def grace_slots(self) -> int:
        return -(-self.settings.grace_minutes // self.clock.interval_minutes)

    def span(self, window: int) -> Span:
        starts = self.setup.starts
        entry = bisect_right(starts, window) - 1
        schedule = schedule_of(self.setup.digests[entry], self.store)
        epoch = schedule.epoch_at(window)
        replaced = starts[entry + 1] if entry + 1 < len(starts) else FOREVER
        return Span(schedule.terms(epoch), min(schedule.end_of(epoch), replaced))

    def stretch(self, window: int) -> Span:
        """As `span`, but no further than the month's end: the most that one block may cover."""
        span, month = self.span(window), self.clock.period_windows(self.clock.period_of(window))
        return Span(span.terms, min(span.end, month.stop))

    def holding(self, terms: Terms) -> Holding:
        return _holding(terms, self._roster)


def new_progress() -> Progress:
    empty = np.zeros(0, np.int64)
    return Progress(latest=empty, channels=empty, open_slots=empty, corrected=empty)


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
        limit[number] = round(power_kw * 1000 / terms.clock.slots_per_window)
    return Holding(held, owner, declared, limit, metered)
