"""Builds a one-hour game from net positions alone, with no batteries and one tariff."""

import numpy as np

from settlement.dispatch.battery import no_batteries
from settlement.dispatch.controllers import ONLINE
from settlement.dispatch.market import Horizon, Market
from settlement.dispatch.valuation import CostInputs
from settlement.model.terms import MICROS
from settlement.numerics.arrays import Ints


def inputs_of_positions(
    need_wh: Ints,
    import_price: float,
    export_price: float,
    area: Ints | None = None,
    transformer_loss: float = 0.0,
) -> CostInputs:
    """Build an hour's inputs from prices per kWh and net need in Wh, as [interval, member]."""
    intervals, members = need_wh.shape
    need, nothing = need_wh[None].copy(), np.zeros(members, np.int64)
    market = Market(
        import_price=np.full((1, intervals, 1), round(import_price * MICROS)),
        export_price=np.full((1, intervals, 1), round(export_price * MICROS)),
        stored_price=np.zeros(1),
        tariff=nothing,
        area=nothing if area is None else area,
        fee=0.0,
        crossing=1.0 - 2 * transformer_loss,
        theta=1.0,
        controller=ONLINE,
        wear=0.0,
        ahead=Horizon(
            need, need[:, :0].copy(), np.zeros((1, 0, 2, 1), np.int64), np.array([False])
        ),
    )
    return CostInputs(need, nothing[None], no_batteries(members), market)
