"""Chau's planning study: long-term coalitions by their optimal costs, and sensitivities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.formation.anarchy import Anarchy, worst_case
from settlement.formation.searches.exact import best_packing
from settlement.formation.searches.stable import stable_labels
from settlement.model.terms import MICROS
from settlement.numerics.arrays import Floats, Ints
from settlement.planning.optimum import BatteryLimits, Homes, least_cost

STABLE_UNDER = ("equal", "proportional", "egalitarian")
VARIABLE = ("battery_kwh", "import_price", "export_price", "sharing_fee")
_NOISE = 1e-6  # of a programme's cost
_NODES = 100_000

Each = Callable[[Callable[[Ints], float], Sequence[Ints]], list[float]]


@dataclass(frozen=True)
class Structure:
    saving: float
    coalitions: list[list[str]]


@dataclass(frozen=True)
class Study:
    alone_total: float
    grand_total: float
    alone: dict[str, float]
    structures: dict[str, Structure]  # the `optimal` one, and the stable one under each rule
    worst_case: dict[str, Anarchy | None]  # by rule
    is_bound: bool  # the figures may be lower than anything that can be reached


def study(homes: Homes, max_size: int | None, each: Each) -> Study:
    """Solve the optima alone and all together, and with `max_size` the best structures too."""
    everyone = np.arange(len(homes.ids))
    sizes = range(2, min(max_size or 1, len(everyone)) + 1)
    groups = [np.array(group) for size in sizes for group in combinations(everyone, size)]
    if homes.key:  # which nobody alone is under
        grand = least_cost(homes, everyone)
        costs = each(partial(least_cost, replace(homes, key=None)), [*everyone[:, None], *groups])
    else:
        grand, *costs = each(partial(least_cost, homes), [everyone, *everyone[:, None], *groups])
    alone, together = np.split(np.array(costs), [len(everyone)])
    structures, worst = _structures(homes.ids, groups, alone, together) if groups else ({}, {})
    by_member = dict(zip(homes.ids, costs, strict=False))
    return Study(sum(alone.tolist()), grand, by_member, structures, worst, homes.is_bound)


def varied(homes: Homes, name: str, value: float) -> Homes:
    """Return the homes with one price replaced, or with the existing batteries resized."""
    if name == "sharing_fee":
        return replace(homes, fee=value)
    if name == "battery_kwh":
        return replace(homes, batteries=[b and _resized(b, value) for b in homes.batteries])
    prices = homes.prices.copy()
    prices[:, int(name == "export_price")] = value
    return replace(homes, prices=prices)


def _resized(battery: BatteryLimits, capacity: float) -> BatteryLimits:
    return battery._replace(
        capacity=capacity, reserve=battery.reserve * capacity / battery.capacity
    )


def _structures(
    ids: list[str], groups: list[Ints], alone: Floats, together: Floats
) -> tuple[dict[str, Structure], dict[str, Anarchy | None]]:
    savings = np.array([alone[group].sum() for group in groups]) - together
    useful = np.flatnonzero(savings > _NOISE * np.maximum(np.abs(together), 1)).tolist()
    saved = {tuple(groups[n].tolist()): float(savings[n]) for n in useful}

    def described(label: Ints) -> Structure:
        parts = [tuple(np.flatnonzero(label == number).tolist()) for number in np.unique(label)]
        names = [[ids[member] for member in part] for part in parts]
        return Structure(sum(saved.get(part, 0.0) for part in parts), names)

    if not useful:
        apart = {name: described(np.arange(len(ids))) for name in ("optimal", *STABLE_UNDER)}
        return apart, dict.fromkeys(STABLE_UNDER, Anarchy(0.0, 1.0, 1.0))
    starts = np.cumsum([0, *(len(groups[n]) for n in useful)])
    listed = Groups(np.zeros_like(useful), starts, np.concatenate([groups[n] for n in useful]))
    micros = savings[useful] * MICROS
    best = best_packing(listed, micros, len(ids), _NODES)
    assert best is not None, "everyone alone is a solution"
    structures = {"optimal": described(best.label)}
    for rule in STABLE_UNDER:
        structures[rule] = described(stable_labels(listed, micros, alone * MICROS, rule))
    most = structures["optimal"].saving * MICROS
    worst = {rule: worst_case(listed, micros, alone * MICROS, rule, most) for rule in STABLE_UNDER}
    return structures, worst
