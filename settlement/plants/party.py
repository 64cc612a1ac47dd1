"""The coordinator's interface to a plant. Trades and prices are [partner, interval]."""

from typing import NamedTuple, Protocol

from settlement.model.sections.plants import EndOfDay
from settlement.numerics.arrays import Floats
from settlement.plants.alliance import Schedule
from settlement.plants.solvers.bids import Bid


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


class Participant(Protocol):
    def on_its_own(self) -> Schedule:
        """Return its schedule with no trades today (equation 43). Raises `NoScheduleError`."""

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        """Return its ADMM trade offer (equation 37), with binaries relaxed until it holds a bid."""

    def least_cost(self, prices: Floats) -> float:
        """Return a lower bound on its cost if it could trade freely at these prices."""

    def bid(
        self, prices: Floats, others: Floats | None, with_modes: bool, unlike: int | None
    ) -> Bid:
        """Return its best response to the others' summed bids, or if None its last offer's bid.

        It commits its turbines, and `with_modes` also storage whose cycles are limited. If it can,
        it does without a turbine that runs in the bid `unlike`. Bids are counted from 0.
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
