"""Energy allotted by a key, and paid for at an internal price."""

import numpy as np

from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.keys import Coalitions, Key, Pool
from settlement.splitting.agreement import SharingTerms


def claims(
    key: Key, agreement: SharingTerms, groups: Groups, position_wh: Ints, market: Market
) -> Ints:
    """Return the net positions in Wh, with each need capped at what the key allows."""
    hour, member = groups.memberships
    position, is_asset = position_wh[hour, :, member], agreement.is_asset[member, None]
    need, coalitions = np.maximum(position, 0), Coalitions(groups.starts)
    area = market.area[member, None].astype(np.float64)
    first_area = np.repeat(area[groups.starts[:-1]], np.diff(groups.starts), axis=0)
    arrives = np.where(coalitions.sum(np.abs(area - first_area)) > 0, market.crossing, 1.0)
    # The community's own assets have no share. Their use is deducted from the surplus first.
    surplus = np.maximum(coalitions.sum(arrives * (need - position) - need * is_asset), 0)
    allowed = key(Pool(coalitions, need * ~is_asset, surplus, agreement.shares[member, None]))
    claimed = np.empty_like(position_wh)
    claimed[hour, :, member] = np.where(is_asset | (position < 0), position, allowed)
    return claimed


def payments(groups: Groups, shared_wh: Ints, price: Floats) -> Floats:
    """Return each membership's net payment. Suppliers split the proceeds, so bear any loss."""
    hour, member = groups.memberships
    shared = shared_wh[hour, :, member]
    paid = np.maximum(shared, 0) * price[hour] / WH_PER_KWH
    coalitions = Coalitions(groups.starts)
    earned = coalitions.parts(coalitions.sum(paid), np.maximum(-shared, 0.0))
    balance: Floats = (paid - earned).sum(axis=1)
    return balance


def energy_value_micros(wh: Ints, price: Floats) -> Floats:
    """Return the value in micros, by hour, of energy given as [hour, interval, …]."""
    micros: Floats = (wh * price).sum(axis=1) / WH_PER_KWH
    return micros
