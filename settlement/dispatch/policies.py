"""Setpoints for real batteries, which must act before the interval's load is known.

    flow = clip(target − the home's own need, least, most)

A battery thus absorbs its own home's forecast error. The others' errors remain, so each Wh is
priced at its expected cost: between the export and the import price, by the chance that the
coalition will import. A plan then leans to the side on which an error is cheap.
"""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import Fleet, available_wh, room_wh
from settlement.dispatch.controllers import LOOKAHEAD, step
from settlement.dispatch.lookahead import (
    NUDGE_MICROS,
    PooledBattery,
    allocate_flow,
    break_even_level,
    insert_segment,
    pool_of,
    terminal_value,
    within_capacity,
)
from settlement.dispatch.market import ENERGY, PRICE, Market, Scratch, new_scratch
from settlement.model.handoffs import EXPORT, IMPORT
from settlement.numerics.arrays import Floats, Ints, kernel, leaf

FLOW, TARGET, LEAST, MOST = range(4)
# Nine equally likely values of a normal error, in standard deviations.
QUANTILES = (-1.5932, -0.9674, -0.5895, -0.2822, 0.0, 0.2822, 0.5895, 0.9674, 1.5932)
FROM, TO, COST = range(3)
# In standard deviations.
LATER_SPREAD = 1.4  # of hours ahead, against the next interval's
_PROBE, _BOUND, _CAUTION = 1.0, 3.0, 0.5


class IntervalForecast(NamedTuple):
    """The current interval's forecast need and its standard deviation, in Wh by member."""

    need_wh: Ints
    spread_wh: Floats


class _Outlook(NamedTuple):
    """A coalition's forecast need, prices and battery limits for one interval or hour."""

    need: float
    owners_need: float
    spread: float
    buys: float
    sells: float
    gives: float  # the most that its batteries can discharge
    takes: float


@kernel
def policies(
    starts: Ints,
    members: Ints,
    hour: int,
    interval: int,
    expected: IntervalForecast,
    level_mwh: Ints,
    fleet: Fleet,
    market: Market,
    work: Ints,
) -> Ints:
    """Return setpoints as [FLOW | TARGET | LEAST | MOST, member]; `work` is forecast-shaped."""
    policy, scratch = np.zeros((4, len(level_mwh)), np.int64), new_scratch(market)
    offers = np.zeros((len(QUANTILES) + 3, 3))
    worth = np.zeros((len(offers) * (market.ahead.later_wh.shape[1] + work.shape[1] + 1), 2))
    for number in range(len(starts) - 1):
        group = members[starts[number] : starts[number + 1]]
        if not fleet.power_wh[group].any():
            continue
        scratch.level_mwh[:] = level_mwh
        plans = market.controller == LOOKAHEAD and market.ahead.plannable[hour]
        if plans and pool_of(group, fleet, scratch).capacity > 0:
            _planned(group, hour, interval, expected, fleet, market, scratch, offers, worth, policy)
        else:
            _greedy(
                group, hour, interval, expected, level_mwh, fleet, market, scratch, work, policy
            )
    return policy


@leaf
def _spreads(group: Ints, expected: IntervalForecast, fleet: Fleet) -> tuple[float, float]:
    """Return the standard deviation of the battery owners' total need, and of the others'."""
    owners = others = 0.0
    for member in group:
        variance = expected.spread_wh[member] * expected.spread_wh[member]
        owners += variance * (fleet.power_wh[member] > 0)
        others += variance * (fleet.power_wh[member] == 0)
    return np.sqrt(owners), np.sqrt(others)


@leaf
def _greedy(
    group: Ints,
    hour: int,
    interval: int,
    expected: IntervalForecast,
    level_mwh: Ints,
    fleet: Fleet,
    market: Market,
    scratch: Scratch,
    work: Ints,
    policy: Ints,
) -> None:
    """Set each battery to serve its home, and to do more only if robust to the others' errors."""
    others = 0
    for member in group:
        others += fleet.power_wh[member] == 0
    shift = _CAUTION * _spreads(group, expected, fleet)[1] / max(others, 1)
    for row, sign in ((LEAST, 1), (MOST, -1)):
        for member in group:
            missed = round(sign * shift) * (fleet.power_wh[member] == 0)
            work[hour, interval, member] = expected.need_wh[member] + missed
            scratch.level_mwh[member] = level_mwh[member]
        step(group, work, fleet, market, hour, interval, scratch)
        for member in group:
            policy[row, member] = scratch.flow_wh[member]
    for member in group:
        need, level = expected.need_wh[member], level_mwh[member]
        gives, takes = available_wh(fleet, member, level), room_wh(fleet, member, level, 1.0)
        own = min(max(-need, -gives), takes)
        one, other = policy[LEAST, member], policy[MOST, member]
        flow = min(max(own, min(one, other)), max(one, other))
        policy[FLOW, member] = flow
        policy[TARGET, member] = (need + flow) * (flow != own) * (flow != 0)
        policy[LEAST, member] = 0 if flow > own and flow >= 0 else -gives
        policy[MOST, member] = 0 if flow < own and flow <= 0 else takes


@leaf
def _planned(
    group: Ints,
    hour: int,
    interval: int,
    expected: IntervalForecast,
    fleet: Fleet,
    market: Market,
    scratch: Scratch,
    offers: Floats,
    worth: Floats,
    policy: Ints,
) -> None:
    pool, (owners, others) = pool_of(group, fleet, scratch), _spreads(group, expected, fleet)
    spread = LATER_SPREAD * np.sqrt(owners * owners + others * others)
    segments = _value_function(group, hour, interval, spread, fleet, market, pool, offers, worth)
    prices = market.import_price[hour, interval], market.export_price[hour, interval]
    now = _outlook(group, expected.need_wh, prices[0], prices[1], others, 1, fleet, market)
    gives = takes = 0.0
    for member in group:
        gives += available_wh(fleet, member, scratch.level_mwh[member])
        takes += room_wh(fleet, member, scratch.level_mwh[member], 1.0)

    def best(more: float) -> float:
        """Return the batteries' best flow if their homes need `more` Wh than forecast."""
        needs = now.need + more, now.owners_need + more
        then = _Outlook(needs[0], needs[1], now.spread, now.buys, now.sells, gives, takes)
        return best_flow(offers, _list_offers(then, market, offers), worth, segments, pool)

    flow, least, most, slack = best(0.0), best(_BOUND * owners), best(-_BOUND * owners), 0.0
    # A policy has one slope. Stored energy is worth more than it sells for, so it never reverses.
    if flow > 0:
        least = max(least, 0.0)
    elif flow < 0:
        most = min(most, 0.0)
    else:
        lacking, spare = best(_PROBE * owners), best(-_PROBE * owners)
        if -lacking - least >= spare + most:
            slack, most = max(lacking + _PROBE * owners, 0.0), 0.0
        else:
            slack, least = min(spare - _PROBE * owners, 0.0), 0.0
    for row, total in ((FLOW, flow), (LEAST, least), (MOST, most)):
        for member in group:
            # Where sharing has a fee, each battery's own home comes first.
            scratch.position_wh[member] = expected.need_wh[member] * (market.fee > 0)
            scratch.flow_wh[member] = 0
        allocate_flow(group, round(abs(total)), 1 if total > 0 else -1, fleet, scratch)
        for member in group:
            policy[row, member] = scratch.flow_wh[member]
    for member in group:
        own, part = policy[FLOW, member], fleet.power_wh[member] / now.gives
        policy[TARGET, member] = expected.need_wh[member] + own + round(slack * part)
        policy[LEAST, member] = min(policy[LEAST, member], own)
        policy[MOST, member] = max(policy[MOST, member], own)


@leaf
def _value_function(
    group: Ints,
    hour: int,
    interval: int,
    spread: float,
    fleet: Fleet,
    market: Market,
    pool: PooledBattery,
    offers: Floats,
    worth: Floats,
) -> int:
    """Build `lookahead`'s value function on expected costs; return its number of segments."""
    ahead, intervals = market.ahead, market.import_price.shape[1]
    prices = ahead.later_price[hour]
    terminal = (terminal_value(group, fleet, market, prices) - market.wear) * pool.discharging
    worth[0, PRICE], worth[0, ENERGY], segments = terminal, pool.capacity, 1
    for later in range(len(prices) - 1, -1, -1):
        need = ahead.later_wh[hour, later]
        buys, sells = prices[later, IMPORT], prices[later, EXPORT]
        then = _outlook(group, need, buys, sells, spread * intervals, intervals, fleet, market)
        segments = step_back(offers, _list_offers(then, market, offers), worth, segments, pool)
    for later in range(intervals - 1, interval, -1):
        buys, sells = market.import_price[hour, later], market.export_price[hour, later]
        then = _outlook(
            group, ahead.forecast_wh[hour, later], buys, sells, spread, 1, fleet, market
        )
        segments = step_back(offers, _list_offers(then, market, offers), worth, segments, pool)
    return segments


@leaf
def _outlook(
    group: Ints,
    need_wh: Ints,
    import_price: Ints,
    export_price: Ints,
    spread: float,
    intervals: int,
    fleet: Fleet,
    market: Market,
) -> _Outlook:
    need = owners_need = buys = sells = power = 0.0
    for member in group:
        need += need_wh[member]
        owners_need += need_wh[member] * (fleet.power_wh[member] > 0)
        power += fleet.power_wh[member] * intervals
        buys += import_price[market.tariff[member]]
        sells += export_price[market.tariff[member]]
    buys, sells = buys / len(group), min(buys, sells) / len(group)
    return _Outlook(need, owners_need, spread, buys, sells, power, power)


@leaf
def _list_offers(then: _Outlook, market: Market, offers: Floats) -> int:
    """List ranges of battery flow with their expected marginal costs, and return how many."""
    fee, count, low, importing = min(market.fee, then.buys - then.sells), 0, -then.gives, 0
    while low < then.takes:
        while importing < len(QUANTILES) and then.spread * QUANTILES[importing] - then.need <= low:
            importing += 1
        high = then.takes
        if importing < len(QUANTILES):
            high = min(high, then.spread * QUANTILES[importing] - then.need)
        for turn in (0.0, -then.owners_need if fee else 0.0):
            high = min(high, turn) if turn > low else high
        chance = importing / len(QUANTILES)
        # The fee falls on what the owners' homes take from partners, or give to them.
        shared = 1 - chance if low + then.owners_need >= 0 else -chance
        offers[count, FROM], offers[count, TO] = low, high
        offers[count, COST] = then.sells + (then.buys - then.sells) * chance + fee * shared
        offers[count, COST] -= market.wear * (low < 0)
        count, low = count + 1, high
    return count


@leaf
def step_back(offers: Floats, count: int, worth: Floats, segments: int, pool: PooledBattery) -> int:
    """Extend the value function back over one step's offers, and return its number of segments."""
    chargeable = 0.0
    for offer in range(count):
        energy, cost = offers[offer, TO] - offers[offer, FROM], offers[offer, COST]
        if offers[offer, FROM] < 0:
            segments = insert_segment(
                worth, segments, cost * pool.discharging, energy / pool.discharging
            )
        else:
            segments = insert_segment(worth, segments, cost / pool.charging, energy * pool.charging)
            chargeable += energy * pool.charging
    return within_capacity(worth, segments, chargeable, pool)


@leaf
def best_flow(
    offers: Floats, count: int, worth: Floats, segments: int, pool: PooledBattery
) -> float:
    """Return the flow at which the offers' marginal cost meets the value of stored energy."""
    charge = discharge = 0.0
    for offer in range(count):
        low, high, cost = offers[offer, FROM], offers[offer, TO], offers[offer, COST]
        if low >= 0:
            level = break_even_level(worth, segments, (cost - NUDGE_MICROS) / pool.charging)
            flow = (level - pool.level) / pool.charging
            if flow > low:
                charge = min(flow, high)
        else:
            level = break_even_level(worth, segments, (cost + NUDGE_MICROS) * pool.discharging)
            flow = (level - pool.level) * pool.discharging
            if flow < high:
                discharge = min(discharge, max(flow, low))
    return charge or discharge
