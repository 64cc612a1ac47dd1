"""The alliance's optimum, solved centrally with every plant's private data (equation 32)."""

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme
from settlement.numerics.quadratic import Quadratic
from settlement.plants.alliance import Alliance
from settlement.plants.programme.local import Operator
from settlement.plants.programme.plant import BUDGET, PlantModel


def solve_centrally(alliance: Alliance) -> tuple[list[Operator], Floats, Floats, float]:
    """Return the committed plants, the trades, their shadow prices, and a bound on the cost."""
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
