"""Turns a solver's trades into schedules that match to the Wh and leave nobody worse off."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, UnsolvableError
from settlement.numerics.quadratic import Quadratic
from settlement.plants.alliance import Agreement, Alliance, Participant, Schedule
from settlement.plants.programme.local import Operator
from settlement.plants.programme.plant import BUDGET, PlantModel
from settlement.plants.solvers.admm import Negotiation
from settlement.plants.solvers.auction import Auction

_SMALL_LOSS = 5e-4  # of the alliance's cost; a rounding that loses no more is the last
_GAP_FOR_SECOND_AUCTION, _GAP_FOR_FURTHER_ROUNDING = 0.0045, 0.02  # however little was lost
_SMALL_TOTAL = 0.25  # of the plants' costs alone; below it, tolerances shrink with the total
_FINEST_PRECISION = 0.02  # of the usual tolerances
_NOISE = 1e-3  # of the largest trade; a smaller one is the solver's noise
_SLACK_WH = 1e-3  # by which an offer may fall short of a whole Wh
Negotiate = Callable[[Negotiation, int, list[Schedule]], Iterator[Agreement]]


def agree(
    alliance: Alliance,
    solver: str,
    max_iterations: int = 2000,
    parties: Sequence[Participant] | None = None,
    negotiate: Negotiate | None = None,
) -> Agreement:
    """Find trades and schedules, with no trades unless they converge. Raises `NoScheduleError`."""
    count = len(alliance.plants)
    parties = parties or [
        Operator.of(alliance, plant, quick=not negotiate) for plant in range(count)
    ]
    alone = [party.on_its_own() for party in parties]
    nothing = np.zeros((count, count, len(alliance.day)))
    apart = Agreement(alone, alone, nothing, nothing, [], converged=count == 1)
    if count == 1:
        return replace(apart, lower_bound=apart.total - BUDGET["mip_rel_gap"] * abs(apart.total))
    admm, found, bound = Negotiation.open(alliance, parties), [], -np.inf
    with suppress(UnsolvableError):
        if solver == "central":
            operators, trades, prices, bound = solve_centrally(alliance)
            rounded = partial(agreement_from, alliance, operators, trades, prices, alone)
            found.append(rounded() if negotiate else _within_limits(rounded))
        else:
            found.extend((negotiate or _negotiated)(admm, max_iterations, alone))
    best = min(found, key=lambda agreement: agreement.total, default=apart)
    bound = max([bound, *(agreement.lower_bound for agreement in found)])
    if bound == -np.inf:
        with suppress(UnsolvableError):
            bound = Negotiation.open(alliance, parties).lower_bound()
    return replace(best, residuals=admm.residuals, lower_bound=min(bound, best.total))


def trade_components(trades: Floats) -> Ints:
    """Label the plants by their connected component in the graph of trades."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(np.any(trades != 0, axis=2))[1], np.int64)


def _negotiated(
    admm: Negotiation, max_iterations: int, alone: list[Schedule]
) -> Iterator[Agreement]:
    """Negotiate by ADMM and auction, and yield each agreement that is reached on the way."""
    alliance = admm.alliance
    converged = admm.converges(max_iterations if alliance.day.convex else (max_iterations + 1) // 2)
    bound = admm.lower_bound()
    size = max(sum(abs(schedule.cost) for schedule in alone), 1e-6)
    # Where earnings nearly cancel the costs, the total is small, and so must the tolerances be.
    precision = float(np.clip(abs(bound) / size / _SMALL_TOTAL, _FINEST_PRECISION, 1))

    def current_agreement() -> Agreement:
        if precision < 1:
            admm.refine(precision)
        offered = alliance, admm.parties, admm.offers, admm.prices, alone
        rounded = partial(agreement_from, *offered, noise=precision * _NOISE)
        return replace(_within_limits(rounded), lower_bound=bound)

    def converges_once_rounded(firmness: float) -> bool:
        admm.try_out()
        admm.decide_in_turn(max_iterations - 1, firmness)
        return admm.converges(max_iterations)

    def is_good_enough(total: float, gap: float) -> bool:
        has_lost = total - with_fractions > _SMALL_LOSS * abs(total)
        return not has_lost and total - bound < gap * abs(total)

    if alliance.day.convex:
        if converged:
            yield current_agreement()
        return
    auction = Auction(admm, size, precision)
    with_fractions, bound = auction.decide_turbines(bound)
    if not (admm.converges(max_iterations) if auction.is_rigid else converges_once_rounded(1.0)):
        return
    yield (agreement := current_agreement())
    if auction.is_rigid or is_good_enough(agreement.total, _GAP_FOR_SECOND_AUCTION):
        return
    with_fractions, closer = auction.decide_again()
    bound = max(bound, closer)
    for start_from, firmness in (
        (auction.hold_best, 1.0),
        (auction.take_offers, 5.0),
        (auction.take_offers, 1.0),
        (auction.move_ends, 1.0),  # the second auction may have started a turbine
    ):
        start_from()
        if not converges_once_rounded(firmness):
            return
        yield (agreement := current_agreement())
        auction.descend()
        if admm.converges(max_iterations):
            yield (agreement := current_agreement())
        if is_good_enough(agreement.total, _GAP_FOR_FURTHER_ROUNDING):
            return


def _matched(offers: Floats, slack_wh: float, noise: float) -> Floats:
    """Match each pair at the lesser of its two offers, in whole Wh. The grid takes the rest."""
    wanted = np.floor(1000 * np.minimum(offers, -offers.swapaxes(0, 1)).clip(0) + slack_wh) / 1000
    wanted[wanted < noise * wanted.max()] = 0
    trades: Floats = wanted - wanted.swapaxes(0, 1)
    return trades


def agreement_from(
    alliance: Alliance,
    parties: Sequence[Participant],
    offers: Floats,
    prices: Floats,
    alone: list[Schedule],
    slack_wh: float = _SLACK_WH,
    noise: float = _NOISE,
) -> Agreement:
    trades = _matched(offers, slack_wh, noise)
    schedules, component = list(alone), trade_components(trades)
    for number in range(component.max() + 1):
        plants = np.flatnonzero(component == number).tolist()
        if len(plants) == 1:
            continue
        found = {p: parties[p].schedule(trades[p, alliance.partners_of(p)]) for p in plants}
        if sum(alone[plant].cost - found[plant].cost for plant in plants) > 0:
            schedules = [found.get(plant, kept) for plant, kept in enumerate(schedules)]
        else:
            trades[plants] = 0
    return Agreement(alone, schedules, trades, prices, [], converged=True)


def _within_limits(agreement_with: Callable[[float], Agreement]) -> Agreement:
    """Round the trades down if rounding up passed a limit that lies just below a whole Wh."""
    try:
        return agreement_with(_SLACK_WH)
    except UnsolvableError:
        return agreement_with(-_SLACK_WH)


def solve_centrally(alliance: Alliance) -> tuple[list[Operator], Floats, Floats, float]:
    """Solve the alliance's optimum centrally, with every plant's private data (equation 32).

    Returns the committed plants, the trades, their shadow prices, and a bound on the cost.
    """
    operators = [Operator.of(alliance, plant) for plant in range(len(alliance.plants))]
    programme, models, trades, matched = _joint(alliance, squares=True)
    fixed = []
    if not alliance.day.convex:
        linear, theirs, _, _ = _joint(alliance, squares=False)
        decided = linear.solve(**BUDGET)
        for operator, model, their in zip(operators, models, theirs, strict=True):
            operator.fix_decisions(decisions := np.rint(decided[their.decisions]))
            fixed.append((model.decisions, decisions))
    solution, pair = Quadratic(programme, *fixed).solve(), ~np.eye(len(models), dtype=np.bool_)
    bound = solution.bound if alliance.day.convex else decided.bound
    return operators, solution[trades] * pair[..., None], -solution.duals[matched], bound


def proven_bound(alliance: Alliance) -> float:
    """Return a lower bound on the alliance's cost, by a longer search than scheduling allows."""
    return _joint(alliance, squares=False)[0].solve(mip_rel_gap=3e-4, mip_max_nodes=20_000).bound


def _joint(alliance: Alliance, *, squares: bool) -> tuple[Programme, list[PlantModel], Ints, Ints]:
    """Build the joint programme, with trades and matching rows as [buyer, seller, interval]."""
    programme, count, models = Programme(), len(alliance.plants), []
    trades, matched = np.zeros((2, count, count, len(alliance.day)), np.int64)
    for plant, own in enumerate(alliance.plants):
        partners = alliance.partners_of(plant)
        fees = alliance.fees[plant, partners]
        models.append(PlantModel(programme, alliance.day_of(plant), own, fees, squares=squares))
        trades[plant, partners] = models[-1].trades
    one, other = np.triu_indices(count, 1)
    rows = programme.equate((1, trades[one, other]), (1, trades[other, one]))
    matched[one, other] = matched[other, one] = rows
    return programme, models, trades, matched
