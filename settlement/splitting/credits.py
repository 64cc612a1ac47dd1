"""Credits to owners whose batteries served others, paid before the rule splits the rest."""

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.keys import Coalitions
from settlement.splitting.flows import MemberEnergy


def extra_standalone_wh(energy: MemberEnergy, fleet: Fleet) -> Ints:
    """Return the extra Wh each home would have drawn had its real battery served it alone."""
    return energy.alone_battery_wh * fleet.metered


def control_credits(energy: MemberEnergy, fleet: Fleet, groups: Groups, market: Market) -> Floats:
    """Return each membership's credit, in micros, for the control of its real battery.

    Each Wh by which the battery departed from standalone operation earns the coalition's mean
    marginal price between its net load without control and with it. So the credits add up to what
    control gained, and a battery that does harm pays for it.
    """
    if not (more_wh := extra_standalone_wh(energy, fleet)).any():
        return np.zeros(len(groups.member))
    (hour, member), coalitions = groups.memberships, Coalitions(groups.starts)
    more = more_wh[hour, :, member].astype(np.float64)
    taken = energy.net_wh + energy.battery_wh
    actual, moved = coalitions.sum(taken[hour, :, member].astype(np.float64)), coalitions.sum(more)
    imported = np.maximum(actual + moved, 0) - np.maximum(actual, 0)
    importing = np.where(moved != 0, imported / np.where(moved != 0, moved, 1), actual > 0)
    buys = market.import_price[hour, :, market.tariff[member]]
    sells = market.export_price[hour, :, market.tariff[member]]
    credits: Floats = (more * (sells + (buys - sells) * importing)).sum(axis=1) / WH_PER_KWH
    return credits


def wear_micros(energy: MemberEnergy, market: Market) -> Floats:
    """Return the wear of discharging more than alone, as [hour, member]."""
    flows = energy.battery_wh, energy.alone_battery_wh
    given, alone = (np.maximum(-energy.device_wh - flow, 0) for flow in flows)
    worn: Floats = (given - alone).sum(axis=1) * market.wear / WH_PER_KWH
    return worn


def wear_credits(energy: MemberEnergy, groups: Groups, market: Market) -> Floats:
    """Return each membership's credit for its battery's wear, which its partners pay equally."""
    coalitions = Coalitions(groups.starts)
    partners = coalitions.sum(np.ones(len(groups.member))) - 1
    worn = wear_micros(energy, market)[groups.memberships] * (partners > 0)
    return worn - (coalitions.sum(worn) - worn) / np.maximum(partners, 1)
