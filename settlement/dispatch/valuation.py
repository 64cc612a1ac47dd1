"""The cost function of the hourly game.

cost(S) = cash cost of dispatching S alone from the opening levels − p × energy its batteries gained
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.controllers import ONLINE, step
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Horizon, Market, Scratch, match, new_scratch
from settlement.numerics.arrays import Bools, Floats, Ints, leaf, usual_kernel

MWH_PER_KWH = 1_000_000


class CostInputs(NamedTuple):
    """The inputs of the cost function: forecasts in formation, readings in settlement."""

    net_wh: Ints  # [hour, interval, member]
    opening_mwh: Ints  # [hour, member]
    fleet: Fleet
    market: Market

    def recast(
        self, hour: int, convert: Callable[[Ints], Ints], fleet: Fleet, tariff: Ints, area: Ints
    ) -> "CostInputs":
        """Return one hour's inputs for other members. `convert` replaces the axis of members."""
        this = slice(hour, hour + 1)
        ahead = Horizon._make(values[this] for values in self.market.ahead)
        market = self.market._replace(
            import_price=self.market.import_price[this],
            export_price=self.market.export_price[this],
            stored_price=self.market.stored_price[this],
            tariff=tariff,
            area=area,
            ahead=ahead._replace(
                forecast_wh=convert(ahead.forecast_wh), later_wh=convert(ahead.later_wh)
            ),
        )
        net_wh, opening_mwh = convert(self.net_wh[this]), convert(self.opening_mwh[this])
        return CostInputs(net_wh, opening_mwh, fleet, market)


@leaf
def outcome(group: Ints, inputs: CostInputs, hour: int, scratch: Scratch) -> tuple[float, int]:
    """Return a group's cost in micros, and the Wh that it has to import from the grid."""
    for member in group:
        scratch.level_mwh[member] = inputs.opening_mwh[hour, member]
    cash, shortfall_wh = 0.0, 0
    for interval in range(inputs.net_wh.shape[1]):
        step(group, inputs.net_wh, inputs.fleet, inputs.market, hour, interval, scratch)
        matched = match(group, inputs.market, hour, interval, scratch)
        cash, unserved_wh = cash + matched.cash_micros, matched.unserved_wh
        for member in group if 0 < unserved_wh <= len(group) else group[:0]:
            # A battery's part in serving the coalition was rounded down, which is no shortfall.
            shared = inputs.market.controller != ONLINE or inputs.fleet.communal[member]
            unserved_wh -= shared and scratch.flow_wh[member] < 0
        shortfall_wh += max(unserved_wh, 0) + matched.left_out_wh
    gained_mwh = 0
    for member in group:
        gained_mwh += scratch.level_mwh[member] - inputs.opening_mwh[hour, member]
    return float(cash - inputs.market.stored_price[hour] * gained_mwh / MWH_PER_KWH), shortfall_wh


def only_nets(inputs: CostInputs) -> Bools:
    """Tell for each hour whether sharing only nets positions, so that merging never loses."""
    market = inputs.market
    plain = not inputs.fleet.power_wh.any() and market.import_price.shape[2] == 1
    # Where export costs money, it would pay to lose energy between areas.
    losing_pays = (market.export_price.min(axis=(1, 2)) < 0) & bool(market.area.any())
    nets: Bools = ~losing_pays & plain
    return nets


@usual_kernel
def group_costs(groups: Groups, inputs: CostInputs) -> Floats:
    scratch = new_scratch(inputs.market)
    costs = np.empty(len(groups.hour))
    for number in range(len(costs)):
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        costs[number] = outcome(group, inputs, groups.hour[number], scratch)[0]
    return costs


@usual_kernel
def solo_costs(inputs: CostInputs) -> Floats:
    """Return each member's cost in micros as a coalition of one, as [hour, member]."""
    hours, intervals, members = inputs.net_wh.shape
    market, costs, everyone = inputs.market, np.zeros((hours, members)), np.arange(members)
    scratch = new_scratch(market)
    for hour in range(hours):
        for member in range(members):
            if inputs.fleet.power_wh[member]:
                alone = everyone[member : member + 1]
                costs[hour, member] = outcome(alone, inputs, hour, scratch)[0]
                continue
            # Most members have no battery, and for them this is ten times as fast as `outcome`.
            for interval in range(intervals):
                need = inputs.net_wh[hour, interval, member]
                at = hour, interval, market.tariff[member]
                price = market.import_price[at] if need > 0 else market.export_price[at]
                costs[hour, member] += float(need) * price / WH_PER_KWH
    return costs
