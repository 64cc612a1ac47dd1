"""ONLINE-COALITION of Chau et al. (2019). ONLINE-STANDALONE is its coalition of one."""

from settlement.dispatch.battery import Fleet, available_wh, room_wh
from settlement.dispatch.market import Market, Match, Scratch, match
from settlement.numerics.arrays import Ints, inlined_leaf, leaf


@inlined_leaf
def storing_pays(market: Market, hour: int, interval: int, member: int) -> bool:
    """Tell whether storing a surplus can pay: not if export earns more than import costs."""
    tariff = market.tariff[member]
    sells_for = market.export_price[hour, interval, tariff]
    return bool(sells_for <= market.import_price[hour, interval, tariff])


@inlined_leaf
def online(
    group: Ints, fleet: Fleet, market: Market, hour: int, interval: int, scratch: Scratch
) -> None:
    """Dispatch greedily: each battery serves its home, then stores the coalition's surplus.

    A communal battery has no home. It serves whatever need the coalition has left.
    """
    has_surplus = has_battery = has_communal = False
    for member in group:
        if fleet.power_wh[member]:
            has_battery = True
            need, level = scratch.position_wh[member], scratch.level_mwh[member]
            if fleet.communal[member]:
                has_communal = True
            elif need > 0:
                scratch.flow_wh[member] = -min(need, available_wh(fleet, member, level))
            elif storing_pays(market, hour, interval, member):
                scratch.flow_wh[member] = min(-need, room_wh(fleet, member, level, 1.0))
            scratch.position_wh[member] += scratch.flow_wh[member]
        has_surplus |= scratch.position_wh[member] < 0
    if len(group) > 1 and ((has_surplus and has_battery) or has_communal):
        matched = match(group, market, hour, interval, scratch)
        if matched.spare_wh and not matched.unserved_wh:
            _charge_partners(group, fleet, market, hour, interval, scratch, matched)
        elif matched.unserved_wh and not matched.spare_wh and has_communal:
            _serve_partners(group, fleet, market, hour, interval, scratch, matched)


@leaf
def _arriving(group: Ints, market: Market) -> float:
    """Return the part of a transfer that arrives at worst, so no charge comes from the grid."""
    for member in group:
        if market.area[member] != market.area[group[0]]:
            return market.crossing
    return 1.0


@leaf
def _serve_partners(
    group: Ints,
    fleet: Fleet,
    market: Market,
    hour: int,
    interval: int,
    scratch: Scratch,
    matched: Match,
) -> None:
    earns, available = (matched.unserved_price - market.fee) * _arriving(group, market), 0
    for member in group:
        scratch.limit_wh[member] = 0
        kept_value = market.stored_price[hour] / fleet.discharge_efficiency[member]
        export_price = market.export_price[hour, interval, market.tariff[member]]
        if fleet.communal[member] and earns > max(kept_value, export_price):
            scratch.limit_wh[member] = available_wh(fleet, member, scratch.level_mwh[member])
            available += scratch.limit_wh[member]
    spread(group, matched.unserved_wh, available, -1, scratch)


@leaf
def _charge_partners(
    group: Ints,
    fleet: Fleet,
    market: Market,
    hour: int,
    interval: int,
    scratch: Scratch,
    matched: Match,
) -> None:
    arrives = _arriving(group, market)
    price = matched.spare_price / arrives + market.fee

    room = 0
    for member in group:
        scratch.limit_wh[member] = 0
        stored_value = market.stored_price[hour] * fleet.charge_efficiency[member]
        import_price = market.import_price[hour, interval, market.tariff[member]]
        communal = fleet.communal[member]
        open_to_partners = communal or (
            scratch.flow_wh[member] >= 0 and scratch.position_wh[member] >= 0
        )
        if open_to_partners and min(stored_value, import_price) > price:
            limit = room_wh(
                fleet, member, scratch.level_mwh[member], 1.0 if communal else market.theta
            )
            scratch.limit_wh[member] = max(0, limit - scratch.flow_wh[member])
            room += scratch.limit_wh[member]
    spread(group, int(matched.spare_wh * arrives), room, 1, scratch)


@leaf
def spread(group: Ints, energy_wh: int, limit_wh: int, direction: int, scratch: Scratch) -> None:
    """Move energy into (+1) or out of (−1) the batteries, pro rata to `scratch.limit_wh`.

    Each part is rounded down: handing out the odd Wh would set identical batteries apart for good.
    """
    if limit_wh:
        moved = float(min(energy_wh, limit_wh))
        for member in group:
            flow = direction * int(scratch.limit_wh[member] * moved / limit_wh)
            scratch.flow_wh[member] += flow
            scratch.position_wh[member] += flow
