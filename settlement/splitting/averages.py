"""A member's marginal cost in coalitions of average members (the stratified expected value)."""

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.groups import Groups
from settlement.dispatch.valuation import CostInputs, group_costs
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest


def among_averages(inputs: CostInputs, hour: int, group: Ints, player: int) -> Floats:
    """Return a player's marginal cost on joining 0, 1, 2… copies of the others' average.

    The copies are modelled as a single member of their combined size.
    """
    member, others, copies = group[player], np.delete(group, player), np.arange(len(group))

    def scaled(values: Ints) -> Ints:
        """Replace the member axis by 0, 1, 2… times the others' mean, then the player's value."""
        blends = nearest(values[..., others].mean(axis=-1, keepdims=True) * copies)
        return np.ascontiguousarray(np.concatenate([blends, values[..., [member]]], axis=-1))

    def typical(values: np.ndarray, value: object) -> np.ndarray:
        return np.append(np.full(len(group), value, values.dtype), values[member])

    fleet, market = inputs.fleet, inputs.market
    weights = fleet.capacity_mwh[others] if fleet.capacity_mwh[others].any() else None
    efficiencies = (fleet.charge_efficiency, fleet.discharge_efficiency)
    charging, discharging = (
        typical(e, np.average(e[others], weights=weights)) for e in efficiencies
    )
    sizes = scaled(fleet.capacity_mwh), scaled(fleet.reserve_mwh), scaled(fleet.power_wh)
    flags = typical(fleet.metered, False), typical(fleet.communal, False)
    tariff, area = (
        typical(v, np.bincount(v[others]).argmax()) for v in (market.tariff, market.area)
    )
    batteries = Fleet(*sizes, charging, discharging, *flags)
    blended = inputs.recast(hour, scaled, batteries, tariff, area)
    first, ends = np.zeros_like(copies), np.arange(len(group) + 1)
    pairs = np.column_stack([copies, first + len(group)]).ravel()
    joined = group_costs(Groups(first, 2 * ends, pairs), blended)
    return joined - group_costs(Groups(first, ends, copies), blended)
