"""The case study of Yan et al. (2023), section 6, on the example of `plan vpp`."""

from dataclasses import dataclass

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.plants.allocations import contribution_factors
from settlement.sharing.games import Game, Games
from streams.inputs.delivery import open_delivery
from streams.studies.vpp import EXAMPLE, EXAMPLES_DAY, DayPlan, plan_day

PLANTS = ("commercial", "residential", "industrial")  # the paper's VPP1 to VPP3


@dataclass(frozen=True)
class ThreePlants:
    """The results of the three-plant case study, with arrays in the order of `PLANTS`."""

    plan: DayPlan  # by ADMM
    operating: dict[str, Floats]  # before payments to partners: `alone`, `central` and `admm`
    allocated: dict[str, Floats]
    factors: Floats


def three_plants() -> ThreePlants:
    def planned(solver: str) -> DayPlan:
        with open_delivery(EXAMPLE, [], [], []) as delivery:
            return plan_day(delivery, EXAMPLES_DAY, solver, convex=False)

    plan, central = planned("admm"), planned("central")
    agreed, order = plan.agreement, [plan.terms.ids.index(name) for name in PLANTS]
    schedules = {
        "alone": agreed.alone,
        "central": central.agreement.schedules,
        "admm": agreed.schedules,
    }
    return ThreePlants(
        plan,
        {name: np.array([each[n].cost for n in order]) for name, each in schedules.items()},
        {name: found.costs[order] for name, found in plan.allocations.items()},
        contribution_factors(agreed)[order],
    )


def bargained(alone: Floats, total: float, factors: Floats) -> Floats:
    """The costs at which each plant saves in proportion to its factor."""
    game = Game(alone, total, costs=lambda coalitions: coalitions @ alone)
    return Games.of(game).completed(alone, factors)
