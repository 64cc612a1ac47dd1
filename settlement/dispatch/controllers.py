"""The table of controllers. A controller decides battery flows; the market does the rest."""

from dataclasses import dataclass

from settlement.dispatch.battery import Fleet, level_change_mwh
from settlement.dispatch.lookahead import lookahead
from settlement.dispatch.market import Horizon, Market, Scratch
from settlement.dispatch.online import online
from settlement.dispatch.pooled import pooled
from settlement.model.handoffs import PricesAndForecasts
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Ints, leaf
from settlement.sharing.rules import PRICE, RULES

# Numba cannot cache a kernel that takes another as an argument, so `step` branches on a number.
ONLINE, POOLED, LOOKAHEAD = range(3)
FALLBACK = "online-coalition"  # where `lookahead` can make no plan


@dataclass(frozen=True)
class Controller:
    kernel: int
    shares: bool = True
    one_meter: bool = False  # nothing passes through the grid, so there is no fee and no loss


CONTROLLERS = {
    "online-coalition": Controller(ONLINE),
    "online-standalone": Controller(ONLINE, shares=False),
    "pooled": Controller(POOLED, one_meter=True),
    "lookahead": Controller(LOOKAHEAD),
}


def market_of(terms: Terms, known: PricesAndForecasts) -> Market:
    config = terms.config
    controller = CONTROLLERS[config.dispatch.controller]
    # A key or a price allots energy to need, so it leaves none for other members' batteries.
    keyed = RULES[config.sharing.rule].key or config.sharing.rule == PRICE
    return Market(
        import_price=known.import_price,
        export_price=known.export_price,
        stored_price=known.stored_price,
        tariff=terms.tariff,
        area=terms.area * (not controller.one_meter and config.formation.transformer_loss > 0),
        fee=0.0 if controller.one_meter else float(round(config.tariff.sharing_fee * MICROS)),
        crossing=1.0 - 2 * config.formation.transformer_loss,
        theta=0.0 if keyed else float(config.dispatch.theta),
        controller=controller.kernel,
        wear=float(round(config.dispatch.wear_price * MICROS)),
        ahead=Horizon(known.forecast_wh, known.later_wh, known.later_price, known.plannable),
        pools_all=not terms.rules.pools_by_tariff,
    )


@leaf
def step(
    group: Ints,
    net_wh: Ints,
    fleet: Fleet,
    market: Market,
    hour: int,
    interval: int,
    scratch: Scratch,
) -> None:
    """Dispatch one interval of a coalition, updating the levels and flows in `scratch`."""
    for member in group:
        scratch.position_wh[member] = net_wh[hour, interval, member]
        scratch.flow_wh[member] = 0
    if market.controller == POOLED:
        pooled(group, fleet, market, hour, interval, scratch)
    elif market.controller == LOOKAHEAD and market.ahead.plannable[hour]:
        lookahead(group, fleet, market, hour, interval, scratch)
    else:
        online(group, fleet, market, hour, interval, scratch)
    for member in group:
        if scratch.flow_wh[member]:
            scratch.level_mwh[member] += level_change_mwh(fleet, member, scratch.flow_wh[member])
