"""What an owner is paid for what its battery did for others, before the rule splits the rest."""

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.keys import Coalitions
from settlement.splitting.flows import MemberEnergy


def more_alone_wh(energy: MemberEnergy, fleet: Fleet) -> Ints:
    """What each home would have taken more with its real battery left to itself."""
    more: Ints = energy.alone_battery_wh * fleet.metered
    return more


def control_credits(energy: MemberEnergy, fleet: Fleet, groups: Groups, market: Market) -> Floats:
    """By seat. Each Wh by which a real battery departed from its shadow earns the same price.

    That is the coalition's mean marginal price on the way from what it would have taken to what it
    took, so the credits add up to what control gained. A battery that does harm pays for it.
    """
    (hour, member), coalitions = groups.seats, Coalitions(groups.starts)
    more = more_alone_wh(energy, fleet)[hour, :, member].astype(np.float64)
    if not more.any():
        return np.zeros(len(member))
    taken = energy.net_wh + energy.battery_wh
    actual, moved = coalitions.sum(taken[hour, :, member].astype(np.float64)), coalitions.sum(more)
    imported = np.maximum(actual + moved, 0) - np.maximum(actual, 0)
    importing = np.where(moved != 0, imported / np.where(moved != 0, moved, 1), actual > 0)
    buys, sells = (
        p[hour, :, market.tariff[member]] for p in (market.import_price, market.export_price)
    )
    credits: Floats = (more * (sells + (buys - sells) * importing)).sum(axis=1) / WH_PER_KWH
    return credits


def wear_credits(energy: MemberEnergy, groups: Groups, market: Market) -> Floats:
    """By seat, for what a battery gave beyond what it would have alone. Partners pay equally."""
    seats, coalitions = groups.seats, Coalitions(groups.starts)
    flows = energy.battery_wh, energy.alone_battery_wh
    given, alone = (np.maximum(-energy.device_wh - flow, 0) for flow in flows)
    partners = coalitions.sum(np.ones(len(groups.member))) - 1
    worn = (given - alone).sum(axis=1)[seats] * market.wear / WH_PER_KWH * (partners > 0)
    credits: Floats = worn - (coalitions.sum(worn) - worn) / np.maximum(partners, 1)
    return credits
