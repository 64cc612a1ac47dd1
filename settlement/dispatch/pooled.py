"""The direct connection of Chau et al. (2019): one meter, and all batteries run as one."""

from settlement.dispatch.battery import Fleet, available_wh, room_wh
from settlement.dispatch.market import Market, Scratch
from settlement.dispatch.online import spread, storing_pays
from settlement.numerics.arrays import Ints, leaf


@leaf
def pooled(
    group: Ints, fleet: Fleet, market: Market, hour: int, interval: int, scratch: Scratch
) -> None:
    need = limit = 0
    for member in group:
        need += scratch.position_wh[member]
    for member in group:
        level = scratch.level_mwh[member]
        scratch.limit_wh[member] = 0
        if need > 0:
            scratch.limit_wh[member] = available_wh(fleet, member, level)
        elif storing_pays(market, hour, interval, member):
            scratch.limit_wh[member] = room_wh(fleet, member, level, 1.0)
        limit += scratch.limit_wh[member]
    spread(group, abs(need), limit, -1 if need > 0 else 1, scratch)
