"""A quick structure under a size cap, which often meets the bound as it is."""

import numpy as np

from settlement.dispatch.market import Desk
from settlement.formation.problem import NOISE_MICROS, Hour, Problem, saving_of
from settlement.numerics.arrays import Bools, Ints, leaf


def best_fit(problem: Problem) -> Ints:
    """The largest member left takes whoever best uses what its group has too much of."""
    hour, label = problem.hour, np.arange(len(problem))
    sizes = hour.as_seller if hour.island else np.maximum(hour.as_buyer, hour.as_seller)
    free, seats = np.ones(len(problem), np.bool_), np.empty(hour.max_size, np.int64)
    _fill_groups(np.argsort(-sizes, kind="stable"), hour, problem.desk, label, free, seats)
    return label


@leaf
def _fill_groups(
    order: Ints, hour: Hour, desk: Desk, label: Ints, free: Bools, seats: Ints
) -> None:
    for leader in order:
        if not free[leader]:
            continue
        seats[0], free[leader], saving = leader, False, 0.0
        wanted, offered = hour.as_buyer[leader], hour.as_seller[leader]
        for size in range(1, hour.max_size):
            partner = seats[size] = _best_partner(leader, wanted, offered, hour, free)
            more = saving if partner == leader else saving_of(seats[: size + 1], hour, desk)
            if more <= saving:
                break
            label[partner], free[partner], saving = leader, False, more
            wanted, offered = wanted + hour.as_buyer[partner], offered + hour.as_seller[partner]


@leaf
def _best_partner(leader: int, wanted: float, offered: float, hour: Hour, free: Bools) -> int:
    """Who adds most, and of those the smallest. The leader itself if nobody adds anything."""
    partner, most, used = leader, min(wanted, offered) + NOISE_MICROS, 0.0
    for other in range(len(free)):
        bought, sold = wanted + hour.as_buyer[other], offered + hour.as_seller[other]
        traded, allowed = min(bought, sold), not hour.island or bought < sold + NOISE_MICROS
        if free[other] and allowed and (traded > most or (traded == most and bought + sold < used)):
            partner, most, used = other, traded, bought + sold
    return partner
