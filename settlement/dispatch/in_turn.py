"""Setpoints for real batteries that cannot plan as one, since it matters whose Wh it is.

That is so under fixed shares, `virtual`, incomes or several tariffs, and where a device accepts
only limits or modes. All batteries start from serving their own homes. Then each in turn gets the
plan that costs the community least, given the others' plans. So no turn raises the expected cost.
"""

from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import Fleet, available_wh, room_wh
from settlement.dispatch.lookahead import (
    NUDGE_MICROS,
    PooledBattery,
    pool_of,
    stored_value,
    terminal_value,
)
from settlement.dispatch.market import ENERGY, PRICE, Market, new_scratch
from settlement.dispatch.policies import (
    COST,
    FLOW,
    FROM,
    LATER_SPREAD,
    LEAST,
    MOST,
    QUANTILES,
    TARGET,
    TO,
    IntervalForecast,
    best_flow,
    step_back,
)
from settlement.dispatch.scheme import (
    LIMITS,
    MODES,
    POLICY,
    Others,
    Scheme,
    expected_cost,
    others_of,
)
from settlement.numerics.arrays import Floats, Ints, kernel, leaf

_MOST_OFFERS = 12
_LEAST_SPREAD = 0.03  # of the rated power, so that the bounds leave a battery some room
_FAR, _CAUTION = 3.0, 0.3  # standard deviations


class _Plan(NamedTuple):
    """A coalition's horizon as [step, member], in Wh. Steps are as in `Scheme`."""

    group: Ints
    first: int  # the step that is about to begin
    need: Floats
    position: Floats  # at the meter, with the flows that are planned so far
    spread: Floats
    intervals: Floats  # [step]: its length
    scheme: Scheme
    wear: float


class _Turn(NamedTuple):
    """One battery, and the value of its stored energy after each step."""

    owner: int
    accepts: int
    pool: PooledBattery
    power: float
    offers: Floats  # [step, offer, FROM | TO | COST]
    counts: Ints
    worth: Floats  # [step, segment, PRICE | ENERGY]
    segments: Ints
    grid: Floats  # room for the flows at which the cost is worked out


@kernel
def policies_in_turn(
    group: Ints,
    hour: int,
    interval: int,
    expected: IntervalForecast,
    level_mwh: Ints,
    fleet: Fleet,
    market: Market,
    scheme: Scheme,
    accepts: Ints,
    policy: Ints,
) -> None:
    """Fill in one coalition's setpoints. Its members take their turns in the order of `group`."""
    intervals, steps = market.import_price.shape[1], len(scheme.worth)
    need, position, spread = np.zeros((3, steps, len(level_mwh)))
    lengths, scratch = np.ones(steps), new_scratch(market)
    plan = _Plan(group, interval, need, position, spread, lengths, scheme, market.wear)
    _fill_horizon(plan, hour, intervals, expected, fleet, market)
    offers = np.zeros((steps, _MOST_OFFERS, 3))
    worth = np.zeros((steps, _MOST_OFFERS * (steps + 1), 2))
    counts, grid = np.zeros((2, steps), np.int64), np.zeros(_MOST_OFFERS + 1)
    for member in group:
        scratch.level_mwh[member] = level_mwh[member]
    for alone in (True, False):
        for entry in range(len(group)):
            owner, one = group[entry], group[entry : entry + 1]
            pool, power = pool_of(one, fleet, scratch), float(fleet.power_wh[owner])
            if pool.capacity == 0:
                continue
            turn = _Turn(
                owner, accepts[owner], pool, power, offers, counts[0], worth, counts[1], grid
            )
            if alone:
                _follow(plan, turn, False, -need[interval, owner])
                continue
            _value(plan, turn, terminal_value(one, fleet, market, market.ahead.later_price[hour]))
            gives = float(available_wh(fleet, owner, level_mwh[owner]))
            takes = float(room_wh(fleet, owner, level_mwh[owner], 1.0))
            _choose(plan, turn, expected.spread_wh[owner], gives, takes, policy)
            _follow(plan, turn, True, float(policy[FLOW, owner]))


@leaf
def _fill_horizon(
    plan: _Plan, hour: int, intervals: int, expected: IntervalForecast, fleet: Fleet, market: Market
) -> None:
    for step in range(plan.first, len(plan.need)):
        plan.intervals[step] = intervals if step >= intervals else 1
        for member in plan.group:
            spread = LATER_SPREAD * expected.spread_wh[member] * plan.intervals[step]
            if step == plan.first:  # a battery makes good its own home's error
                need, spread = expected.need_wh[member], expected.spread_wh[member]
                spread *= fleet.power_wh[member] == 0
            elif step < intervals:
                need = market.ahead.forecast_wh[hour, step, member]
            else:
                need = market.ahead.later_wh[hour, step - intervals, member]
            plan.need[step, member] = plan.position[step, member] = need
            plan.spread[step, member] = spread


@leaf
def _follow(plan: _Plan, turn: _Turn, planned: bool, flow: float) -> None:
    """Enter a battery's flows from `flow` on: as they are planned, or else to serve its home."""
    pool, level = turn.pool, turn.pool.level
    for step in range(plan.first, len(plan.need)):
        if step > plan.first:
            flow = -plan.need[step, turn.owner]
        if step > plan.first and planned:
            then = PooledBattery(level, pool.capacity, pool.charging, pool.discharging)
            offers, worth = turn.offers[step], turn.worth[step]
            flow = best_flow(offers, turn.counts[step], worth, turn.segments[step], then)
        power = turn.power * plan.intervals[step]
        gives, takes = level * pool.discharging, (pool.capacity - level) / pool.charging
        flow = min(max(flow, -gives, -power), takes, power)
        plan.position[step, turn.owner] = plan.need[step, turn.owner] + flow
        level += _level_change(flow, pool)


@leaf
def _level_change(flow: float, pool: PooledBattery) -> float:
    return flow * pool.charging if flow > 0 else flow / pool.discharging


@leaf
def _value(plan: _Plan, turn: _Turn, terminal: float) -> None:
    """Work out what stored energy is worth after each step, backwards from the horizon."""
    last, pool, worth = len(plan.need) - 1, turn.pool, turn.worth
    worth[last, 0, PRICE] = (terminal - plan.wear) * pool.discharging
    worth[last, 0, ENERGY], turn.segments[last] = pool.capacity, 1
    for step in range(last, plan.first, -1):
        need, spread = plan.need[step, turn.owner], plan.spread[step, turn.owner]
        gives = takes = turn.power * plan.intervals[step]
        if turn.accepts != POLICY:  # it follows its own home's need, and never feeds the grid
            # What it passes up now may be lost, so it counts on less of the same later.
            need -= _CAUTION * spread * np.sign(plan.need[plan.first, turn.owner])
            gives, spread = min(gives, max(need, 0.0)), 0.0
        if turn.accepts == LIMITS:
            takes = min(takes, max(-need, 0.0))
        count = _list_offers(
            plan, turn, step, _others(plan, turn, step), need, spread, gives, takes
        )
        for segment in range(turn.segments[step]):
            worth[step - 1, segment, PRICE] = worth[step, segment, PRICE]
            worth[step - 1, segment, ENERGY] = worth[step, segment, ENERGY]
        segments = step_back(turn.offers[step], count, worth[step - 1], turn.segments[step], pool)
        turn.counts[step], turn.segments[step - 1] = count, segments


@leaf
def _others(plan: _Plan, turn: _Turn, step: int) -> Others:
    position, spread = plan.position[step], plan.spread[step]
    return others_of(turn.owner, plan.group, position, spread, plan.scheme, step)


@leaf
def _cost(plan: _Plan, turn: _Turn, step: int, others: Others, wh: float, spread: float) -> float:
    group, position, spreads = plan.group, plan.position[step], plan.spread[step]
    return expected_cost(
        turn.owner, wh, spread, others, group, position, spreads, plan.scheme, step
    )


@leaf
def _list_offers(
    plan: _Plan,
    turn: _Turn,
    step: int,
    others: Others,
    need: float,
    spread: float,
    gives: float,
    takes: float,
) -> int:
    """List ranges of the battery's flow with rising marginal costs, and return how many."""
    grid, offers, points = turn.grid, turn.offers[step], 0
    for flow in (-gives, 0.0, takes, -need - spread, -need, spread - need):
        points = _add_point(grid, points, min(max(flow, -gives), takes))
    for place in range(-2, 3):  # where the meter's flow begins or ceases to be shared
        at_meter = others.offer - others.need + 0.85 * place * others.spread
        if plan.scheme.fixed and others.shares > 0:
            at_meter = others.offer - others.need / others.shares * (1 + 0.4 * place)
        points = _add_point(grid, points, min(max(at_meter - need, -gives), takes))
    if plan.scheme.fixed:
        own_share = plan.scheme.share[step, turn.owner] * others.offer
        points = _add_point(grid, points, min(max(own_share - need, -gives), takes))
    cost = _cost(plan, turn, step, others, need + grid[0], spread)
    for offer in range(points - 1):
        low, high = grid[offer], grid[offer + 1]
        before, cost = cost, _cost(plan, turn, step, others, need + high, spread)
        offers[offer, FROM], offers[offer, TO] = low, high
        # Whole micros, so that equal prices stay equal.
        offers[offer, COST] = np.floor((cost - before) / (high - low) + 0.5) - plan.wear * (low < 0)
        _keep_convex(offers, offer)
    return points - 1


@leaf
def _add_point(grid: Floats, points: int, flow: float) -> int:
    """Insert a flow in whole Wh among the sorted ones, unless it is there, and count them."""
    flow, place = np.floor(flow + 0.5), points
    for earlier in range(points):
        if grid[earlier] == flow:
            return points
    while place and grid[place - 1] > flow:
        grid[place], place = grid[place - 1], place - 1
    grid[place] = flow
    return points + 1


@leaf
def _keep_convex(offers: Floats, last: int) -> None:
    """Give the last offer and those before it that cost more their mean cost."""
    first, energy = last, offers[last, TO] - offers[last, FROM]
    total = offers[last, COST] * energy
    while first and offers[first - 1, COST] * energy > total:
        first -= 1
        more = offers[first, TO] - offers[first, FROM]
        energy, total = energy + more, total + offers[first, COST] * more
    for offer in range(first, last + 1):
        offers[offer, COST] = total / energy


@leaf
def _choose(
    plan: _Plan, turn: _Turn, spread: float, gives: float, takes: float, policy: Ints
) -> None:
    """Give a battery the setpoint that is best over its home's likely needs, of those it accepts.

    Serving the home comes first, and wider bounds before narrower ones, so these win a tie.
    """
    step, owner = plan.first, turn.owner
    need, others = plan.need[step, owner], _others(plan, turn, step)
    far = _FAR * max(spread, _LEAST_SPREAD * turn.power)
    lowest = _best(plan, turn, others, need + far, gives, takes)
    highest = _best(plan, turn, others, need - far, gives, takes)
    cheapest = np.inf
    for deviations in range(4 if turn.accepts == POLICY else 1):
        then = need + (0.0, 0.0, spread, -spread)[deviations]
        target = (then + _best(plan, turn, others, then, gives, takes)) * (deviations > 0)
        for least in (-gives, 0.0, lowest, takes):
            for most in (takes, 0.0, highest):
                if not _is_accepted(turn.accepts, least, most, gives, takes):
                    continue
                cost = _mean_cost(plan, turn, others, spread, target, least, most)
                if cost < cheapest - NUDGE_MICROS * turn.power:
                    cheapest = cost
                    policy[FLOW, owner] = round(min(max(target - need, least), most))
                    policy[TARGET, owner] = round(target)
                    policy[LEAST, owner], policy[MOST, owner] = round(least), round(most)


@leaf
def _is_accepted(accepts: int, least: float, most: float, gives: float, takes: float) -> bool:
    if accepts == MODES:
        return most == takes and least in (-gives, 0.0, takes)
    return least <= 0 <= most if accepts == LIMITS else least <= most


@leaf
def _best(
    plan: _Plan, turn: _Turn, others: Others, need: float, gives: float, takes: float
) -> float:
    """Return the best flow in the coming interval, were the home's need known."""
    step = plan.first
    count = _list_offers(plan, turn, step, others, need, 0.0, gives, takes)
    return best_flow(turn.offers[step], count, turn.worth[step], turn.segments[step], turn.pool)


@leaf
def _mean_cost(
    plan: _Plan,
    turn: _Turn,
    others: Others,
    spread: float,
    target: float,
    least: float,
    most: float,
) -> float:
    """Return a setpoint's expected cost, less the value of the energy that it leaves stored."""
    step, total = plan.first, 0.0
    for quantile in QUANTILES:
        need = plan.need[step, turn.owner] + quantile * spread
        flow = min(max(target - need, least), most)
        level = turn.pool.level + _level_change(flow, turn.pool)
        total += _cost(plan, turn, step, others, need + flow, 0.0) + plan.wear * max(-flow, 0.0)
        total -= stored_value(turn.worth[step], turn.segments[step], level)
    return total / len(QUANTILES)
