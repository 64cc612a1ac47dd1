"""A lower bound that knows that a turbine cannot run in part (Lagrangian decomposition by time).

At any one price a plant may as well run half a turbine, so prices alone give a weak bound. Here a
plant tells one curve of quantity against price for each set of its turbines. The coordinator clears
each interval with one whole curve of each plant, and each plant chooses its curves for the day.
Rewards for the curves bring the two choices together. They cancel, so any rewards give a bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from math import prod

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.plants.alliance import Day, Participant, PlantDay, Schedule
from settlement.plants.programme import resources
from settlement.plants.solvers.bids import STEPS, choices_around

MOST_CURVES = 200  # of one plant over all intervals, so that its answer is under a megabyte
_MOST_COMBINATIONS = 2**15
_ROUNDS = 200
_PATIENCE = 15  # rounds without a better bound, after which the steps are halved
_MOMENTUM = 0.7
_IMPOSSIBLE = 1e9  # the cost of turbines that would break a limit


class Curves:
    """The curves of a plant without storage, vehicles or flexible load. Its ramps are left out."""

    def __init__(self, day: Day, own: PlantDay, fee: float, prices: Floats) -> None:
        turbines = own.plant.turbines
        sets = np.array(list(product((0.0, 1.0), repeat=len(turbines))))
        costs = np.stack([_costs_with(running, day, own, fee, prices) for running in sets], axis=1)
        # The levels hold its running costs, so they are told only as part of a day's total.
        self._levels = costs.max(axis=2)
        self.shapes: Floats = costs - self._levels[..., None]
        starts, stops = [t.start_cost for t in turbines], [t.stop_cost for t in turbines]
        change = sets - sets[:, None]
        self._switching = change.clip(0) @ starts + (-change).clip(0) @ stops  # [from, to]
        ran = [resources.turbine_opening(own, number)[0] for number in range(len(turbines))]
        self._opening = None if None in ran else sets.tolist().index(ran)

    def choose(self, rewards: Floats) -> tuple[float, Ints]:
        """Return the least cost of the levels and starts less the rewards, and the curves taken."""
        # As [curve before the day, curve now], since a cyclic day must end as it began.
        same = np.where(np.eye(len(self._switching)), 0.0, np.inf)
        reached, earlier = same if self._opening is None else same[[self._opening]], []
        for costs in self._levels - rewards:
            ways = reached[..., None] + self._switching
            earlier.append(ways.argmin(axis=1))
            reached = ways.min(axis=1) + costs
        if self._opening is None:
            reached = reached + same
        first, last = divmod(int(reached.argmin()), len(same))
        chosen = [last]
        for before in earlier[:0:-1]:
            chosen.append(before[first, chosen[-1]])
        return float(reached.min()), np.array(chosen[::-1], np.int64)


def _costs_with(running: Floats, day: Day, own: PlantDay, fee: float, prices: Floats) -> Floats:
    """Return no more than each interval costs with these turbines on, as [interval, price]."""
    turbines = [t.model_copy(update={"ramp_kw_per_hour": None}) for t in own.plant.turbines]
    on = running[:, None].repeat(len(day), axis=1)
    made = on * np.array([t.min_kw * day.hours for t in turbines])[:, None]
    cost = np.zeros(len(day))
    for number, turbine in enumerate(turbines):
        cost += resources.turbine_cost(turbine, made[number], on[number], day.hours, None)
        # A bid's steps lie above the square, by this much at most.
        half_step_kw = (turbine.max_kw - turbine.min_kw) / STEPS / 2
        cost -= on[number] * turbine.quadratic_cost * day.hours * half_step_kw**2
    planned = replace(
        Schedule.withheld(0.0, np.zeros(len(day))),
        grid=own.load - own.renewable - made.sum(axis=0),
        turbines=made,
        running=on,
        own_cost=cost,
    )
    plant = own.plant.model_copy(update={"turbines": turbines})
    choices = choices_around(planned, replace(own, plant=plant), day)
    paid = (choices.cost + fee * np.abs(choices.traded))[..., None]
    costs: Floats = (paid + choices.traded[..., None] * prices).min(axis=1)
    return costs.clip(max=_IMPOSSIBLE)


def bound_by_curves(
    parties: Sequence[Participant], prices: Floats, likely: Floats, total: float, enough: float
) -> tuple[float, list[Floats]]:
    """Return a lower bound, and promising choices of curves, each as [plant, interval, price].

    It starts from the `likely` price of each interval, aims at the `total` of a known schedule, and
    stops within `enough` of that. There is no bound unless all plants tell curves, and few enough.
    """
    told = [shapes for party in parties if (shapes := party.curves(prices)) is not None]
    counts = [shapes.shape[1] for shapes in told]
    if len(told) < len(parties) or prod(counts) > _MOST_COMBINATIONS:
        return -np.inf, []
    intervals, firsts = np.arange(len(likely)), np.cumsum([0, *counts[:-1]])
    cleared = np.array([_sums([shapes[t] for shapes in told]).max(axis=1) for t in intervals]).T
    nearest = np.abs(prices - likely[:, None]).argmin(axis=1)
    rewards = -np.hstack([shapes[intervals, :, nearest] for shapes in told])
    best, step, stalled, direction = -np.inf, 1.0, 0, np.zeros(rewards.shape)
    cheapest, promising = np.inf, dict[str, Sequence[Ints]]()
    for _ in range(_ROUNDS):
        each = np.split(rewards, firsts[1:], axis=1)
        costs = cleared + _sums([own.T for own in each])
        wanted = np.unravel_index(costs.argmin(axis=0), counts)
        bound, unmatched = float(costs.min(axis=0).sum()), np.zeros(rewards.shape)
        answers = [party.choose(own) for party, own in zip(parties, each, strict=True)]
        for (cost, chosen), first, curves in zip(answers, firsts, wanted, strict=True):
            bound += cost
            unmatched[intervals, first + curves] += 1
            unmatched[intervals, first + chosen] -= 1
        taken = [chosen for _, chosen in answers]
        dearer = costs[np.ravel_multi_index(taken, counts), intervals] - costs.min(axis=0)
        if bound + dearer.sum() < cheapest:
            cheapest, promising["by the plants"] = bound + dearer.sum(), taken
        if bound > best:
            promising["by the coordinator"] = wanted
        best, stalled = max(best, bound), 0 if bound > best else stalled + 1
        if total - best <= enough or not unmatched.any():
            break
        if stalled == _PATIENCE:
            step, stalled = step / 2, 0
        direction, short = unmatched + _MOMENTUM * direction, min(total, cheapest) - bound
        rewards = rewards + step * short / max(np.sum(direction**2), 1) * direction
    return best, [
        np.array([shapes[intervals, curves] for shapes, curves in zip(told, choice, strict=True)])
        for choice in promising.values()
    ]


def _sums(tables: list[Floats]) -> Floats:
    """Add up one row of each table, in every combination."""
    return reduce(lambda sums, rows: (sums[:, None] + rows).reshape(-1, rows.shape[1]), tables)
