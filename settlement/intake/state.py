"""The state that intake stores for a community, besides readings, prices and forecasts."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.model.blocks import Block
from settlement.model.clock import Clock
from settlement.model.codec import encode, load
from settlement.model.formats import FORMATS
from settlement.model.handoffs import NO_FIGURES
from settlement.model.inputs import (
    HAS_IN,
    HAS_OUT,
    Readings,
    allotment_of,
    is_allotment,
    meter_named,
)
from settlement.model.sections.settings import IntakeSettings
from settlement.model.store import Store
from settlement.model.terms import EARLIEST, NEVER, Terms, schedule_of, without
from settlement.numerics.arrays import Bools, Ints

_CHANNELS = {"import": HAS_IN, "load": HAS_IN, "export": HAS_OUT, "generation": HAS_OUT}


Timeline = list[tuple[int, str]]  # each value with its first hour, starting at `EARLIEST`


class Setup(Block):
    """A community's timeline of configurations, and the meter of each column of its pages."""

    starts: list[int]  # the hour from which each configuration holds
    digests: list[str]
    meters: list[str]  # only ever appended to, so that stored pages keep their columns
    # The timeline with the pending edits applied. A restatement puts it in force.
    requested: Timeline = []

    @property
    def timeline(self) -> Timeline:
        return list(zip(self.starts, self.digests, strict=True))


class Progress(Block):
    """How far intake has got with a community. Arrays by meter follow `Setup.meters`."""

    frontier: int | None = None  # the next interval to close; none until the community has started
    origin: int = EARLIEST  # the first interval
    forced: int = EARLIEST  # intervals before this one close with whatever they have
    latest: Ints = NO_FIGURES  # each meter's furthest interval
    channels: Ints = NO_FIGURES  # the HAS bits of every channel that each meter has reported
    open_intervals: Ints = NO_FIGURES  # intervals from the frontier on that have a reading
    corrected: Ints = NO_FIGURES  # hours whose corrections have not been passed on
    horizon: int = EARLIEST  # hours before this one can no longer be corrected
    held: int = 0  # the number of blocks of readings that are buffered until the start
    announced: str = ""  # a digest of the last outlook
    unpriced: str = ""  # the missing price that holds the frontier back
    series: list[str] = []
    has_forecasts: bool = False
    quarantined: dict[int, int] = {}  # by day, the rows that only the terms have refused
    late_prices: list[tuple[str, int]] = []  # series and days that a restatement would change
    unsurveyed: int = EARLIEST  # from this hour on, readings or terms are newer than the survey
    absent_until: int = EARLIEST  # from this hour on, every member is billed
    reported_until: int | None = None  # as in `Closed`, of what closed last
    stalled: bool = False  # a delivery waits for a price
    final_until: int = EARLIEST  # months before this hour were final when an order arrived
    inner: list[str] = []  # meters that have been reported as counted by another
    allotted: bool = False  # an operator's allotment has come, so each meter has a column for one
    # Control's clock, which `control` explains.
    reported: Ints = NO_FIGURES  # each meter's furthest interval with all of its channels
    awaited: int = EARLIEST  # the meters that report live have reported the intervals before it
    live: list[int] = []  # the columns of those meters
    ticked: int = EARLIEST  # the interval that has begun by the wall clock
    batched: int = EARLIEST  # the last interval whose readings were one batch message
    is_priced: bool = True  # the frontier's hour has its prices
    announced_ahead: list[int] = []  # `awaited` and the interval of control's last outlook


class Absences(Block):
    """The timeline of the members that are not billed, encoded as `terms.without` takes them."""

    timeline: Timeline = [(EARLIEST, "")]


class MeterTerms(NamedTuple):
    """What one set of terms says about each meter, as arrays by column."""

    held: Bools  # some member holds the meter
    owner: Ints
    declared: Ints  # HAS bits
    limit_wh: Ints
    metered_battery: Bools
    accepted: Bools  # the column is a held meter, or its allotment
    awaited: Bools  # it is such an allotment, and the operator's figures are billed


class TermsInForce(NamedTuple):
    """The terms of an hour, and the first hour in which they no longer hold."""

    terms: Terms
    end: int


class IntakeContext:
    """One community's stored state and terms, loaded while intake handles one event."""

    def __init__(self, setup: Setup, progress: Progress, store: Store, version: int) -> None:
        self.setup, self.progress, self.store, self.version = setup, progress, store, version
        self.rules, first = FORMATS[version], schedule_of(setup.digests[0], store)
        self.community = first.config.id
        self.clock: Clock = first.clock
        self.per_hour = self.clock.intervals_per_hour
        self._timeline = setup.timeline

    @cached_property
    def _roster(self) -> tuple[str, ...]:
        return tuple(self.setup.meters)

    @cached_property
    def column(self) -> dict[str, int]:
        return {meter: column for column, meter in enumerate(self.setup.meters)}

    @cached_property
    def by_id(self) -> Ints:
        """The meters' columns, in the order of their ids."""
        columns = np.array([column for _, column in sorted(self.column.items())], np.int64)
        return columns[self.is_meter[columns]]

    @cached_property
    def allotment(self) -> Ints:
        """The column of each column's allotment, or the column itself if it has none."""
        columns = self.column.items()
        return np.array([self.column.get(allotment_of(m), n) for m, n in columns], np.int64)

    @cached_property
    def is_meter(self) -> Bools:
        return np.array([not is_allotment(name) for name in self.setup.meters], np.bool_)

    def add_columns(self, meters: set[str]) -> None:
        progress, setup = self.progress, self.setup
        if progress.allotted:
            meters = meters | {allotment_of(meter_named(m)) for m in meters.union(setup.meters)}
        added = sorted(meters.difference(setup.meters))
        progress.latest = np.append(progress.latest, np.full(len(added), EARLIEST))
        progress.channels = np.append(progress.channels, np.zeros(len(added), np.int64))
        setup.meters = setup.meters + added
        self.store.put("setup", encode(setup))
        for name in ("_roster", "column", "by_id", "allotment", "is_meter"):
            self.__dict__.pop(name, None)

    def add_allotment_columns(self, readings: Readings) -> None:
        if not self.progress.allotted and any(map(is_allotment, readings.meters)):
            self.progress.allotted = True
            self.add_columns(set())

    @cached_property
    def has_plants(self) -> bool:
        """Whether any of the community's configurations has virtual power plants."""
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
    def control_interval(self) -> int:
        """The interval whose setpoints are due. It is never before the next one to close."""
        progress = self.progress
        return max(progress.frontier or EARLIEST, progress.awaited, progress.ticked)

    @property
    def reported(self) -> Ints:
        """`Progress.reported`, with a value for every column. Changes to it are kept."""
        progress = self.progress
        if not self.rules.controls_on_time:
            return progress.latest.copy()
        if len(progress.reported) < len(progress.latest):
            unknown = progress.latest[len(progress.reported) :]
            progress.reported = np.append(progress.reported, unknown)
        return progress.reported

    @property
    def first_unbegun_hour(self) -> int:
        if self.progress.frontier in (None, self.progress.origin):
            return EARLIEST
        return -(-self.frontier // self.per_hour)

    @property
    def first_correctable_hour(self) -> int:
        return max(self.progress.horizon, self.progress.origin // self.per_hour)

    @property
    def settings(self) -> IntakeSettings:
        hour = NEVER - 1 if self.progress.frontier is None else self.hour
        return self.terms_at(hour).terms.config.intake

    @property
    def grace_intervals(self) -> int:
        return -(-self.settings.grace_minutes // self.clock.interval_minutes)

    @cached_property
    def absences(self) -> Timeline:
        return (load(Absences, self.store, "absences") or Absences()).timeline

    def set_absences(self, timeline: Timeline) -> None:
        self.absences, self.progress.absent_until = timeline, timeline[-1][0]
        self.store.put("absences", encode(Absences(timeline=timeline)))

    def terms_at(self, hour: int) -> TermsInForce:
        return terms_in(self._timeline, hour, self.store, self.version)

    def billed_at(self, hour: int) -> TermsInForce:
        """Return an hour's terms less unbilled members, ending no later than its month does."""
        in_force, month = self.terms_at(hour), self.clock.month_hours(self.clock.month_of(hour))
        absent, end = "", NEVER
        if hour < self.progress.absent_until:
            absent, end = entry_at(self.absences, hour)
        return TermsInForce(without(in_force.terms, absent), min(in_force.end, month.stop, end))

    def meter_terms(self, terms: Terms) -> MeterTerms:
        return _meter_terms(terms, self._roster)

    def meter_terms_at(self, hour: int) -> MeterTerms:
        return self.meter_terms(self.terms_at(hour).terms)


def entry_at(timeline: Timeline, hour: int) -> tuple[str, int]:
    """Return the timeline's value in an hour, and the first hour of the next entry."""
    following = bisect_right(timeline, hour, key=itemgetter(0))
    end = timeline[following][0] if following < len(timeline) else NEVER
    return timeline[following - 1][1], end


def overlaid(timeline: Timeline, first: int, end: int, value: str) -> Timeline:
    if first >= end:
        return timeline
    entries = [entry for entry in timeline if entry[0] < first] + [(first, value)]
    if end < NEVER:
        entries += [(end, entry_at(timeline, end)[0]), *(e for e in timeline if e[0] > end)]
    return [next(run) for _, run in groupby(entries, itemgetter(1))]


def terms_in(timeline: Timeline, hour: int, store: Store, version: int) -> TermsInForce:
    digest, replaced = entry_at(timeline, hour)
    schedule = schedule_of(digest, store)
    epoch = schedule.epoch_at(hour)
    return TermsInForce(schedule.terms(epoch, version), min(schedule.end_of(epoch), replaced))


def spans_of(
    in_force_at: Callable[[int], TermsInForce], first: int, end: int
) -> Iterator[tuple[range, Terms]]:
    """Split the hours from `first` up to `end` into ranges, each with its terms."""
    while first < end:
        in_force = in_force_at(first)
        yield range(first, first := min(in_force.end, end)), in_force.terms


@lru_cache(maxsize=1024)
def _meter_terms(terms: Terms, roster: tuple[str, ...]) -> MeterTerms:
    column = {meter: number for number, meter in enumerate(roster)}
    held, metered, accepted = np.zeros((3, len(roster)), np.bool_)
    owner, declared, limit = np.zeros((3, len(roster)), np.int64)
    fleet = fleet_of(terms)
    for meter, place in terms.meters:
        number = column[meter.id]
        power_kw = terms.members[place].max_power_kw or terms.config.intake.max_power_kw
        held[number], owner[number], metered[number] = True, place, fleet.metered[place]
        declared[number] = sum({_CHANNELS[channel] for channel in meter.channels})
        both = [number, column.get(allotment_of(meter.id), number)]
        accepted[both], limit[both] = True, round(power_kw * 1000 / terms.clock.intervals_per_hour)
    awaited = accepted & ~held & (terms.config.sharing.allocation == "operator")
    return MeterTerms(held, owner, declared, limit, metered, accepted, awaited)
