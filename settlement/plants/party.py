"""All that the coordinator may ask of a plant. Trades and prices are by [partner, interval]."""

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
    """What its bills need, by interval: its day at the meter, beside that had it never traded."""

    grid: Floats
    alone_grid: Floats
    alone_more: Floats  # of its own costs
    closing: tuple[EndOfDay | None, EndOfDay | None] = (None, None)  # and alone


class Participant(Protocol):
    def on_its_own(self) -> Schedule:
        """If it trades with nobody today (equation 43). Raises `NoScheduleError`."""

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        """Equation 37. Until it holds a bid, its on/off decisions may be fractions."""

    def least_cost(self, prices: Floats) -> float:
        """No schedule costs it less, if it can trade what it likes at those prices."""

    def bid(
        self, prices: Floats, others: Floats | None, with_modes: bool, unlike: int | None
    ) -> Bid:
        """Its best beside the sum of the others' bids; without that, the bid of its last offer.

        It commits its turbines, and `with_modes` also storage whose cycles are limited. If it can,
        it does without a turbine that runs in the bid `unlike`. Bids are counted from 0.
        """

    def hold(self, number: int, traded: Floats | None) -> bool:
        """Keep to that bid's commitments, and take or give as those trades in all would have it.

        Returns whether it has storage, vehicles or flexible load.
        """

    def decide(self, prices: Floats, agreed: Floats, penalty: float) -> None:
        """Equation 37 with whole decisions in place of fractions, which it then keeps to."""

    def schedule(self, trades: Floats) -> Schedule:
        """The best with exactly these trades. Raises `UnsolvableError`."""

    def account(self, final: Schedule) -> MeteredDay:
        """`final` is one of its schedules, or the one on its own."""

    def conclude(self, trading: bool) -> None:
        """The day is settled: on the schedule accounted for, or else on its own."""
