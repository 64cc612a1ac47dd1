"""The cost function of the hourly game.

cost(S) = cash cost of dispatching S alone from the opening levels − p × energy its batteries gained
"""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.controllers import ONLINE, step
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Desk, Market, match, new_desk
from settlement.numerics.arrays import Bools, Floats, Ints, kernel, leaf

MWH_PER_KWH = 1_000_000


class Scene(NamedTuple):
    """All that decides a coalition's cost: forecast in formation, measured in settlement."""

    net_wh: Ints  # [window, slot, member]
    opening_mwh: Ints  # [window, member]
    fleet: Fleet
    market: Market


@leaf
def outcome(group: Ints, scene: Scene, window: int, desk: Desk) -> tuple[float, int]:
    """The group's cost in micros, and the Wh that it has to take from the grid."""
    for member in group:
        desk.level_mwh[member] = scene.opening_mwh[window, member]
    cash, shortfall_wh = 0.0, 0
    for slot in range(scene.net_wh.shape[1]):
        step(group, scene.net_wh, scene.fleet, scene.market, window, slot, desk)
        matched = match(group, scene.market, window, slot, desk)
        cash, unserved_wh = cash + matched.cash_micros, matched.unserved_wh
        for member in group if 0 < unserved_wh <= len(group) else group[:0]:
            # A battery's part in serving the coalition was rounded down, which is no shortfall.
            shared = scene.market.controller != ONLINE or scene.fleet.communal[member]
            unserved_wh -= shared and desk.flow_wh[member] < 0
        shortfall_wh += max(unserved_wh, 0)
    gained_mwh = 0
    for member in group:
        gained_mwh += desk.level_mwh[member] - scene.opening_mwh[window, member]
    return float(cash - scene.market.stored_price[window] * gained_mwh / MWH_PER_KWH), shortfall_wh


def only_nets(scene: Scene) -> Bools:
    """By window: whether sharing only nets positions, so that merging groups never loses."""
    market = scene.market
    plain = not scene.fleet.power_wh.any() and market.import_price.shape[2] == 1
    # Where export costs money, it would pay to lose energy between areas.
    losing_pays = (market.export_price.min(axis=(1, 2)) < 0) & bool(market.area.any())
    nets: Bools = ~losing_pays & plain
    return nets


@kernel
def group_costs(groups: Groups, scene: Scene) -> Floats:
    desk = new_desk(scene.market)
    costs = np.empty(len(groups.window))
    for number in range(len(costs)):
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        costs[number] = outcome(group, scene, groups.window[number], desk)[0]
    return costs


@kernel
def solo_costs(scene: Scene) -> Floats:
    """Each member's cost as a coalition of one, as [window, member]."""
    windows, slots, members = scene.net_wh.shape
    market, costs, everyone = scene.market, np.zeros((windows, members)), np.arange(members)
    desk = new_desk(market)
    for window in range(windows):
        for member in range(members):
            if scene.fleet.power_wh[member]:
                costs[window, member] = outcome(everyone[member : member + 1], scene, window, desk)[
                    0
                ]
                continue
            # Most have no battery, and `outcome` would take ten times as long to say this.
            for slot in range(slots):
                need, at = scene.net_wh[window, slot, member], (window, slot, market.tariff[member])
                price = market.import_price[at] if need > 0 else market.export_price[at]
                costs[window, member] += float(need) * price / WH_PER_KWH
    return costs
