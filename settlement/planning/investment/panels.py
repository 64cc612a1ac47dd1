"""The optimum without a solver, wherever it has no storage.

With panels alone, the cost is convex and piecewise linear in one size, so a sort finds its least.
That also gives the worth of a kWh in each step: the programme's dual. If a battery trading at those
prices cannot earn its cost, then by duality no design with storage is cheaper.
"""

import numpy as np

from settlement.numerics.arrays import Bools, Floats, compiled_kernel, kernel
from settlement.planning.investment.problem import Conditions, Demand, Design, costed


def without_storage(given: Conditions, demand: Demand) -> Design | None:
    """Return the optimal design with panels alone, or None if storage might pay."""
    # Where importing pays, all generation is curtailed.
    sun = np.where(given.buy < 0, 0, given.kwh_per_kw)
    load = demand.load_kwh + np.where(given.buy < 0, demand.surplus_kwh, 0)
    pv_kw, worth = _best_size(given, demand, load, sun)
    if demand.storage_kwh and _storage_might_pay(given, worth):
        return None
    need = load - pv_kw * sun
    sold = np.clip(-need, 0, demand.connection_kwh) * (given.sell > 0)
    return costed(given, demand, pv_kw, 0.0, np.maximum(need, 0), sold)


def _best_size(
    given: Conditions, demand: Demand, load: Floats, sun: Floats
) -> tuple[float, Floats]:
    """Return the best PV size in kW, and the marginal value of a kWh in each step at that size.

    As panels are added, a step's worth falls twice: to the export price when its load is met, and
    to nothing when its connection is full. Panels are added until they no longer earn their cost.
    """
    edges = np.stack([load, load + demand.connection_kwh])
    falls = np.stack([given.buy - given.sell, given.sell])
    lit, earning = (sun > 0) & (falls > 0) & np.isfinite(edges), given.weight * sun
    sizes = edges[lit] / np.broadcast_to(sun, lit.shape)[lit]
    order = np.argsort(sizes, kind="stable")
    lost = np.append(0, np.cumsum((falls * earning)[lit][order]))
    profit = float((earning * given.buy).sum()) - given.costs.pv_annuity
    # Where panels just break even for ever, rounding must not make them endless.
    profit = min(profit, lost[-1]) if np.isinf(demand.roof_kw) else profit
    size = np.concatenate([[0], sizes[order], [np.inf]])[np.searchsorted(lost, profit)]
    pv_kw = float(np.clip(size, 0, demand.roof_kw))
    # At the optimum's own edge, the worth falls just so far that the panels break even.
    part = np.empty(len(sizes))
    part[order] = np.clip((profit - lost[:-1]) / np.maximum(np.diff(lost), 1e-300), 0, 1)
    fallen = (edges < pv_kw * sun).astype(np.float64)
    fallen[lit] = np.where(sizes == pv_kw, part, sizes < pv_kw)
    return pv_kw, given.buy - (falls * fallen).sum(axis=0)


def _storage_might_pay(given: Conditions, worth: Floats) -> bool:
    costs, storage = given.costs, given.costs.storage
    earned = _arbitrage(
        given.weight * worth,
        given.first,
        storage.kw_per_kwh * given.hours,
        storage.charge_efficiency,
        storage.discharge_efficiency,
    )
    return earned > costs.storage_annuity + costs.storage_upkeep


@compiled_kernel
def _arbitrage(price: Floats, first: Bools, power: float, gain: float, given: float) -> float:
    """Return the most that 1 kWh of storage earns, if it may charge and discharge at once.

    The offers are the ways in which it could be holding energy by now, cheapest first. Each step
    sells at full power, and offers both to undo that sale and to charge.
    """
    offers, earned = [(0.0, 0.0)], 0.0  # the cost per kWh held, and the kWh
    for step in range(len(price)):
        offers.append((price[step] * given, power / given))
        offers.append((price[step] / gain, power * gain))
        _sort_in(offers, len(offers) - 2)
        _sort_in(offers, len(offers) - 1)
        earned += price[step] * power
        owed, room, kept = power / given, 1.0, 0
        for place in range(len(offers)):
            cost, kwh = offers[place]
            taken = min(kwh, owed)
            held = min(kwh - taken, room)
            earned, owed, room = earned - cost * taken, owed - taken, room - held
            if held > 0:
                offers[kept], kept = (cost, held), kept + 1
        del offers[kept:]
        if step + 1 == len(price) or first[step + 1]:
            earned -= sum([min(cost, 0.0) * kwh for cost, kwh in offers])
            offers.clear()
    return earned


@kernel
def _sort_in(offers: list[tuple[float, float]], place: int) -> None:
    while place and offers[place][0] < offers[place - 1][0]:
        offers[place - 1], offers[place] = offers[place], offers[place - 1]
        place -= 1
