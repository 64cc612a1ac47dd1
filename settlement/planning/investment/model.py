"""The joint-investment programme (section 5), with a coalition's dwellings summed into one."""

from dataclasses import dataclass, replace

import numpy as np

from settlement.numerics.arrays import Bools, Ints
from settlement.numerics.programme import Programme, Solution
from settlement.planning.investment.problem import Conditions, Demand, Design, costed

_ROUNDS, _NODES = 3, 50  # the budget for binaries
_NOTHING_KWH = 1e-6


@dataclass(frozen=True)
class _Model:
    given: Conditions
    demand: Demand
    programme: Programme
    pv: Ints
    storage: Ints
    bought: Ints  # from here on, by step
    sold: Ints
    charge: Ints
    discharge: Ints
    level: Ints

    @property
    def step_kwh(self) -> float:
        """Return the kWh that 1 kWh of storage can charge or discharge in a step."""
        return self.given.costs.storage.kw_per_kwh * self.given.hours


def best_design(given: Conditions, demand: Demand) -> Design:
    model = _variables(given, demand)
    for constraint in (_balance, _level_follows_flows, _level_fits, _flows_within_power):
        constraint(model)
    solution = model.programme.solve(simplex_dual_edge_weight_strategy=1)
    bound = solution.bound
    # Charging while discharging only wastes energy, which gains nothing unless importing pays.
    if (given.buy < 0).any():
        solution, bound = _one_way_at_a_time(model, solution)
    pv_kw, storage_kwh = np.maximum(solution[np.append(model.pv, model.storage)], 0).tolist()
    bought, sold = solution[model.bought], solution[model.sold]
    through = np.minimum(bought, sold)  # costs nothing where the two prices are equal
    design = costed(given, demand, pv_kw, storage_kwh, bought - through, sold - through)
    return replace(design, gap=max(solution.cost - bound, 0.0))


def _variables(given: Conditions, demand: Demand) -> _Model:
    """Create the variables, with the objective (equations 8 to 10) and size limits (11, 12)."""
    programme, costs, steps = Programme(), given.costs, len(given.weight)
    new, connection = programme.variables, demand.connection_kwh
    sellable = np.where(given.sell > 0, connection, 0)
    return _Model(
        given,
        demand,
        programme,
        pv=new(1, high=demand.roof_kw, cost=costs.pv_annuity),
        storage=new(1, high=demand.storage_kwh, cost=costs.storage_annuity + costs.storage_upkeep),
        bought=new(steps, high=connection, cost=given.weight * given.buy),
        sold=new(steps, high=sellable, cost=-given.weight * given.sell),
        charge=new(steps),
        discharge=new(steps),
        level=new(steps),
    )


def _balance(model: _Model) -> None:
    """Add the energy balance (equations 14 to 16). Any surplus left over is curtailed."""
    given, demand = model.given, model.demand
    supply = [(1, model.bought), (-1, model.sold), (1, model.discharge), (-1, model.charge)]
    model.programme.require(*supply, (given.kwh_per_kw, model.pv), low=demand.load_kwh)
    # Only generation can be curtailed, which matters once a price below zero rewards waste.
    if (given.buy < 0).any():
        model.programme.require(*supply, high=demand.load_kwh + demand.surplus_kwh)


def _level_follows_flows(model: _Model) -> None:
    """Add the storage balance (equations 18 and 19). Each period starts empty."""
    storage = model.given.costs.storage
    model.programme.equate(
        (-1, model.level),
        (~model.given.first, np.roll(model.level, 1)),
        (storage.charge_efficiency, model.charge),
        (-1 / storage.discharge_efficiency, model.discharge),
    )


def _level_fits(model: _Model) -> None:
    """Keep the storage level within the capacity (equation 17)."""
    model.programme.require((1, model.level), (-1, model.storage), high=0)


def _flows_within_power(model: _Model) -> None:
    """Limit the storage's power (equation 20). One row serves both flows, as one is zero."""
    flows = (1, model.charge), (1, model.discharge)
    model.programme.require(*flows, (-model.step_kwh, model.storage), high=0)


def _either_flow(model: _Model, steps: Bools) -> None:
    """Forbid charging while discharging in these steps, by binaries (equations 22 and 23)."""
    programme, most = model.programme, model.step_kwh * model.demand.storage_kwh
    charging = programme.variables(int(steps.sum()), high=1, integer=True)
    programme.require((1, model.charge[steps]), (-most, charging), high=0)
    programme.require((1, model.discharge[steps]), (most, charging), high=most)


def _one_way_at_a_time(model: _Model, solution: Solution) -> tuple[Solution, float]:
    """Re-solve with binaries where the battery flows both ways; also return a lower bound."""
    bound = solution.bound
    for _ in range(_ROUNDS):
        if not (both := _does_both(model, solution)).any():
            return solution, bound
        _either_flow(model, both)
        solution = model.programme.solve(mip_max_nodes=_NODES, mip_rel_gap=1e-7)
        bound = max(bound, solution.bound)
    if _does_both(model, solution).any():
        # Out of budget: each step keeps the direction of its larger flow.
        charging = solution[model.charge] >= solution[model.discharge]
        model.programme.equate((1, np.where(charging, model.discharge, model.charge)))
        solution = model.programme.solve(mip_max_nodes=_NODES, mip_rel_gap=1e-7)
    return solution, bound


def _does_both(model: _Model, solution: Solution) -> Bools:
    return np.minimum(solution[model.charge], solution[model.discharge]) > _NOTHING_KWH
