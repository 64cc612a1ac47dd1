"""A plant's best response to the others' bids, which include the fees."""

from contextlib import suppress

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.numerics.programme import Programme, Solution, UnsolvableError
from settlement.plants.alliance import Day, PlantDay
from settlement.plants.programme.cycles import charging_modes
from settlement.plants.programme.plant import BID_BUDGET, BUDGET, PlantModel
from settlement.plants.solvers.bids import breakpoints, cost_of_drawing


def best_response(
    day: Day, own: PlantDay, prices: Floats, others: Floats, *, with_modes: bool, idle: int | None
) -> tuple[PlantModel, Solution]:
    """Solve a plant's best response, with turbine `idle` off all day. Raises `UnsolvableError`."""

    def new_model() -> PlantModel:
        model = PlantModel(Programme(), day, own, np.zeros(1), squares=False)
        _add_others_cost(model, prices, others)
        model.programme.relax(model.lesser)
        if idle is not None:
            model.programme.equate((1, model.running[idle]))
        return model

    model = new_model()
    if with_modes and model.storage and len(model.modes):
        rough = new_model()
        rough.programme.relax(rough.decisions)
        drawing = cost_of_drawing(rough.schedule(rough.programme.solve()), own, day, prices, others)
        model.programme.equate(
            (1, model.modes), to=charging_modes(model.storage, day.hours, drawing)
        )
    else:
        model.programme.relax(model.modes)
    with suppress(UnsolvableError):
        return model, model.programme.solve(**BID_BUDGET)
    model = new_model()  # those modes can miss what a limit needs
    return model, model.programme.solve(**BUDGET)


def _add_others_cost(model: PlantModel, prices: Floats, others: Floats) -> None:
    """Add the others' cost of the plant's trades: the maximum over prices of bid plus payment."""
    programme = model.programme
    theirs = programme.variables(len(others), low=-np.inf, cost=1)
    bends = breakpoints(others, prices)
    interval, price = np.nonzero(bends)
    # Their constant would swamp the solver's relative gap.
    above_best = (others - others.max(axis=1, keepdims=True))[bends]
    programme.require(
        (1, theirs[interval]), (-prices[price], model.trades[0, interval]), low=above_best
    )
