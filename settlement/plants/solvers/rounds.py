"""Format 1's way to round on/off decisions, needed to verify ledgers that log no schedules."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from settlement.numerics.programme import UnsolvableError
from settlement.plants.alliance import Agreement, Schedule
from settlement.plants.solvers.admm import Negotiation
from settlement.plants.solvers.agreement import agreement_from

_ROUNDS = 3
_WORTH_ANOTHER_ROUND = 0.005  # of the cost, above that with fractions


def negotiate_format_1(
    admm: Negotiation, max_iterations: int, alone: list[Schedule]
) -> Iterator[Agreement]:
    """Yield an agreement for each round that converges, until another could gain little."""

    def current_agreement() -> Agreement:
        return agreement_from(admm.alliance, admm.parties, admm.offers, admm.prices, alone)

    least, last = -np.inf, np.inf
    with suppress(UnsolvableError):
        least = current_agreement().total if admm.converges(max_iterations // 2) else least
    for _ in range(_ROUNDS):
        admm.decide_in_turn(max_iterations - 1)
        if not admm.converges(max_iterations):
            return
        yield (agreement := current_agreement())
        enough = _WORTH_ANOTHER_ROUND * abs(agreement.total)
        if agreement.total - least < enough or last - agreement.total < enough / 10:
            return
        last = agreement.total
