"""A plant's best response to the others' bids, which include the fees."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, Solution, UnsolvableError
from settlement.plants.alliance import Commits, Day, PlantDay
from settlement.plants.programme.plant import BID_BUDGET, BOUND_BUDGET, BUDGET, PlantModel
from settlement.plants.programme.resources import StorageVariables
from settlement.plants.solvers.bids import breakpoints, cost_of_drawing

_LEVELS = 80
_LEAST_STEPS = 4  # that full power moves the level in an interval
_MOST_LEVELS = 320
_LEANING_KWH = 1e-3


def best_response(
    day: Day, own: PlantDay, prices: Floats, others: Floats, commits: Commits, *, idle: int | None
) -> tuple[PlantModel, Solution]:
    """Solve a plant's best response, with turbine `idle` off all day. Raises `UnsolvableError`."""

    def new_model() -> PlantModel:
        model = PlantModel(Programme(), day, own, np.zeros(1), squares=False)
        _add_others_cost(model, prices, others)
        if commits < Commits.ALL:
            model.programme.relax(model.lesser)
        if idle is not None:
            model.programme.equate((1, model.running[idle]))
        return model

    model = new_model()
    if commits == Commits.ALL:
        return model, model.programme.solve(**BOUND_BUDGET)
    if commits == Commits.MODES and model.storage and len(model.modes):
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


def charging_modes(
    storage: StorageVariables, hours: float, cost_of: Callable[[Floats], Floats]
) -> Floats:
    """Return 1 for each interval in which the storage may charge, and 0 where it may discharge.

    `cost_of` gives the cost, by [interval, amount], of drawing each of some amounts.

    The relaxation of its modes is weak, and a solver needs seconds to make them integer. Given the
    costs of each interval, a dynamic programme over its levels needs milliseconds.
    """
    battery, (first, least, most) = storage.battery, storage.ends
    assert battery.max_cycles is not None
    empty, full = battery.reserve * battery.capacity_kwh, battery.capacity_kwh
    power = battery.power_kw * hours
    step = min((full - empty) / _LEVELS, power * battery.charge_efficiency / _LEAST_STEPS)
    step = max(step, (full - empty) / _MOST_LEVELS, 1e-6)
    places = np.arange(-int((first - empty) / step + 1e-6), int((full - first) / step + 1e-6) + 1)
    levels, gained = first + step * places, step * np.arange(1 - len(places), len(places))
    drawn = np.where(gained > 0, 1 / battery.charge_efficiency, battery.discharge_efficiency)
    drawn *= gained
    possible = np.abs(drawn) <= power + 1e-9
    gained, drawn = gained[possible], drawn[possible]
    costs = cost_of(drawn) + battery.wear_price * np.abs(drawn)
    # While it is idle, it should be ready to charge when energy is cheap.
    price = np.diff(cost_of(np.array([-step, step]))).ravel() / (2 * step)
    costs = np.stack([np.where(side * gained >= 0, costs, np.inf) for side in (1, -1)])
    costs[0] += _LEANING_KWH * (price - price.mean())[:, None]
    allowed = (levels > least - step / 2) & (levels < most + step / 2)
    closing = np.where(allowed, -storage.closing_price * levels, np.inf)
    phases = _cheapest_phases(
        costs[np.arange(min(2 * battery.max_cycles, len(price)) + 2) % 2],
        np.rint(gained / step).astype(np.int64),
        closing,
        -int(places[0]),
    )
    return np.where(phases % 2, 0.0, 1.0)


def _cheapest_phases(costs: Floats, moves: Ints, closing: Floats, level: int) -> Ints:
    """Return each interval's phase, in order but skippable. `costs` is [phase, interval, move]."""
    count, intervals = costs.shape[:2]
    reached = np.arange(len(closing))[:, None] + moves
    reached[(reached < 0) | (reached >= len(closing))] = -1
    to_go = np.full((intervals + 1, count, len(closing) + 1), np.inf)
    to_go[-1, :, :-1] = closing
    for t in reversed(range(intervals)):
        within = (costs[:, t, None] + to_go[t + 1][:, reached]).min(axis=2)
        to_go[t, :, :-1] = np.minimum.accumulate(within[::-1])[::-1]
    phases, phase = [], 0
    for t in range(intervals):
        options = (costs[:, t] + to_go[t + 1][:, reached[level]])[phase:]
        onward, move = divmod(int(options.argmin()), len(moves))
        phase, level = phase + onward, reached[level, move]
        phases.append(phase)
    return np.array(phases, np.int64)
