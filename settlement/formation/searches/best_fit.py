"""A greedy best-fit structure under a size cap, which often meets the upper bound already."""

import numpy as np

from settlement.dispatch.market import Scratch
from settlement.formation.problem import NOISE_MICROS, HourGame, Problem, saving_of
from settlement.numerics.arrays import Bools, Ints, leaf


def best_fit(problem: Problem) -> Ints:
    """Build groups greedily: the largest free member takes the partners that best offset it."""
    game, label = problem.game, np.arange(len(problem))
    sizes = game.as_seller if game.island else np.maximum(game.as_buyer, game.as_seller)
    free, group = np.ones(len(problem), np.bool_), np.empty(game.max_size, np.int64)
    _fill_groups(np.argsort(-sizes, kind="stable"), game, problem.scratch, label, free, group)
    return label


@leaf
def _fill_groups(
    order: Ints, game: HourGame, scratch: Scratch, label: Ints, free: Bools, group: Ints
) -> None:
    for leader in order:
        if not free[leader]:
            continue
        group[0], free[leader], saving = leader, False, 0.0
        wanted, offered = game.as_buyer[leader], game.as_seller[leader]
        for size in range(1, game.max_size):
            partner = group[size] = _best_partner(leader, wanted, offered, game, free)
            more = saving if partner == leader else saving_of(group[: size + 1], game, scratch)
            if more <= saving:
                break
            label[partner], free[partner], saving = leader, False, more
            wanted, offered = wanted + game.as_buyer[partner], offered + game.as_seller[partner]


@leaf
def _best_partner(leader: int, wanted: float, offered: float, game: HourGame, free: Bools) -> int:
    """Return the free member who adds most, the smallest on a tie; the leader if none adds."""
    partner, most, used = leader, min(wanted, offered) + NOISE_MICROS, 0.0
    for other in range(len(free)):
        bought, sold = wanted + game.as_buyer[other], offered + game.as_seller[other]
        traded, allowed = min(bought, sold), not game.island or bought < sold + NOISE_MICROS
        if free[other] and allowed and (traded > most or (traded == most and bought + sold < used)):
            partner, most, used = other, traded, bought + sold
    return partner
