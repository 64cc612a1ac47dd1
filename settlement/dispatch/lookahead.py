"""Receding-horizon control over forecasts and known prices, with every option of Chau's P2.

A coalition's batteries plan as one. For one battery, P2 is solved exactly by backward induction on
the marginal value of stored energy, a falling step function. That takes microseconds, so the hourly
game can evaluate every group. The current interval is then decided on its real readings.
"""

from typing import NamedTuple

from settlement.dispatch.battery import MWH_PER_WH, Fleet, available_wh, room_wh
from settlement.dispatch.market import CHARGE, DISCHARGE, ENERGY, OFFERS, PRICE, Market, Scratch
from settlement.dispatch.online import spread
from settlement.model.handoffs import EXPORT, IMPORT
from settlement.numerics.arrays import Floats, Ints, leaf

# On a tie, serve need and keep surplus now, as they are certain, but leave the grid for later.
NUDGE_MICROS = 1.0


class PooledBattery(NamedTuple):
    """A coalition's batteries combined into one. Energy is in stored Wh above the reserve."""

    level: float
    capacity: float
    charging: float  # efficiencies
    discharging: float


@leaf
def lookahead(
    group: Ints, fleet: Fleet, market: Market, hour: int, interval: int, scratch: Scratch
) -> None:
    pool = pool_of(group, fleet, scratch)
    if pool.capacity == 0:
        return
    segments = _plan(group, fleet, market, hour, interval, scratch, pool)
    prices = market.import_price[hour, interval], market.export_price[hour, interval]
    _list_offers(group, scratch.position_wh, prices[0], prices[1], 0, fleet, market, scratch)
    flow = _best_flow(scratch, segments, pool)
    if flow:
        allocate_flow(group, abs(flow), 1 if flow > 0 else -1, fleet, scratch)


@leaf
def pool_of(group: Ints, fleet: Fleet, scratch: Scratch) -> PooledBattery:
    level = capacity = charging = discharging = 0.0
    for member in group:
        if fleet.power_wh[member]:
            floor = min(scratch.level_mwh[member], fleet.reserve_mwh[member])
            size = (fleet.capacity_mwh[member] - floor) / MWH_PER_WH
            level += (scratch.level_mwh[member] - floor) / MWH_PER_WH
            capacity += size
            charging += size * fleet.charge_efficiency[member]
            discharging += size * fleet.discharge_efficiency[member]
    weight = max(capacity, 1 / MWH_PER_WH)
    return PooledBattery(level, capacity, charging / weight, discharging / weight)


@leaf
def _plan(
    group: Ints,
    fleet: Fleet,
    market: Market,
    hour: int,
    interval: int,
    scratch: Scratch,
    pool: PooledBattery,
) -> int:
    """Fill `scratch.worth` with stored energy's value after this interval; return its steps."""
    ahead, intervals = market.ahead, market.import_price.shape[1]
    prices = ahead.later_price[hour]
    terminal = (terminal_value(group, fleet, market, prices) - market.wear) * pool.discharging
    scratch.worth[0, PRICE], scratch.worth[0, ENERGY], segments = terminal, pool.capacity, 1
    for step in range(len(prices) - 1, -1, -1):
        need, buys, sells = ahead.later_wh[hour, step], prices[step, IMPORT], prices[step, EXPORT]
        _list_offers(group, need, buys, sells, intervals, fleet, market, scratch)
        segments = _step_back(scratch, segments, pool)
    for later in range(intervals - 1, interval, -1):
        buys, sells = market.import_price[hour, later], market.export_price[hour, later]
        _list_offers(group, ahead.forecast_wh[hour, later], buys, sells, 1, fleet, market, scratch)
        segments = _step_back(scratch, segments, pool)
    return segments


@leaf
def terminal_value(group: Ints, fleet: Fleet, market: Market, prices: Ints) -> float:
    """Value energy left at the horizon: above its sale price, but never worth buying."""
    cheapest, sold, count = 2**62, 0.0, 0
    for member in group:
        for step in range(len(prices) if fleet.power_wh[member] else 0):
            cheapest = min(cheapest, int(prices[step, IMPORT, market.tariff[member]]))
            sold, count = sold + prices[step, EXPORT, market.tariff[member]], count + 1
    return min(float(cheapest), (cheapest + sold / count) / 2)


@leaf
def _list_offers(
    group: Ints,
    need_wh: Ints,
    import_price: Ints,
    export_price: Ints,
    intervals: int,
    fleet: Fleet,
    market: Market,
    scratch: Scratch,
) -> None:
    """List the prices of discharging and charging over `intervals`; 0 means the current one."""
    need = need_value = surplus = surplus_value = 0.0
    own_need = own_surplus = gives = takes = power = buys = sells = 0.0
    for member in group:
        position, tariff = float(need_wh[member]), market.tariff[member]
        if position > 0:
            need, need_value = need + position, need_value + position * import_price[tariff]
        else:
            surplus -= position
            surplus_value -= position * export_price[tariff]
        rated = int(fleet.power_wh[member])
        if rated:
            out, into = rated * intervals, rated * intervals
            if not intervals:
                out = available_wh(fleet, member, scratch.level_mwh[member])
                into = room_wh(fleet, member, scratch.level_mwh[member], 1.0)
            own_need, gives = own_need + min(max(position, 0.0), out), gives + out
            own_surplus, takes = own_surplus + min(max(-position, 0.0), into), takes + into
            power += rated
            buys += rated * float(import_price[tariff])
            sells += rated * float(export_price[tariff])
    buys, sells = buys / power, sells / power
    bid, ask = need_value / need if need else buys, surplus_value / surplus if surplus else sells
    lacking, spare = own_need, own_surplus
    if bid > ask + market.fee:
        lacking, spare = max(need - surplus, 0.0), max(surplus - need, 0.0)
    # Between the two ends, a battery either starts a trade with a partner or displaces one.
    bought, sold = ask + market.fee, bid - market.fee
    middle = bought if own_need > lacking else sold
    _offer(scratch.offers[DISCHARGE], own_need, lacking, gives, (bid, middle, sells), market.wear)
    middle = sold if own_surplus > spare else bought
    _offer(scratch.offers[CHARGE], own_surplus, spare, takes, (ask, middle, buys), 0.0)


@leaf
def _offer(
    offers: Floats, own: float, net: float, most: float, prices: tuple[float, ...], less: float
) -> None:
    """Fill in three offers, from what changes only the owners' own flow to what needs the grid."""
    first, second = min(own, net), min(max(own, net), most)
    energies = first, second - first, most - second
    for place in range(OFFERS):
        offers[place, PRICE], offers[place, ENERGY] = prices[place] - less, energies[place]


@leaf
def _step_back(scratch: Scratch, segments: int, pool: PooledBattery) -> int:
    """Extend the value function back one step: a Wh may be held, discharged or replace a charge."""
    worth, chargeable = scratch.worth, 0.0
    for place in range(OFFERS):
        out, into = scratch.offers[DISCHARGE, place], scratch.offers[CHARGE, place]
        segments = insert_segment(
            worth, segments, out[PRICE] * pool.discharging, out[ENERGY] / pool.discharging
        )
        segments = insert_segment(
            worth, segments, into[PRICE] / pool.charging, into[ENERGY] * pool.charging
        )
        chargeable += into[ENERGY] * pool.charging
    return within_capacity(worth, segments, chargeable, pool)


@leaf
def within_capacity(worth: Floats, segments: int, chargeable: float, pool: PooledBattery) -> int:
    """Trim the value function to the capacity, less the best uses, which charging can meet."""
    count, start = 0, -chargeable
    for segment in range(segments):
        end = start + worth[segment, ENERGY]
        within = min(end, pool.capacity) - max(start, 0.0)
        if within > 0:
            worth[count, PRICE], worth[count, ENERGY] = worth[segment, PRICE], within
            count += 1
        start = end
    return count


@leaf
def insert_segment(worth: Floats, segments: int, price: float, energy: float) -> int:
    if energy <= 0:
        return segments
    place = 0
    while place < segments and worth[place, PRICE] > price:
        place += 1
    if place < segments and worth[place, PRICE] == price:
        worth[place, ENERGY] += energy
        return segments
    for later in range(segments, place, -1):
        worth[later, PRICE] = worth[later - 1, PRICE]
        worth[later, ENERGY] = worth[later - 1, ENERGY]
    worth[place, PRICE], worth[place, ENERGY] = price, energy
    return segments + 1


@leaf
def _best_flow(scratch: Scratch, segments: int, pool: PooledBattery) -> int:
    """Return the best flow into the batteries. All offers are tried, as a later one may win."""
    best_flow, best = 0.0, stored_value(scratch.worth, segments, pool.level)
    for side, sign, per_wh in ((DISCHARGE, -1, 1 / pool.discharging), (CHARGE, 1, pool.charging)):
        done = cash = 0.0
        for place in range(OFFERS):
            price, energy = scratch.offers[side, place, PRICE], scratch.offers[side, place, ENERGY]
            price += sign * NUDGE_MICROS * (1 if place == OFFERS - 1 else -1)
            target = break_even_level(scratch.worth, segments, price / per_wh)
            taken = min(max(sign * (target - pool.level) / per_wh - done, 0.0), energy)
            flow = sign * (done + taken)
            gain = stored_value(scratch.worth, segments, pool.level + flow * per_wh)
            gain -= sign * (cash + taken * price)
            if taken and gain > best:
                best_flow, best = flow, gain
            done, cash = done + energy, cash + energy * price
    return round(best_flow)


@leaf
def break_even_level(worth: Floats, segments: int, price: float) -> float:
    level = 0.0
    for segment in range(segments):
        level += worth[segment, ENERGY] * (worth[segment, PRICE] > price)
    return level


@leaf
def stored_value(worth: Floats, segments: int, level: float) -> float:
    total = 0.0
    for segment in range(segments):
        energy = min(max(level, 0.0), worth[segment, ENERGY])
        total, level = total + energy * worth[segment, PRICE], level - energy
    return total


@leaf
def allocate_flow(
    group: Ints, energy_wh: int, direction: int, fleet: Fleet, scratch: Scratch
) -> None:
    """Split a flow among the batteries: for their own homes first, then pro rata to headroom."""
    for own_home in (True, False):
        most = 0
        for member in group:
            level = scratch.level_mwh[member]
            limit = available_wh(fleet, member, level)
            if direction > 0:
                limit = room_wh(fleet, member, level, 1.0)
            limit -= abs(scratch.flow_wh[member])
            if own_home:
                limit = min(limit, max(-direction * scratch.position_wh[member], 0))
            scratch.limit_wh[member], most = limit, most + limit
        spread(group, energy_wh, most, direction, scratch)
        energy_wh -= min(energy_wh, most)
