"""From a solver's trades to schedules that match to the Wh, and that leave nobody worse off."""

import numpy as np

from settlement.arrays import Floats, Ints
from settlement.planning.programme import UnsolvableError
from settlement.planning.vpp.admm import Negotiation
from settlement.planning.vpp.alliance import Agreement, Alliance, Schedule
from settlement.planning.vpp.central import solve_centrally
from settlement.planning.vpp.local import Operator, on_its_own

_DUST = 1e-3  # of the largest trade; a smaller one is the solver's noise


def agree(alliance: Alliance, solver: str, max_iterations: int = 1000) -> Agreement:
    """Without convergence, everyone trades with the grid. Raises `NoScheduleError`."""
    count = len(alliance.plants)
    alone = [on_its_own(alliance, plant) for plant in range(count)]
    nothing, residuals = np.zeros((count, count, len(alliance.day))), list[tuple[float, float]]()
    if count == 1:
        return Agreement(alone, alone, nothing, nothing, residuals, converged=True)
    try:
        if solver == "central":
            operators, offers, prices = solve_centrally(alliance)
        else:
            talks = Negotiation.open(alliance)
            residuals = talks.residuals
            _negotiate(talks, max_iterations)
            operators, offers, prices = talks.operators, talks.offers, talks.prices
        schedules, trades = _carried_out(alliance, operators, _matched(offers), alone)
    except UnsolvableError:
        return Agreement(alone, alone, nothing, nothing, residuals, converged=False)
    return Agreement(alone, schedules, trades, prices, residuals, converged=True)


def circles_of(trades: Floats) -> Ints:
    """The same number for plants that trades connect."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(np.any(trades != 0, axis=2))[1], np.int64)


def _negotiate(talks: Negotiation, max_iterations: int) -> None:
    if not talks.alliance.day.convex:
        talks.converges(max_iterations // 2)
        talks.decide()
    if not talks.converges(max_iterations):
        raise UnsolvableError("no agreement")


def _matched(offers: Floats) -> Floats:
    """The lesser of each two offers. The grid takes up the rest, in the same direction."""
    wanted = np.floor(1000 * np.minimum(offers, -offers.swapaxes(0, 1)).clip(0) + 1e-3) / 1000
    wanted[wanted < _DUST * wanted.max()] = 0
    trades: Floats = wanted - wanted.swapaxes(0, 1)
    return trades


def _carried_out(
    alliance: Alliance, operators: list[Operator], trades: Floats, alone: list[Schedule]
) -> tuple[list[Schedule], Floats]:
    schedules, circle = list(alone), circles_of(trades)
    for number in range(circle.max() + 1):
        plants = np.flatnonzero(circle == number).tolist()
        if len(plants) == 1:
            continue
        found = {p: operators[p].schedule(trades[p, alliance.partners_of(p)]) for p in plants}
        if sum(alone[plant].cost - found[plant].cost for plant in plants) > 0:
            schedules = [found.get(plant, kept) for plant, kept in enumerate(schedules)]
        else:
            trades[plants] = 0
    return schedules, trades
