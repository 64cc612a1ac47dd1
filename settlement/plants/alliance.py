"""One day of an alliance, and a plant's schedule for it. Energy is in kWh per interval."""

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple, Protocol

import numpy as np

from settlement.model.sections.plants import EndOfDay, Plant
from settlement.numerics.arrays import Floats, Ints


class NoScheduleError(Exception):
    """A plant has no feasible schedule. The message names the plant and the limit it breaks."""


class Charging(NamedTuple):
    """A vehicle's charging session, in whole intervals."""

    starts: tuple[int, ...]  # the intervals in which it may begin
    energy: tuple[float, ...]  # in that interval, and those after it


@dataclass(frozen=True)
class PlantDay:
    """A plant's data for one day, all of it private except its id and its tariff."""

    id: str
    plant: Plant
    load: Floats
    renewable: Floats
    sessions: list[Charging]
    tariff: tuple[Floats, Floats] | None = None  # its own `buy` and `sell`
    opening: EndOfDay | None = None  # without it, the day's last interval leads into its first
    opening_alone: EndOfDay | None = None  # had it never traded


@dataclass(frozen=True)
class Day:
    """The public data of a day: the length of an interval, and the grid's prices."""

    hours: float  # of an interval
    buy: Floats  # the grid's prices
    sell: Floats
    convex: bool = False  # on/off decisions may be fractions

    def __len__(self) -> int:
        return len(self.buy)

    def most_kwh(self, limit_kw: float | None) -> float:
        """Convert a power limit to kWh per interval; infinite if there is no limit."""
        return np.inf if limit_kw is None else limit_kw * self.hours


@dataclass(frozen=True)
class Alliance:
    day: Day
    plants: list[PlantDay]
    fees: Floats  # [plant, plant]: what each side pays for a kWh between them

    def part(self, members: Ints) -> "Alliance":
        return Alliance(self.day, [self.plants[m] for m in members], self.fees[members][:, members])

    def partners_of(self, plant: int) -> Ints:
        return np.delete(np.arange(len(self.plants)), plant)

    def day_of(self, plant: int) -> Day:
        tariff = self.plants[plant].tariff
        return replace(self.day, buy=tariff[0], sell=tariff[1]) if tariff else self.day

    @property
    def tariffs(self) -> Floats:
        """Return the plants' grid prices, as [buy | sell, plant, interval]."""
        days = map(self.day_of, range(len(self.plants)))
        return np.array([(day.buy, day.sell) for day in days]).swapaxes(0, 1)

    @property
    def middle_prices(self) -> Floats:
        """Return each pair's mid-market price, as [plant, plant, interval]."""
        middle = self.tariffs.sum(axis=0) / 2
        prices: Floats = (middle[:, None] + middle) / 2
        return prices


@dataclass(frozen=True)
class Schedule:
    grid: Floats  # bought; negative if sold
    traded: Floats  # from all partners; negative to them
    shifted: Floats  # added to the load
    vehicles: Floats
    starts: Ints  # by session
    turbines: Floats  # [turbine, interval]
    running: Floats
    charge: Floats
    discharge: Floats
    level: Floats  # as each interval begins
    curtailed: Floats
    own_cost: Floats  # fuel, starts, wear and curtailment, which are on no bill
    cost: float  # all but the payments to partners
    parts: dict[str, float]  # of that cost; an external plant tells none
    closing: EndOfDay | None

    @classmethod
    def withheld(cls, cost: float, traded: Floats) -> "Schedule":
        """Build an external plant's schedule, of which only the cost and trades are known."""
        nothing, no_turbines = np.zeros(len(traded)), np.zeros((0, len(traded)))
        energy = ("grid", "shifted", "vehicles", "charge", "discharge", "level", "curtailed")
        return cls(
            **dict.fromkeys((*energy, "own_cost"), nothing),
            traded=traded,
            starts=np.zeros(0, np.int64),
            turbines=no_turbines,
            running=no_turbines,
            cost=cost,
            parts={},
            closing=None,
        )


@dataclass(frozen=True)
class Agreement:
    alone: list[Schedule]
    schedules: list[Schedule]
    trades: Floats  # [buyer, seller, interval], in whole Wh; the reverse is negative
    shadow_prices: Floats
    residuals: list[tuple[float, float]]  # primal and dual, for each iteration of ADMM
    converged: bool
    lower_bound: float = -np.inf  # no schedules cost less in all

    @property
    def total(self) -> float:
        return sum(schedule.cost for schedule in self.schedules)

    @property
    def gap(self) -> float:
        """Return the optimality gap of the total, relative to the size of the plants' costs."""
        size = sum(abs(schedule.cost) for schedule in self.schedules)
        return max(self.total - self.lower_bound, 0) / max(size, 1e-9)


class SilentError(Exception):
    """A plant gave no usable answer in time."""

    def __init__(self, plant: str, cause: str) -> None:
        super().__init__(f"{plant!r} {cause}")
        self.plant = plant


class MeteredDay(NamedTuple):
    """A plant's grid flows by interval, with trading and had it never traded, for its bills."""

    grid: Floats
    alone_grid: Floats
    alone_more: Floats  # how much higher its operating costs would be alone
    closing: tuple[EndOfDay | None, EndOfDay | None] = (None, None)  # with trades, and alone


class Commits(IntEnum):
    """Which on/off decisions a bid makes. The others stay fractions."""

    TURBINES = auto()
    MODES = auto()  # also when storage with limited cycles charges, by a quick estimate
    ALL = auto()  # by the solver, which takes up to a second


class Bid(NamedTuple):
    costs: Floats  # [interval, price]; only the sum over the intervals is the plant's own
    pattern: int  # the same for bids with the same decisions
    # With `Commits.ALL`: what keeping to one direction adds, as [give | take, interval, price].
    surcharges: Floats | None = None


class Participant(Protocol):
    """The coordinator's interface to a plant. Trades and prices are [partner, interval]."""

    def on_its_own(self) -> Schedule:
        """Return its schedule with no trades today (equation 43). Raises `NoScheduleError`."""

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        """Return its ADMM trade offer (equation 37), with binaries relaxed until it holds a bid."""

    def least_cost(self, prices: Floats) -> float:
        """Return a lower bound on its cost if it could trade freely at these prices."""

    def curves(self, prices: Floats) -> Floats | None:
        """Return a bid for each set of its turbines, as [interval, curve, price], with no levels.

        None if it tells none, as when storage, vehicles or flexible load link its intervals.
        """

    def choose(self, rewards: Floats) -> tuple[float, Ints]:
        """Return the least that its day costs beyond its curves and less their rewards, and how.

        It takes one curve in each interval. `rewards` is [interval, curve].
        """

    def bid(
        self, prices: Floats, others: Floats | None, commits: Commits, unlike: int | None
    ) -> Bid:
        """Return its best response to the others' summed bids, or if None its last offer's bid.

        If it can, it does without a turbine that runs in the bid `unlike`. Bids are counted from 0.
        """

    def hold(self, number: int, traded: Floats | None) -> bool:
        """Fix that bid's commitments, and the directions of flow that `traded` implies.

        Returns whether it has storage, vehicles or flexible load.
        """

    def decide(self, prices: Floats, agreed: Floats, penalty: float) -> None:
        """Solve equation 37 with integer decisions, and fix them for later offers."""

    def schedule(self, trades: Floats) -> Schedule:
        """Return its best schedule with exactly these trades. Raises `UnsolvableError`."""

    def account(self, final: Schedule) -> MeteredDay:
        """Return the billing data for `final`, one of its schedules with or without trades."""

    def conclude(self, trading: bool) -> None:
        """Tell it the outcome: the accounted schedule if `trading`, else its standalone one."""
