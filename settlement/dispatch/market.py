"""How a coalition's surplus meets its need in one interval, and what that costs."""

from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints, inlined_leaf, kernel, leaf
from settlement.numerics.rounding import pro_rata

WH_PER_KWH = 1000
# The columns of `Scratch.areas`. A value is Wh × micros per kWh.
NEED, NEED_VALUE, SURPLUS, SURPLUS_VALUE, INSIDE = range(5)
# The axes of `Scratch.offers` and `Scratch.worth`.
DISCHARGE, CHARGE = range(2)
PRICE, ENERGY = range(2)
OFFERS = 3


class Horizon(NamedTuple):
    """The forecasts and later prices of `PricesAndForecasts`, as compiled kernels take them."""

    forecast_wh: Ints
    later_wh: Ints
    later_price: Ints
    plannable: Bools


class Market(NamedTuple):
    """The prices of a block of hours, in micros per kWh, and the terms of trade."""

    import_price: Ints  # [hour, interval, tariff]
    export_price: Ints
    stored_price: Floats  # [hour]
    tariff: Ints  # [member]
    area: Ints
    fee: float
    crossing: float  # the part that arrives of what is sent to another area
    theta: float
    controller: int
    wear: float
    ahead: Horizon
    pools_all: bool = False  # share even between tariffs on which that loses, as format 1 did


class Scratch(NamedTuple):
    """Working arrays by member, so that valuing a coalition allocates no memory."""

    level_mwh: Ints
    flow_wh: Ints  # into the battery
    position_wh: Ints  # need after the battery; negative for a surplus
    limit_wh: Ints
    areas: Floats
    offers: Floats  # [DISCHARGE | CHARGE, offer, PRICE | ENERGY]
    worth: Floats  # the value of stored energy, [segment, PRICE | ENERGY], by falling price


class Match(NamedTuple):
    cash_micros: float
    sent_wh: int  # across areas
    received_wh: int
    unserved_wh: int
    spare_wh: int
    spare_price: float
    unserved_price: float
    dearest_ask: float  # a seller with a higher export price stays out
    lowest_bid: float  # and so does a buyer with this import price, or a lower one
    left_out_wh: int  # the need of those buyers


@kernel
def new_scratch(market: Market) -> Scratch:
    size = len(market.area)
    rows = np.zeros((4, size), np.int64)
    areas, offers = np.zeros((market.area.max() + 1, 5)), np.zeros((2, OFFERS, 2))
    steps = market.import_price.shape[1] + market.ahead.later_wh.shape[1]
    worth = np.zeros((2 * OFFERS * steps + 1, 2))
    return Scratch(rows[0], rows[1], rows[2], rows[3], areas, offers, worth)


@leaf
def _dearest_ask(group: Ints, market: Market, hour: int, interval: int, scratch: Scratch) -> float:
    """Return the highest export price at which sellers take part; infinite if no pair loses."""
    buys, sells = market.import_price[hour, interval], market.export_price[hour, interval]
    lowest_bid, highest_ask, lowest_ask = np.inf, -np.inf, np.inf
    for member in group:
        tariff = market.tariff[member]
        if scratch.position_wh[member] > 0:
            lowest_bid = min(lowest_bid, buys[tariff])
        elif scratch.position_wh[member] < 0:
            highest_ask = max(highest_ask, sells[tariff])
            lowest_ask = min(lowest_ask, sells[tariff])
    # If only batteries could buy, a seller stays out if its export price tops every import price.
    if lowest_bid == np.inf:
        for tariff in range(len(sells)):
            lowest_bid = buys[tariff] if tariff == 0 else max(lowest_bid, buys[tariff])
    if lowest_bid > highest_ask + market.fee:
        return np.inf
    best, most = lowest_ask, 0.0
    for limit in sells:
        need = need_value = surplus = surplus_value = 0.0
        for member in group:
            position, tariff = float(scratch.position_wh[member]), market.tariff[member]
            if position > 0 and buys[tariff] > limit + market.fee:
                need, need_value = need + position, need_value + position * buys[tariff]
            elif position < 0 and sells[tariff] <= limit:
                surplus -= position
                surplus_value -= position * sells[tariff]
        if need and surplus:
            saving = min(need, surplus) * (need_value / need - surplus_value / surplus - market.fee)
            if saving > most or (saving == most and limit < best):
                best, most = limit, saving
    return float(best)


@inlined_leaf
def match(group: Ints, market: Market, hour: int, interval: int, scratch: Scratch) -> Match:
    """Serve the group's positions inside each area, then across areas, wherever that pays.

    Both sides take part pro rata, so each side's price is its members' weighted mean. Those
    whose tariffs would make it lose stay out, and trade with the grid.
    """
    areas, outside, dearest_ask = scratch.areas, 0.0, np.inf
    if market.import_price.shape[2] > 1 and not market.pools_all:
        dearest_ask = _dearest_ask(group, market, hour, interval, scratch)
    lowest_bid, left_out = dearest_ask + market.fee if dearest_ask < np.inf else -np.inf, 0
    for area in range(len(areas)):
        for column in range(INSIDE + 1):
            areas[area, column] = 0.0
    for member in group:
        position, area = float(scratch.position_wh[member]), market.area[member]
        at = hour, interval, market.tariff[member]
        if position > 0 and market.import_price[at] <= lowest_bid:
            outside += position * market.import_price[at]
            left_out += int(position)
        elif position > 0:
            areas[area, NEED] += position
            areas[area, NEED_VALUE] += position * market.import_price[at]
        elif market.export_price[at] > dearest_ask:
            outside += position * market.export_price[at]
        else:
            areas[area, SURPLUS] -= position
            areas[area, SURPLUS_VALUE] -= position * market.export_price[at]

    need = need_value = surplus = surplus_value = inside = 0.0
    for area in range(len(areas)):
        wanted, offered = areas[area, NEED], areas[area, SURPLUS]
        bid = areas[area, NEED_VALUE] / max(wanted, 1.0)
        ask = areas[area, SURPLUS_VALUE] / max(offered, 1.0)
        served = min(wanted, offered) if bid > ask + market.fee else 0.0
        areas[area, INSIDE] = served
        inside += served
        need, need_value = need + wanted - served, need_value + (wanted - served) * bid
        surplus = surplus + offered - served
        surplus_value += (offered - served) * ask

    bid, ask = need_value / max(need, 1.0), surplus_value / max(surplus, 1.0)
    sent = received = 0.0
    if len(areas) > 1 and (bid - market.fee) * market.crossing > ask:
        received = min(need, np.floor(surplus * market.crossing))
        sent = min(surplus, np.ceil(received / market.crossing))
    value = (need - received) * bid - (surplus - sent) * ask + (inside + received) * market.fee
    return Match(
        (value + outside) / WH_PER_KWH,
        int(sent),
        int(received),
        int(need - received),
        int(surplus - sent),
        ask,
        bid,
        dearest_ask,
        lowest_bid,
        left_out,
    )


@kernel
def shared_wh(group: Ints, market: Market, hour: int, interval: int, scratch: Scratch) -> Ints:
    """Return the whole Wh each member receives from the group; negative for what it supplies."""
    matched = match(group, market, hour, interval, scratch)
    need, surplus = np.zeros(len(group), np.int64), np.zeros(len(group), np.int64)
    for entry, member in enumerate(group):
        position, at = scratch.position_wh[member], (hour, interval, market.tariff[member])
        need[entry] = max(position, 0) * (market.import_price[at] > matched.lowest_bid)
        surplus[entry] = max(-position, 0) * (market.export_price[at] <= matched.dearest_ask)
    if len(scratch.areas) == 1:
        served = int(scratch.areas[0, INSIDE])
        return pro_rata(need, served) - pro_rata(surplus, served)
    received, given, areas = np.zeros_like(need), np.zeros_like(need), market.area[group]
    for area in np.flatnonzero(scratch.areas[:, INSIDE]):
        served, here = int(scratch.areas[area, INSIDE]), areas == area
        received += pro_rata(need * here, served)
        given += pro_rata(surplus * here, served)
    if matched.received_wh:
        received += pro_rata(need - received, matched.received_wh)
        given += pro_rata(surplus - given, matched.sent_wh)
    return received - given
