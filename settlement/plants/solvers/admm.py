"""The plants agree on their trades by ADMM, in which each reveals only those (algorithm 1).

ADMM is for convex problems. So on/off decisions are first relaxed; then an `Auction` makes them
integer; and the plants agree again with those fixed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.numerics.programme import UnsolvableError
from settlement.plants.alliance import Alliance, Participant

TOLERANCE = 5e-4
_OVER_RELAXATION = 1.5
_FIRST_GUESS_KWH = 100.0
_ITERATIONS_BETWEEN_PLANTS = 8
_TRIAL_ITERATIONS, _REFINING_ITERATIONS = 30, 400
_ADAPTING_ITERATIONS = 150  # a penalty that changed for ever might never converge


@dataclass
class Negotiation:
    """The state of an ADMM negotiation between plants. Arrays are [buyer, seller, interval]."""

    alliance: Alliance
    parties: Sequence[Participant]
    offers: Floats
    agreed: Floats
    prices: Floats
    spread: float  # the scale of prices
    penalty: float
    residuals: list[tuple[float, float]] = field(default_factory=list)

    @classmethod
    def open(cls, alliance: Alliance, parties: Sequence[Participant]) -> "Negotiation":
        middle, tariffs = alliance.middle_prices, alliance.tariffs
        buy, sell = tariffs[0].max(axis=0), tariffs[1].min(axis=0)
        spread = max(float(np.abs(buy - sell).mean()), float(np.abs(buy).mean()) / 10, 1e-6)
        offers, agreed = np.zeros((2, *middle.shape))
        penalty = spread / _FIRST_GUESS_KWH / alliance.day.hours
        return cls(alliance, parties, offers, agreed, middle, spread, penalty)

    def converges(self, max_iterations: int, tolerance: float = TOLERANCE) -> bool:
        """Iterate up to `max_iterations` in total; return whether both residuals became small."""
        for iteration in range(max_iterations - len(self.residuals)):
            primal, dual = self._iterate()
            self.residuals.append((primal, dual))
            if max(primal, dual) < tolerance:
                return True
            if iteration < _ADAPTING_ITERATIONS and max(primal, dual) > 5 * min(primal, dual):
                self.penalty *= 1.5 if primal > dual else 1 / 1.5
        return False

    def try_out(self) -> Floats:
        """Run uncounted trial iterations, and return the mean price by interval."""
        self._iterate_uncounted(_TRIAL_ITERATIONS, TOLERANCE)
        return self.mean_prices()

    def refine(self, precision: float) -> None:
        """Run uncounted iterations towards that part of the usual tolerance."""
        self._iterate_uncounted(_REFINING_ITERATIONS, precision * TOLERANCE)

    def mean_prices(self) -> Floats:
        """Return each interval's price, as the mean over the pairs weighted by their trades."""
        pairs = ~np.eye(len(self.parties), dtype=np.bool_)
        return np.average(self.prices[pairs], 0, np.abs(self.agreed[pairs]) + 1e-3)

    def decide_in_turn(self, max_iterations: int, firmness: float = 1.0) -> None:
        """Let each plant fix its decisions in turn, with a few iterations for others to adapt.

        The greater `firmness` is, the closer a plant keeps to the trades that are agreed.
        """
        for plant, party in enumerate(self.parties):
            pairs = plant, self.alliance.partners_of(plant)
            firm = firmness * self.spread / max(_rms(self.agreed), 1e-3)
            party.decide(self.prices[pairs], self.agreed[pairs], firm)
            self.converges(min(len(self.residuals) + _ITERATIONS_BETWEEN_PLANTS, max_iterations))

    def lower_bound(self, at: Floats | None = None) -> float:
        """Return the Lagrangian bound, which holds at any prices since the payments cancel."""
        pairs = self.prices if at is None else at
        prices = (pairs[n, self.alliance.partners_of(n)] for n in range(len(self.parties)))
        return sum(party.least_cost(own) for party, own in zip(self.parties, prices, strict=True))

    def _iterate_uncounted(self, most: int, tolerance: float) -> None:
        counted = len(self.residuals)
        with suppress(UnsolvableError):  # what is optional must not end the negotiation
            self.converges(counted + most, tolerance)
        del self.residuals[counted:]

    def _iterate(self) -> tuple[float, float]:
        """Run one iteration (equations 37 to 40); return the relative primal and dual residuals."""
        for plant, party in enumerate(self.parties):
            partners = self.alliance.partners_of(plant)
            facing = self.prices[plant, partners], self.agreed[plant, partners]
            self.offers[plant, partners] = party.offer(*facing, self.penalty)
        before, eager = self.agreed, self.agreed + _OVER_RELAXATION * (self.offers - self.agreed)
        self.agreed = (eager - eager.swapaxes(0, 1)) / 2
        self.prices = self.prices + self.penalty * (eager + eager.swapaxes(0, 1)) / 2
        unmatched = _rms(self.offers + self.offers.swapaxes(0, 1)) / 2
        moved = self.penalty * _rms(self.agreed - before)
        return unmatched / max(_rms(self.offers), self.alliance.day.hours), moved / self.spread


def _rms(trades: Floats) -> float:
    """Return the root mean square of the trades over plants and intervals."""
    return float(np.sqrt(np.sum(trades**2) / trades[0].size))
