"""Upper bounds on what any coalition structure can save.

Suppose that every member could buy and sell as much as it liked at one internal price per interval.
Within a coalition those payments cancel, so whatever the price, no coalition saves more than its
members would gain in that market. The best price bounds the whole community. At the lowest price
only buyers gain and at the highest only sellers, which bounds each group by its smaller side.
"""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import available_wh, level_change_mwh, room_wh
from settlement.dispatch.controllers import LOOKAHEAD, ONLINE
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.dispatch.online import storing_pays
from settlement.dispatch.valuation import MWH_PER_KWH, CostInputs
from settlement.numerics.arrays import Floats, Ints, leaf

BEST, LOWEST, HIGHEST = range(3)


class _Options(NamedTuple):
    """Each member's fixed and optional energy flows in Wh, as [hour, interval, member]."""

    need_wh: Ints  # after the flows that its controller fixes
    fixed_wh: Ints  # those flows
    room_wh: Ints  # what its battery can charge on top of them
    available_wh: Ints  # what it can discharge


class _Workspace(NamedTuple):
    """Working arrays for valuing one interval, by member."""

    worth: Floats  # the value of a kWh charged
    spent: Floats  # the cost of a kWh discharged
    cost: Floats
    prices: Floats  # the internal prices at which some member's best choice changes, sorted


class OpenMarket:
    """A relaxation in which members trade without limit at one price. Money is in micros."""

    def __init__(self, inputs: CostInputs, solo: Floats) -> None:
        self._inputs = inputs
        self._options = _Options(
            inputs.net_wh.copy(), *np.zeros((3, *inputs.net_wh.shape), np.int64)
        )
        one_wh, fixed_cost = _one_wh_micros(inputs), np.zeros(solo.shape)
        low, high = inputs.opening_mwh.copy(), inputs.opening_mwh.copy()
        _find_options(inputs, self._options, low, high, one_wh, fixed_cost)
        self._solo = solo - fixed_cost
        self.need_wh, _, self.room_wh, self.available_wh = self._options
        free = (self.room_wh > 0) | (self.available_wh > 0)
        self.rounding: Floats = 2 * one_wh * free.sum(axis=(1, 2))
        """The micros that may be lost by rounding battery flows to whole Wh, by hour."""

    def gains(self, price: int) -> Floats:
        """Return each member's gain over staying alone, as [hour, member]."""
        costs, tariffs = np.zeros(self._solo.shape), self._inputs.market.import_price.shape[2]
        worth, spent, cost = np.zeros((3, len(costs[0])))
        workspace = _Workspace(worth, spent, cost, np.zeros(2 * tariffs + 4 * len(cost)))
        _least_costs(self._options, self._inputs, price, workspace, costs)
        return np.maximum(self._solo - costs, 0.0)


def size_cap_bound(as_buyer: Floats, as_seller: Floats, max_size: int) -> float:
    """Bound the saving under a size cap, which limits the partners of each seller and buyer."""
    bounds = []
    for own, other in ((as_seller, as_buyer), (as_buyer, as_seller)):
        order = np.argsort(-own, kind="stable")
        largest = np.append(0, np.cumsum(np.sort(other)[::-1]))
        partners = largest[np.minimum(np.arange(len(own) + 1) * (max_size - 1), len(own))]
        traded_for = np.append(0, np.cumsum(other[order] - own[order]))
        bounds.append((own.sum() + traded_for + partners).min())
    return float(min(bounds))


def _one_wh_micros(inputs: CostInputs) -> Floats:
    """Return, by hour, the most that moving one Wh into or out of a battery can gain."""
    market, fleet = inputs.market, inputs.fleet
    efficiencies = [fleet.charge_efficiency.min(), 1 / fleet.discharge_efficiency.min()]
    prices = [p.reshape(len(p), -1) for p in (market.import_price, market.export_price)]
    spread: Floats = np.ptp(np.hstack([*prices, np.outer(market.stored_price, efficiencies)]), 1)
    return spread / WH_PER_KWH


@leaf
def _find_options(
    inputs: CostInputs, options: _Options, low: Ints, high: Ints, one_wh: Floats, fixed_cost: Floats
) -> None:
    """Fill in `options`. Only the online controller fixes flows: a battery's for its own home.

    `low` and `high` enclose each battery's level. `fixed_cost` allows for what rounding might gain.
    """
    fleet, market, (hours, intervals, members) = inputs.fleet, inputs.market, inputs.net_wh.shape
    for hour in range(hours):
        # Only `lookahead` charges from the grid. The others wait for a surplus.
        per_mwh = market.stored_price[hour] / MWH_PER_KWH
        may_charge = market.controller == LOOKAHEAD
        for interval in range(intervals):
            for member in range(members):
                if _serves_its_home(inputs, member):
                    flow = _own_flow(inputs, hour, interval, member, low[hour, member])
                    options.fixed_wh[hour, interval, member] = flow
                    options.need_wh[hour, interval, member] += flow
                may_charge |= options.need_wh[hour, interval, member] < 0
            for member in range(members):
                if not fleet.power_wh[member]:
                    continue
                online = _serves_its_home(inputs, member)
                here, battery = (hour, interval, member), (hour, member)
                flow, up_to = options.fixed_wh[here], market.theta if online else 1.0
                room = max(0, room_wh(fleet, member, low[battery], up_to) - flow)
                room = options.room_wh[here] = room if may_charge and flow >= 0 else 0
                given = 0 if online else available_wh(fleet, member, high[battery])
                options.available_wh[here], change = given, level_change_mwh(fleet, member, flow)
                fixed_cost[battery] -= per_mwh * change + abs(per_mwh) * (room + given > 0)
                fixed_cost[battery] -= one_wh[hour] * (online and high[battery] > low[battery])
                low[battery] += change + level_change_mwh(fleet, member, -given)
                high[battery] += change + level_change_mwh(fleet, member, room)


@leaf
def _serves_its_home(inputs: CostInputs, member: int) -> bool:
    own = inputs.fleet.power_wh[member] > 0 and not inputs.fleet.communal[member]
    return bool(own and inputs.market.controller == ONLINE)


@leaf
def _own_flow(inputs: CostInputs, hour: int, interval: int, member: int, level_mwh: int) -> int:
    need = int(inputs.net_wh[hour, interval, member])
    if need > 0:
        return -min(need, available_wh(inputs.fleet, member, level_mwh))
    pays = storing_pays(inputs.market, hour, interval, member)
    return min(-need, room_wh(inputs.fleet, member, level_mwh, 1.0)) if pays else 0


@leaf
def _least_costs(
    options: _Options, inputs: CostInputs, which: int, workspace: _Workspace, costs: Floats
) -> None:
    """Fill in each member's least cost, working backwards as a charge's value lies in its use."""
    fleet, market, (hours, intervals, members) = inputs.fleet, inputs.market, inputs.net_wh.shape
    worth, prices = workspace.worth, workspace.prices
    for hour in range(hours):
        for member in range(members):
            worth[member] = market.stored_price[hour] * fleet.charge_efficiency[member]
            workspace.spent[member] = market.stored_price[hour] / fleet.discharge_efficiency[member]
        for interval in range(intervals - 1, -1, -1):
            count = _list_prices(options, market, hour, interval, workspace)
            first, last = (count - 1) * (which == HIGHEST), (count - 1) * (which != LOWEST)
            while first < last:  # the sum is concave in the price
                middle = (first + last) // 2
                here = _trade(options, market, hour, interval, workspace, prices[middle])
                if _trade(options, market, hour, interval, workspace, prices[middle + 1]) > here:
                    first = middle + 1
                else:
                    last = middle
            _trade(options, market, hour, interval, workspace, prices[first])
            for member in range(members):
                costs[hour, member] += workspace.cost[member]
                if not _serves_its_home(inputs, member):
                    continue
                buys, sells = _best_prices(market, hour, interval, member, prices[first])
                if options.need_wh[hour, interval, member] > 0:  # it may serve this need
                    both_ways = fleet.charge_efficiency[member] * fleet.discharge_efficiency[member]
                    worth[member] = max(worth[member], buys * both_ways)
                if options.fixed_wh[hour, interval, member] > 0:  # or free this surplus
                    worth[member] = max(worth[member], sells)


@leaf
def _list_prices(
    options: _Options, market: Market, hour: int, interval: int, workspace: _Workspace
) -> int:
    # At a negative price, energy lost between areas would be a gain that nobody is charged for.
    count, prices, floor = 0, workspace.prices, -np.inf
    for area in market.area:
        floor = 0.0 if area else floor
    for tariff in range(market.import_price.shape[2]):
        count = _insert(prices, count, max(market.export_price[hour, interval, tariff], floor))
        bid = market.import_price[hour, interval, tariff] - market.fee
        count = _insert(prices, count, max(bid, floor))
    for member in range(len(market.area)):
        for fee in (0.0, market.fee):
            if options.room_wh[hour, interval, member]:
                count = _insert(prices, count, max(workspace.worth[member] - fee, floor))
            if options.available_wh[hour, interval, member]:
                count = _insert(prices, count, max(workspace.spent[member] - fee, floor))
    return count


@leaf
def _insert(ordered: Floats, count: int, value: float) -> int:
    """Insert a value, if new, among the first `count` sorted ones, and return the new count."""
    place = 0
    while place < count and ordered[place] < value:
        place += 1
    if place < count and ordered[place] == value:
        return count
    for later in range(count, place, -1):
        ordered[later] = ordered[later - 1]
    ordered[place] = value
    return count + 1


@leaf
def _best_prices(
    market: Market, hour: int, interval: int, member: int, price: float
) -> tuple[float, float]:
    tariff = market.tariff[member]
    buys = min(float(market.import_price[hour, interval, tariff]), price + market.fee)
    return buys, max(float(market.export_price[hour, interval, tariff]), price)


@leaf
def _trade(
    options: _Options, market: Market, hour: int, interval: int, workspace: _Workspace, price: float
) -> float:
    """Fill in each member's least cost for one interval at this price, and return the sum."""
    total = 0.0
    for member in range(len(workspace.cost)):
        buys, sells = _best_prices(market, hour, interval, member, price)
        need = options.need_wh[hour, interval, member]
        room = options.room_wh[hour, interval, member]
        given = options.available_wh[hour, interval, member]
        least = need * (buys if need > 0 else sells)
        if room or given:
            for flow in (room, -given, max(-given, min(-need, room))):
                value = workspace.worth[member] if flow > 0 else workspace.spent[member]
                least = min(
                    least, (need + flow) * (buys if need + flow > 0 else sells) - flow * value
                )
        workspace.cost[member] = least / WH_PER_KWH
        total += workspace.cost[member]
    return total
