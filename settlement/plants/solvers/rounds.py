"""How format 1 made on/off decisions whole. Its ledgers hold no schedules, and verify by this."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from settlement.numerics.programme import UnsolvableError
from settlement.plants.alliance import Agreement, Schedule
from settlement.plants.solvers.admm import Negotiation
from settlement.plants.solvers.agreement import carried_out

_ROUNDS = 3
_WORTH_ANOTHER_ROUND = 0.005  # of the cost, above that with fractions


def in_rounds(
    talks: Negotiation, max_iterations: int, alone: list[Schedule]
) -> Iterator[Agreement]:
    """One for each round that converges, until another could gain little."""

    def as_it_stands() -> Agreement:
        return carried_out(talks.alliance, talks.parties, talks.offers, talks.prices, alone)

    least, last = -np.inf, np.inf
    with suppress(UnsolvableError):
        least = as_it_stands().total if talks.converges(max_iterations // 2) else least
    for _ in range(_ROUNDS):
        talks.decide_in_turn(max_iterations - 1)
        if not talks.converges(max_iterations):
            return
        yield (agreement := as_it_stands())
        enough = _WORTH_ANOTHER_ROUND * abs(agreement.total)
        if agreement.total - least < enough or last - agreement.total < enough / 10:
            return
        last = agreement.total
