"""Chooses when storage with a limit on its cycles is in charging mode.

The relaxation of its modes is weak, and a solver needs seconds to make them integer. Given the
costs of each interval, a dynamic programme over its levels needs milliseconds.
"""

from collections.abc import Callable

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.plants.programme.resources import StorageVariables

_LEVELS = 80
_LEAST_STEPS = 4  # that full power moves the level in an interval
_MOST_LEVELS = 320
_LEANING_KWH = 1e-3


def charging_modes(
    storage: StorageVariables, hours: float, cost_of: Callable[[Floats], Floats]
) -> Floats:
    """Return 1 for each interval in which the storage may charge, and 0 where it may discharge.

    `cost_of` gives the cost, by [interval, amount], of drawing each of some amounts.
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
