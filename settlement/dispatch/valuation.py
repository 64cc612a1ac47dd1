"""The cost function of the hourly game.

cost(S) = cash cost of dispatching S alone from the opening levels − p × energy its batteries gained
"""

from typing import NamedTuple

import numpy as np

from settlement.arrays import Floats, Ints, kernel
from settlement.dispatch.battery import Fleet
from settlement.dispatch.controllers import step
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import Desk, Market, match, new_desk

MWH_PER_KWH = 1_000_000


class Scene(NamedTuple):
    """All that decides a coalition's cost: forecast in formation, measured in settlement."""

    net_wh: Ints  # [window, slot, member]
    opening_mwh: Ints  # [window, member]
    fleet: Fleet
    market: Market


@kernel
def cost_micros(group: Ints, scene: Scene, window: int, desk: Desk) -> float:
    for member in group:
        desk.level_mwh[member] = scene.opening_mwh[window, member]
    cash = 0.0
    for slot in range(scene.net_wh.shape[1]):
        step(group, scene.net_wh, scene.fleet, scene.market, window, slot, desk)
        cash += match(group, scene.market, window, slot, desk).cash_micros
    gained_mwh = 0
    for member in group:
        gained_mwh += desk.level_mwh[member] - scene.opening_mwh[window, member]
    return float(cash - scene.market.stored_price[window] * gained_mwh / MWH_PER_KWH)


@kernel
def group_costs(groups: Groups, scene: Scene) -> Floats:
    desk = new_desk(scene.market)
    costs = np.empty(len(groups.window))
    for number in range(len(costs)):
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        costs[number] = cost_micros(group, scene, groups.window[number], desk)
    return costs


def solo_costs(scene: Scene) -> Floats:
    """Each member's cost as a coalition of one, as [window, member]."""
    windows, members = scene.opening_mwh.shape
    seat = np.arange(windows * members)
    singles = Groups(seat // members, np.arange(len(seat) + 1), seat % members)
    return group_costs(singles, scene).reshape(windows, members)
