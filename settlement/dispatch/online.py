"""ONLINE-COALITION of Chau et al. (2019). ONLINE-STANDALONE is its coalition of one."""

from settlement.arrays import Ints, leaf
from settlement.dispatch.battery import Fleet, available_wh, room_wh
from settlement.dispatch.market import Desk, Market, match


@leaf
def storing_pays(market: Market, window: int, slot: int, member: int) -> bool:
    """Where export earns more than import costs, storing a surplus only cycles the battery."""
    tariff = market.tariff[member]
    sells_for = market.export_price[window, slot, tariff]
    return bool(sells_for <= market.import_price[window, slot, tariff])


@leaf
def online(group: Ints, fleet: Fleet, market: Market, window: int, slot: int, desk: Desk) -> None:
    """Each battery serves its own home, and then takes what the coalition has to spare."""
    has_surplus = has_battery = False
    for member in group:
        if fleet.power_wh[member]:
            has_battery = True
            need, level = desk.position_wh[member], desk.level_mwh[member]
            if need > 0:
                desk.flow_wh[member] = -min(need, available_wh(fleet, member, level))
            elif storing_pays(market, window, slot, member):
                desk.flow_wh[member] = min(-need, room_wh(fleet, member, level, 1.0))
            desk.position_wh[member] += desk.flow_wh[member]
        has_surplus |= desk.position_wh[member] < 0
    if has_surplus and has_battery and len(group) > 1:
        _charge_partners(group, fleet, market, window, slot, desk)


@leaf
def _charge_partners(
    group: Ints, fleet: Fleet, market: Market, window: int, slot: int, desk: Desk
) -> None:
    matched = match(group, market, window, slot, desk)
    if matched.unserved_wh or not matched.spare_wh:
        return
    arrives = 1.0
    for member in group:
        if market.area[member] != market.area[group[0]]:
            arrives = market.crossing  # assume the worst, so that no charge comes from the grid
    price = matched.spare_price / arrives + market.fee

    room = 0
    for member in group:
        desk.limit_wh[member] = 0
        stored_value = market.stored_price[window] * fleet.charge_efficiency[member]
        import_price = market.import_price[window, slot, market.tariff[member]]
        open_to_partners = desk.flow_wh[member] >= 0 and desk.position_wh[member] >= 0
        if open_to_partners and min(stored_value, import_price) > price:
            limit = room_wh(fleet, member, desk.level_mwh[member], market.theta)
            desk.limit_wh[member] = max(0, limit - desk.flow_wh[member])
            room += desk.limit_wh[member]
    spread(group, int(matched.spare_wh * arrives), room, 1, desk)


@leaf
def spread(group: Ints, energy_wh: int, limit_wh: int, direction: int, desk: Desk) -> None:
    """Move energy into (+1) or out of (−1) the batteries, pro rata to `desk.limit_wh`.

    Each part is rounded down: handing out the odd Wh would set identical batteries apart for good.
    """
    if limit_wh:
        moved = float(min(energy_wh, limit_wh))
        for member in group:
            flow = direction * int(desk.limit_wh[member] * moved / limit_wh)
            desk.flow_wh[member] += flow
            desk.position_wh[member] += flow
