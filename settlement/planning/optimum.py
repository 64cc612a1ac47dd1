"""The least cost with perfect foresight: P1 and P2 of Chau et al. (2019), as one programme.

P1 is P2 for a group of one. Energy is in kWh, and money in currency units.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, Term

_VARIABLES_PER_NODE = 7


class BatteryLimits(NamedTuple):
    capacity: float
    reserve: float
    per_interval: float
    charge_efficiency: float
    discharge_efficiency: float

    def times(self, count: int) -> "BatteryLimits":
        """Combine `count` identical batteries into an equivalent one of their total size."""
        return BatteryLimits._make([*(size * count for size in self[:3]), *self[3:]])


class PeakCharges(NamedTuple):
    """Monthly peak demand charges: floors in kWh per interval, and prices per such kWh."""

    month: Ints  # [window]
    price: Floats  # [member, month]
    floor: Floats
    intervals: Ints  # [part, window]: those over which a peak is the mean
    weights: Floats  # of each in that mean; 0 for a part outside the readings


class KeyTerms(NamedTuple):
    """What a legal key saves on the readings, and its limits. Arrays are [member, interval]."""

    saving: float  # without the batteries, as it is billed
    received: Floats  # the most that is saved on a kWh that one of the member's meters receives
    supplied: Floats
    participation: Floats
    largest_part: Floats  # of all export, that the member can receive


@dataclass(frozen=True)
class Homes:
    """The members' loads, prices and batteries over consecutive intervals."""

    ids: list[str]
    need: Floats  # [member, interval]; negative for a surplus
    overlap: Floats  # imported and exported within one interval, which nothing can change
    prices: Floats  # [tariff, import | export, interval]
    tariff: Ints
    area: Ints
    batteries: list[BatteryLimits | None]
    fee: float
    crossing: float  # the part that arrives of what is sent to another area
    peaks: PeakCharges | None = None
    key: KeyTerms | None = None
    rebate: Floats | float = 0.0  # [interval], on a shared kWh; a key's terms include it

    @property
    def is_bound(self) -> bool:
        """Whether the least cost may be lower than any schedule of the batteries can reach."""
        has_batteries = any(self.batteries)
        if self.key:
            return has_batteries
        return bool(np.any(self.rebate > self.fee) or (has_batteries and self.prices.min() < 0))


class _Node(NamedTuple):
    """A member with a battery, or several members that the programme need not tell apart."""

    need: Floats
    tariff: int
    area: int
    batteries: list[BatteryLimits]
    one_home: bool = True
    owners: Sequence[int] = ()  # of the batteries, where peaks set them apart


def least_cost(homes: Homes, group: Ints) -> float:
    """Return a group's least cost. Under a key, the group is all members."""
    if homes.key:
        return _least_under_key(homes, homes.key)
    programme, intervals = Programme(), homes.need.shape[1]
    nodes = _nodes(homes, group)
    spread = homes.prices[:, 0] - homes.prices[:, 1]
    fixed = float(np.sum(homes.overlap[group] * spread[homes.tariff[group]]))
    fixed += sum(_peaks_cost(homes, member) for member in group if not homes.batteries[member])
    if len(nodes) == 1 and not nodes[0].batteries:
        buys, sells = homes.prices[nodes[0].tariff]
        return fixed + float(np.sum(nodes[0].need * np.where(nodes[0].need > 0, buys, sells)))
    areas = sorted({node.area for node in nodes}) if len(nodes) > 1 else []
    pools = {area: programme.rows(intervals, low=0, high=0) for area in areas}
    given = [(n.area, _add_node(programme, n, homes, pools.get(n.area))) for n in nodes]
    if len(pools) > 1:
        _add_crossings(programme, pools, given, homes.crossing)
    return fixed + programme.solve().cost


def variable_count(homes: Homes) -> int:
    """Return an upper bound on the number of variables in the programme of all members."""
    if homes.key:
        owners = sum(map(bool, homes.batteries))
        per_interval = 2 * len(homes.ids) * bool(owners) + _VARIABLES_PER_NODE * owners
        return per_interval * int(homes.need.shape[1])
    blocks = sum(max(len(node.batteries), 1) for node in _nodes(homes, np.arange(len(homes.ids))))
    return blocks * _VARIABLES_PER_NODE * int(homes.need.shape[1])


def _least_under_key(homes: Homes, key: KeyTerms) -> float:
    """Return the bill, or with batteries a lower bound on it.

    A key is not linear in the flows. So the programme allots as it likes, within the key's limits.
    """
    buys, sells = homes.prices[homes.tariff].swapaxes(0, 1)
    imported, exported = (np.maximum(wh, 0) + homes.overlap for wh in (homes.need, -homes.need))
    owners = {member: battery for member, battery in enumerate(homes.batteries) if battery}
    imported[list(owners)] = exported[list(owners)] = 0
    fixed = float(np.sum(imported * buys - exported * sells))
    fixed += sum(_peaks_cost(homes, m) for m in range(len(homes.ids)) if m not in owners)
    if not owners:
        return fixed - key.saving
    programme, shape, part = Programme(), homes.need.shape, key.participation
    received, supplied = (
        programme.variables(shape, cost=-worth) for worth in (key.received, key.supplied)
    )
    programme.add(programme.rows(shape[1], low=0, high=0), (1, received), (-1, supplied))
    needs = programme.require((1, received), high=imported * part)
    offers = programme.require((1, supplied), high=exported * part)
    pool, offered = programme.variables(shape[1]), (exported * part).sum(axis=0)
    pooled = programme.equate((1, pool), to=offered)
    programme.require((1, received), (-key.largest_part, pool), high=0)
    for member, battery in owners.items():
        taken, given = _add_meter(programme, homes, member, battery)
        programme.add(needs[member], (-part[member], taken))
        programme.add(offers[member], (-part[member], given))
        programme.add(pooled, (-part[member], given))
    return fixed + programme.solve().cost


def _add_meter(
    programme: Programme, homes: Homes, member: int, battery: BatteryLimits
) -> tuple[Ints, Ints]:
    """Add a member with its battery, and return the variables of its import and export."""
    need, overlap = homes.need[member], homes.overlap[member]
    buys, sells = homes.prices[homes.tariff[member]]
    imported, exported = programme.variables((2, len(need)), low=overlap, cost=[buys, -sells])
    charge, discharge = _add_battery(programme, battery, len(need))
    programme.equate((1, imported), (-1, exported), (-1, charge), (1, discharge), to=need)
    # Nobody imports only to export again: each Wh charged adds at most its part of a full charge's.
    idle, full = np.maximum(need, 0), np.maximum(need + battery.per_interval, 0)
    slope = (full - idle) / battery.per_interval
    programme.require((1, imported), (-slope, charge), high=idle + overlap)
    programme.require((1, charge), (1, discharge), high=battery.per_interval)
    if homes.peaks:
        _add_peaks(programme, homes, member, charge, discharge)
    return imported, exported


def _nodes(homes: Homes, group: Ints) -> list[_Node]:
    kinds = sorted({(int(homes.tariff[m]), int(homes.area[m])) for m in group})
    buys, sells = homes.prices[kinds[0][0]]
    is_free = not np.any(homes.fee - homes.rebate)
    if len(group) == 1 or (len(kinds) == 1 and is_free and (buys >= sells).all()):
        # Sharing is free and always pays, so they might as well be behind one meter.
        alike = Counter(battery for m in group if (battery := homes.batteries[m]))
        batteries = [battery.times(count) for battery, count in alike.items()]
        owned = {m: battery for m in group if homes.peaks and (battery := homes.batteries[m])}
        need, batteries = homes.need[group].sum(axis=0), list(owned.values()) or batteries
        return [_Node(need, *kinds[0], batteries, len(group) == 1, list(owned))]
    nodes = [
        _Node(homes.need[m], int(homes.tariff[m]), int(homes.area[m]), [battery], True, [m])
        for m in group
        if (battery := homes.batteries[m])
    ]
    for kind in kinds:
        plain = [m for m in group if not homes.batteries[m]]
        need = homes.need[[m for m in plain if (homes.tariff[m], homes.area[m]) == kind]]
        sides = np.maximum(need, 0).sum(axis=0), np.minimum(need, 0).sum(axis=0)
        nodes += [_Node(side, *kind, []) for side in sides if side.any()]
    return nodes or [_Node(homes.need[group[0]], *kinds[0], [])]


def _add_node(programme: Programme, node: _Node, homes: Homes, pool: Ints | None) -> list[Term]:
    """Add a node's energy balance, and return the terms for what it supplies to partners."""
    intervals, (buys, sells) = len(node.need), homes.prices[node.tariff]
    taken: list[Term] = [(1, programme.variables(intervals, cost=buys))]
    sold: list[Term] = [(-1, programme.variables(intervals, cost=-sells))]
    given: list[Term] = []
    if pool is not None:
        taken.append((1, programme.variables(intervals, cost=homes.fee - homes.rebate)))
        given.append((-1, programme.variables(intervals)))
        programme.add(pool, taken[-1], *given)
    flows = [_add_battery(programme, battery, intervals) for battery in node.batteries]
    for owner, (charge, discharge) in zip(node.owners, flows, strict=False) if homes.peaks else ():
        _add_peaks(programme, homes, owner, charge, discharge)
    charges: list[Term] = [(-1, charge) for charge, _ in flows]
    discharges: list[Term] = [(1, discharge) for _, discharge in flows]
    programme.equate(*taken, *sold, *given, *charges, *discharges, to=node.need)
    if pool is not None or (sells > buys).any():
        # Nobody buys only to sell again, or passes the grid's energy on to a partner.
        programme.require(*taken, *charges, high=np.maximum(node.need, 0))
    if flows and node.one_home and homes.prices.min() < 0:
        # Nor does a battery feed itself, to be rid of energy.
        programme.require(*taken, *charges, low=np.minimum(node.need, 0))
    return given


def _peaks_cost(homes: Homes, member: int) -> float:
    if homes.peaks is None:
        return 0.0
    month, price, floor, intervals, weights = homes.peaks
    peak, imported = floor[member].copy(), np.maximum(homes.need[member], 0) + homes.overlap[member]
    np.maximum.at(peak, month, (imported[intervals] * weights).sum(axis=0))
    return float(peak @ price[member])


def _add_peaks(
    programme: Programme, homes: Homes, member: int, charge: Ints, discharge: Ints
) -> None:
    assert homes.peaks
    month, price, floor, intervals, weights = homes.peaks
    peak = programme.variables(price.shape[1], low=floor[member], cost=price[member])
    overlap = homes.overlap[member]
    imported = programme.variables(len(charge), low=overlap)
    programme.require((1, imported), (-1, charge), (1, discharge), low=homes.need[member] + overlap)
    programme.add(programme.require((1, peak[month]), low=0), (-weights, imported[intervals]))


def _add_battery(programme: Programme, battery: BatteryLimits, intervals: int) -> tuple[Ints, Ints]:
    """Add a battery that starts empty, and return its charge and discharge variables."""
    charge, discharge = programme.variables((2, intervals), high=battery.per_interval)
    usable = np.append(0, np.full(intervals, battery.capacity - battery.reserve))
    level = programme.variables(intervals + 1, high=usable)
    balance = programme.equate(
        (1, level[1:]),
        (-1, level[:-1]),
        (-battery.charge_efficiency, charge),
        (1 / battery.discharge_efficiency, discharge),
    )
    if battery.reserve:  # what goes into it never comes out
        set_aside = programme.variables(intervals)
        programme.add(balance, (1, set_aside))
        programme.add(programme.rows(1, high=battery.reserve), (1, set_aside))
    return charge, discharge


def _add_crossings(
    programme: Programme,
    pools: dict[int, Ints],
    given: list[tuple[int, list[Term]]],
    arrives: float,
) -> None:
    between = programme.rows(len(next(iter(pools.values()))), low=0, high=0)
    for area, pool in pools.items():
        sent, received = programme.variables((2, len(pool)))
        programme.add(pool, (1, sent), (-arrives, received))
        programme.add(between, (1, sent), (-1, received))
        own = [term for home, terms in given if home == area for term in terms]
        programme.require((1, sent), *own, high=0)
