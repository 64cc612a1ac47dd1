"""The inputs and the result of one coalition's investment problem."""

from dataclasses import dataclass

import numpy as np

from settlement.numerics.arrays import Bools, Floats
from settlement.planning.investment.costs import Costs


@dataclass(frozen=True)
class Conditions:
    """The costs, sun and prices that every coalition faces. Arrays are by step."""

    costs: Costs
    hours: float  # of a step
    weight: Floats
    first: Bools
    kwh_per_kw: Floats
    buy: Floats
    sell: Floats  # at most `buy`; 0 where a surplus is curtailed instead


@dataclass(frozen=True)
class Demand:
    """A coalition's load and limits, as if behind one meter. An absent limit is `inf`."""

    load_kwh: Floats  # less what its members generate already
    surplus_kwh: Floats  # what they would each feed in today, which may be curtailed
    roof_kw: float
    storage_kwh: float
    connection_kwh: float  # in one step, in either direction


@dataclass(frozen=True)
class Design:
    """The sizes of PV and storage, with their costs and energy flows per year."""

    pv_kw: float
    storage_kwh: float
    investment: float
    operation: float
    import_kwh: float
    export_kwh: float
    generation_kwh: float  # of the new panels, before any is curtailed
    discharge_kwh: float
    curtailed_kwh: float
    gap: float = 0.0  # the most by which another design could be cheaper

    @property
    def total(self) -> float:
        return self.investment + self.operation


def costed(
    given: Conditions,
    demand: Demand,
    pv_kw: float,
    storage_kwh: float,
    bought: Floats,
    sold: Floats,
) -> Design:
    """Build a design with its yearly investment and operating costs (equations 9 and 10)."""
    discharged, curtailed = _discharged_and_curtailed(given, demand, pv_kw, bought - sold)
    costs, bought, sold = given.costs, given.weight * bought, given.weight * sold
    bill = float((given.buy * bought - given.sell * sold).sum())
    return Design(
        pv_kw,
        storage_kwh,
        investment=costs.pv_annuity * pv_kw + costs.storage_annuity * storage_kwh,
        operation=costs.storage_upkeep * storage_kwh + bill,
        import_kwh=float(bought.sum()),
        export_kwh=float(sold.sum()),
        generation_kwh=pv_kw * float((given.weight * given.kwh_per_kw).sum()),
        discharge_kwh=discharged,
        curtailed_kwh=curtailed,
    )


def _discharged_and_curtailed(
    given: Conditions, demand: Demand, pv_kw: float, from_grid: Floats
) -> tuple[float, float]:
    """Return the kWh discharged and curtailed, with the least use of the battery (table 8).

    The solver's own flows would not do: it costs nothing to waste a surplus in the battery.
    """
    storage, made = given.costs.storage, pv_kw * given.kwh_per_kw
    spare = made + from_grid - demand.load_kwh
    discharged, left_over, bought_to_store = (
        float((given.weight * np.maximum(kwh, 0)).sum())
        for kwh in (-spare, spare, spare - made - demand.surplus_kwh)
    )
    charged = discharged / (storage.charge_efficiency * storage.discharge_efficiency)
    return discharged, max(left_over - max(charged, bought_to_store), 0.0)
