"""One plant's programme: its resources, the grid and its partners (equation 31)."""

import numpy as np
from numpy.typing import ArrayLike

from settlement.model.sections.plants import EndOfDay
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, Solution
from settlement.plants.alliance import Day, PlantDay, Schedule
from settlement.plants.programme import resources

BUDGET: dict[str, float] = {"mip_max_nodes": 200, "mip_rel_gap": 1e-4}
# A plant makes many bids, and on so small a programme these aids cost more than they find.
BID_BUDGET: dict[str, float] = {
    "mip_max_nodes": 50,
    "mip_rel_gap": 2e-4,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
} | {
    f"mip_heuristic_run_{name}": False
    for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}
BOUND_BUDGET = BID_BUDGET | {"mip_max_nodes": 1000}  # the relaxation of storage modes is weak


class PlantModel:
    """One plant's variables and constraints in a programme. `fees` has one entry per partner."""

    def __init__(
        self, programme: Programme, day: Day, own: PlantDay, fees: Floats, *, squares: bool
    ) -> None:
        self.programme, self._day, self._own, self._fees = programme, day, own, fees
        plant, need = own.plant, own.load - own.renewable
        balance = programme.rows(len(day), low=need, high=need)
        site = resources.PlantBuilder(
            programme, day, balance, squares, own.load.copy(), np.zeros(len(day))
        )
        self._curtailed = resources.renewables(site, own)
        flexible = plant.flexible_load
        self._shifted = resources.flexible_load(site, own.load, flexible) if flexible else None
        self._begun = resources.vehicles(site, own.sessions)
        self._openings = [resources.turbine_opening(own, n) for n in range(len(plant.turbines))]
        self._turbines = [
            resources.gas_turbine(site, turbine, *opening)
            for turbine, opening in zip(plant.turbines, self._openings, strict=True)
        ]
        limited = plant.import_limit_kw is not None or plant.meter_limit_kw is not None
        self.storage = plant.storage and resources.storage(
            site, plant.storage, own.opening, relied_on=limited
        )
        self._connect(site)
        self.decisions, self.taking = np.concatenate(site.decisions), site.decisions[-1]
        self.running = np.array([on for _, on in self._turbines], np.int64).reshape(-1, len(day))
        cycled = self.storage and self.storage.battery.max_cycles is not None
        self.modes = self.storage.charging if self.storage and cycled else self.taking[:0]
        # The decisions of vehicles and of other storage, whose relaxation is nearly tight.
        self.lesser = np.setdiff1d(self.decisions, [*self.running.flat, *self.modes, *self.taking])

    def _connect(self, site: resources.PlantBuilder) -> None:
        """Add the plant's exchange with the grid and with its partners (equations 19 to 27)."""
        programme, day, plant = self.programme, self._day, self._own.plant
        limit = day.most_kwh
        self._bought = programme.variables(
            len(day), high=limit(plant.import_limit_kw), cost=day.buy
        )
        self._sold = programme.variables(
            len(day), high=limit(plant.export_limit_kw), cost=-day.sell
        )
        shape = (len(self._fees), len(day))
        received, sent = programme.variables((2, *shape), cost=self._fees[:, None])
        self.trades = programme.variables(shape, low=-np.inf)
        programme.equate((1, self.trades), (-1, received), (1, sent))
        programme.add(site.balance, (1, self._bought), (-1, self._sold), (1, self.trades))
        if plant.trade_limit_kw is not None:
            for way in (received, sent):
                programme.add(programme.rows(len(day), high=limit(plant.trade_limit_kw)), (1, way))
        if plant.meter_limit_kw is not None:
            for grid, way in ((self._bought, received), (self._sold, sent)):
                metered = programme.require((1, grid), high=limit(plant.meter_limit_kw))
                programme.add(metered, (1, way))
        # No arbitrage: in each interval a plant either takes or gives.
        taking = site.decide(len(day))
        programme.add(
            programme.require((1, self._bought), (-site.takes, taking), high=0), (1, received)
        )
        giving = programme.require((1, self._sold), (site.gives, taking), high=site.gives)
        programme.add(giving, (1, sent))

    def schedule(self, solution: Solution) -> Schedule:
        day, plant, nothing = self._day, self._own.plant, np.zeros(len(self._day))
        pairs = np.array([[solution[part] for part in turbine] for turbine in self._turbines])
        made, running = pairs.reshape(-1, 2, len(day)).swapaxes(0, 1)
        charge, discharge, level, after = (
            map(solution.__getitem__, self.storage.flows) if self.storage else [nothing] * 4
        )
        curtailing = plant.curtailment_price * solution[self._curtailed]
        storing = (plant.storage.wear_price if plant.storage else 0) * (charge + discharge)
        if plant.storage and self._own.opening and self._own.opening.level_kwh is not None:
            storing += resources.stored_price(plant.storage, day) * (level - after)
        burning = [
            resources.turbine_cost(turbine, made[n], running[n], day.hours, self._openings[n][0])
            for n, turbine in enumerate(plant.turbines)
        ]
        own_cost = sum(burning, curtailing + storing)
        bought, sold, trades = (solution[x] for x in (self._bought, self._sold, self.trades))
        grid = np.sum(bought * day.buy - sold * day.sell)
        fees = np.sum(np.abs(trades).T * self._fees)
        parts: dict[str, ArrayLike] = {
            "grid": grid,
            "fees": fees,
            "turbines": burning,
            "storage": storing,
            "curtailment": curtailing,
        }
        vehicles, starts = self._vehicles(solution)
        return Schedule(
            grid=bought - sold,
            traded=trades.sum(axis=0),
            shifted=nothing if self._shifted is None else solution[self._shifted],
            vehicles=vehicles,
            starts=starts,
            turbines=made,
            running=running,
            charge=charge,
            discharge=discharge,
            level=level,
            curtailed=solution[self._curtailed],
            own_cost=own_cost,
            cost=float(own_cost.sum() + (grid + fees)),
            parts={name: float(np.sum(costs)) for name, costs in parts.items()},
            closing=EndOfDay(
                level_kwh=round(float(after[-1]), 3) if plant.storage else None,
                running=(running[:, -1] > 0.5).tolist(),
                turbines_kw=(made[:, -1] / day.hours).round(3).tolist(),
            ),
        )

    def _vehicles(self, solution: Solution) -> tuple[Floats, Ints]:
        """Return the vehicles' load and each session's start; if relaxed, when most has begun."""
        energy, queues = np.zeros(len(self._day)), {}
        for session, variables in self._begun.items():
            used = resources.intervals_of(session, len(energy))
            np.add.at(energy, used, np.outer(solution[variables], session.energy))
            counts = np.diff(np.rint(np.cumsum(solution[variables])), prepend=0).astype(int)
            queues[session] = iter(np.repeat(session.starts, counts).tolist())
        return energy, np.array([next(queues[session]) for session in self._own.sessions], np.int64)
