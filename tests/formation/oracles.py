"""Formation problems without batteries, and their answers by brute force."""

from functools import cache
from itertools import combinations

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import market_of
from settlement.dispatch.valuation import Scene, solo_costs
from settlement.formation.problem import Problem
from settlement.model.handoffs import Priced
from settlement.model.terms import Schedule
from tests.scenario import community

BUYS, SELLS = 200, 100  # micros per Wh


def problem_of(needs, max_size, rule="egalitarian"):
    """`needs` is in Wh, as [member, interval]."""
    members, slots = needs.shape
    config = community([f"m{n:03}" for n in range(members)], interval_minutes=60 // slots)
    terms = Schedule(config.model_dump_json()).terms(0)
    prices = Priced(
        import_price=np.full((1, slots, 1), BUYS * 1000),
        export_price=np.full((1, slots, 1), SELLS * 1000),
        stored_price=np.zeros(1),
    )
    empty = np.zeros((1, members), np.int64)
    scene = Scene(needs.T[None].copy(), empty, fleet_of(terms), market_of(terms, prices))
    return Problem(scene, solo_costs(scene), max_size, rule)


def groups_in(coalition):
    return [tuple(np.flatnonzero(coalition == number).tolist()) for number in np.unique(coalition)]


def netting_cost(needs):
    net = needs.sum(axis=0)
    return float(np.where(net > 0, net * BUYS, net * SELLS).sum())


def best_saving(needs, max_size):
    @cache
    def cheapest(left):
        if not left:
            return 0.0
        groups = [(left[0], *rest) for n in range(max_size) for rest in combinations(left[1:], n)]
        return min(
            netting_cost(needs[list(g)]) + cheapest(tuple(m for m in left if m not in g))
            for g in groups
        )

    alone = sum(netting_cost(need[None]) for need in needs)
    return alone - cheapest(tuple(range(len(needs))))
