"""From a solver's trades to schedules that match to the Wh, and that leave nobody worse off."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import UnsolvableError
from settlement.plants.admm import Negotiation
from settlement.plants.alliance import Agreement, Alliance, Schedule
from settlement.plants.central import solve_centrally
from settlement.plants.local import Operator, on_its_own

_DUST = 1e-3  # of the largest trade; a smaller one is the solver's noise
_ROUNDS = 3  # of on/off decisions
_WORTH_ANOTHER_ROUND = 0.005  # of the cost, above that with fractions


def agree(alliance: Alliance, solver: str, max_iterations: int = 2000) -> Agreement:
    """Without convergence, everyone trades with the grid. Raises `NoScheduleError`."""
    count = len(alliance.plants)
    alone = [on_its_own(alliance, plant) for plant in range(count)]
    nothing = np.zeros((count, count, len(alliance.day)))
    apart = Agreement(alone, alone, nothing, nothing, [], converged=count == 1)
    if count == 1:
        return apart
    talks, found = Negotiation.open(alliance), []
    with suppress(UnsolvableError):
        if solver == "central":
            found.append(_carried_out(alliance, *solve_centrally(alliance), alone))
        else:
            for agreement in _negotiated(talks, max_iterations, alone):
                found.append(agreement)
    best = min(found, key=lambda agreement: agreement.total, default=apart)
    return replace(best, residuals=talks.residuals)


def circles_of(trades: Floats) -> Ints:
    """The same number for plants that trades connect."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(np.any(trades != 0, axis=2))[1], np.int64)


def _negotiated(
    talks: Negotiation, max_iterations: int, alone: list[Schedule]
) -> Iterator[Agreement]:
    """One for each round that converges, until another could gain little."""

    def as_it_stands() -> Agreement:
        return _carried_out(talks.alliance, talks.operators, talks.offers, talks.prices, alone)

    if talks.alliance.day.convex:
        if talks.converges(max_iterations):
            yield as_it_stands()
        return
    least, last = -np.inf, np.inf
    with suppress(UnsolvableError):
        least = as_it_stands().total if talks.converges(max_iterations // 2) else least
    for _ in range(_ROUNDS):
        talks.decide(max_iterations - 1)
        if not talks.converges(max_iterations):
            return
        yield (agreement := as_it_stands())
        enough = _WORTH_ANOTHER_ROUND * abs(agreement.total)
        if agreement.total - least < enough or last - agreement.total < enough / 10:
            return
        last = agreement.total


def _matched(offers: Floats) -> Floats:
    """The lesser of each two offers. The grid takes up the rest, in the same direction."""
    wanted = np.floor(1000 * np.minimum(offers, -offers.swapaxes(0, 1)).clip(0) + 1e-3) / 1000
    wanted[wanted < _DUST * wanted.max()] = 0
    trades: Floats = wanted - wanted.swapaxes(0, 1)
    return trades


def _carried_out(
    alliance: Alliance,
    operators: list[Operator],
    offers: Floats,
    prices: Floats,
    alone: list[Schedule],
) -> Agreement:
    trades = _matched(offers)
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
    return Agreement(alone, schedules, trades, prices, [], converged=True)
