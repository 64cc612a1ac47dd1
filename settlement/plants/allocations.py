"""What each plant pays in the end, and the prices that bring that about (section 5)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.plants.alliance import Agreement, Alliance
from settlement.plants.solvers.agreement import agree, trade_components
from settlement.sharing import trading
from settlement.sharing.games import Game, Games, Trades
from settlement.sharing.library import split_cost
from settlement.sharing.rules import RULES

ALLOCATIONS = ("shadow-price", "mid-market", "shapley", "nash", "general-nash")
MAX_SHAPLEY_PLANTS = 6  # each coalition is a mixed-integer programme


class CostAllocation(NamedTuple):
    costs: Floats
    prices: Floats | None  # [buyer, seller, interval]


def allocate(alliance: Alliance, agreement: Agreement, name: str) -> CostAllocation:
    own, trades = np.array([s.cost for s in agreement.schedules]), agreement.trades
    if name == "shapley":
        return CostAllocation(_shapley(alliance, agreement), None)
    prices = alliance.middle_prices
    if name == "shadow-price":
        prices = agreement.shadow_prices
    elif name != "mid-market":
        prices = _prices_for(_bargained(agreement, own, name) - own, trades, prices)
    return CostAllocation(own + np.sum(prices * trades, axis=(1, 2)), prices)


def contribution_factors(agreement: Agreement) -> Floats:
    """Return the contribution factors (equation 42) within each connected group of traders."""
    component, trades = trade_components(agreement.trades), agreement.trades
    order = np.argsort(component, kind="stable")
    bought, sold = (kwh[order].clip(0).sum(axis=(1, 2)) for kwh in (trades, -trades))
    starts = np.append(0, np.bincount(component).cumsum())
    return trading.contribution_factors(bought, sold, starts)[np.argsort(order)]


def _bargained(agreement: Agreement, own: Floats, rule: str) -> Floats:
    """Return the bargained costs. Money moves only along trades, so components bargain apart."""
    alone = np.array([s.cost for s in agreement.alone])
    component = trade_components(agreement.trades)
    costs = own.copy()
    for number in range(component.max() + 1):
        plants = np.flatnonzero(component == number)
        costs[plants] = _split(rule, alone[plants], own[plants], agreement.trades[plants])
    return costs


def _split(rule: str, alone: Floats, own: Floats, trades: Floats) -> Floats:
    def wh(kwh: Floats) -> Ints:
        return nearest(1000 * kwh.clip(0).sum(axis=(1, 2)))

    game = Game(alone, float(own.sum()), costs=lambda coalitions: coalitions @ alone)
    traded = Trades(wh(trades), wh(-trades), priced=lambda: own)
    games = replace(Games.of(game), classes=lambda: np.arange(len(own)), trades=traded)
    return RULES[rule].split(games).shares


def _prices_for(payments: Floats, trades: Floats, middle: Floats) -> Floats:
    """Return the prices nearest to mid-market, weighted by energy, that give these payments."""
    volume = np.abs(trades).sum(axis=2)
    laplacian = np.diag(volume.sum(axis=1)) - volume
    lacking = payments - np.sum(middle * trades, axis=(1, 2))
    # Rounded, since the last digits of a solve differ between machines.
    premium = np.linalg.lstsq(laplacian, lacking, rcond=1e-12)[0].round(12)
    prices: Floats = middle + np.sign(trades) * (premium[:, None] - premium)[..., None]
    return prices


def _shapley(alliance: Alliance, agreement: Agreement) -> Floats:
    count = len(alliance.plants)

    def cost(plants: frozenset[int]) -> float:
        if len(plants) == 1 or not agreement.converged:
            return sum(agreement.alone[plant].cost for plant in plants)
        if len(plants) == count:
            return agreement.total
        return agree(alliance.part(np.array(sorted(plants))), "central").total

    return np.array(list(split_cost(range(count), cost).shares.values()))
