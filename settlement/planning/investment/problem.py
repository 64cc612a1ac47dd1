"""One coalition's question, and its answer."""

from dataclasses import dataclass

from settlement.numerics.arrays import Bools, Floats
from settlement.planning.investment.costs import Costs


@dataclass(frozen=True)
class Conditions:
    """What every coalition faces. Arrays are by step."""

    costs: Costs
    hours: float  # of a step
    weight: Floats
    first: Bools
    kwh_per_kw: Floats
    buy: Floats
    sell: Floats  # at most `buy`; 0 where a surplus is curtailed instead


@dataclass(frozen=True)
class Demand:
    """A coalition behind one meter. No limit is `inf`."""

    load_kwh: Floats  # less what its members generate already
    surplus_kwh: Floats  # what they would each feed in today, which may be curtailed
    roof_kw: float
    storage_kwh: float
    connection_kwh: float  # in one step, in either direction


@dataclass(frozen=True)
class Design:
    """Money and energy are per year."""

    pv_kw: float
    storage_kwh: float
    investment: float
    operation: float
    import_kwh: float
    export_kwh: float
    gap: float = 0.0  # the most by which another design could be cheaper

    @property
    def total(self) -> float:
        return self.investment + self.operation


def costed(
    given: Conditions, pv_kw: float, storage_kwh: float, bought: Floats, sold: Floats
) -> Design:
    """Equations 9 and 10."""
    costs, bought, sold = given.costs, given.weight * bought, given.weight * sold
    bill = float((given.buy * bought - given.sell * sold).sum())
    return Design(
        pv_kw,
        storage_kwh,
        investment=costs.pv_annuity * pv_kw + costs.storage_annuity * storage_kwh,
        operation=costs.storage_upkeep * storage_kwh + bill,
        import_kwh=float(bought.sum()),
        export_kwh=float(sold.sum()),
    )
