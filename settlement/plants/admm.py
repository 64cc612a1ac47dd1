"""The plants agree on their trades by ADMM, in which each reveals only those (algorithm 1).

ADMM is for convex problems. So on/off decisions are first fractions; then one plant after
another makes its own whole at the agreed trades and prices; and they agree again with those held.
"""

from dataclasses import dataclass, field

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.plants.alliance import Alliance
from settlement.plants.local import Operator

TOLERANCE = 5e-4
_ITERATIONS_BETWEEN_PLANTS = 8
_OVER_RELAXATION = 1.5
_FIRST_GUESS_KWH = 100.0
_ADAPTING_ITERATIONS = 150  # a penalty that changed for ever might never converge


@dataclass
class Negotiation:
    """Arrays are by [buyer, seller, interval]."""

    alliance: Alliance
    operators: list[Operator]
    offers: Floats
    agreed: Floats
    prices: Floats
    spread: float  # the scale of prices
    penalty: float
    residuals: list[tuple[float, float]] = field(default_factory=list)

    @classmethod
    def open(cls, alliance: Alliance) -> "Negotiation":
        day, count = alliance.day, len(alliance.plants)
        offers, agreed, prices = np.zeros((3, count, count, len(day)))
        spread = max(
            float(np.abs(day.buy - day.sell).mean()), float(np.abs(day.buy).mean()) / 10, 1e-6
        )
        operators = [Operator(alliance, plant) for plant in range(count)]
        middle, penalty = prices + (day.buy + day.sell) / 2, spread / _FIRST_GUESS_KWH / day.hours
        return cls(alliance, operators, offers, agreed, middle, spread, penalty)

    def converges(self, max_iterations: int) -> bool:
        """Iterate until both residuals are small, or the negotiation has had so many in all."""
        for iteration in range(max_iterations - len(self.residuals)):
            primal, dual = self._iterate()
            self.residuals.append((primal, dual))
            if max(primal, dual) < TOLERANCE:
                return True
            if iteration < _ADAPTING_ITERATIONS and max(primal, dual) > 5 * min(primal, dual):
                self.penalty *= 1.5 if primal > dual else 1 / 1.5
        return False

    def decide(self, max_iterations: int) -> None:
        """In turn, or all would start a turbine for the same buyer."""
        for plant, operator in enumerate(self.operators):
            partners = self.alliance.partners_of(plant)
            operator.decide(self.prices[plant, partners], self.agreed[plant, partners], self._firm)
            self.converges(min(len(self.residuals) + _ITERATIONS_BETWEEN_PLANTS, max_iterations))

    @property
    def _firm(self) -> float:
        return self.spread / max(_size(self.agreed), 1e-3)

    def _iterate(self) -> tuple[float, float]:
        """Equations 37 to 40. The residuals are relative to the trades and to the prices."""
        for plant, operator in enumerate(self.operators):
            partners = self.alliance.partners_of(plant)
            facing = self.prices[plant, partners], self.agreed[plant, partners]
            self.offers[plant, partners] = operator.offer(*facing, self.penalty)
        before, eager = self.agreed, self.agreed + _OVER_RELAXATION * (self.offers - self.agreed)
        self.agreed = (eager - eager.swapaxes(0, 1)) / 2
        self.prices = self.prices + self.penalty * (eager + eager.swapaxes(0, 1)) / 2
        unmatched = _size(self.offers + self.offers.swapaxes(0, 1)) / 2
        moved = self.penalty * _size(self.agreed - before)
        return unmatched / max(_size(self.offers), self.alliance.day.hours), moved / self.spread


def _size(trades: Floats) -> float:
    """The root mean square over plants and intervals."""
    return float(np.sqrt(np.sum(trades**2) / trades[0].size))
