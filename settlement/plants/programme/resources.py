"""A plant's resources, each a small block of its programme (section 2.2)."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from settlement.model.sections.plants import EndOfDay, FlexibleLoad, PlantStorage, Turbine
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme
from settlement.plants.alliance import Charging, Day, PlantDay

_TANGENTS = 12


@dataclass
class PlantBuilder:
    """One plant's part of a programme, while its resources are added."""

    programme: Programme
    day: Day
    balance: Ints  # rows: what is supplied equals the load
    squares: bool  # else tangents stand in for them, since HiGHS takes none beside integers
    takes: Floats  # the most that the plant could use in each interval
    gives: Floats
    decisions: list[Ints] = field(default_factory=list)

    def decide(self, count: int, most: int = 1, cost: float = 0.0) -> Ints:
        self.decisions.append(self.programme.variables(count, high=most, cost=cost, integer=True))
        return self.decisions[-1]

    def before(self, variables: Ints, opening: float | None) -> Ints:
        """Return each interval's previous variable; without `opening`, the day wraps around."""
        if opening is None:
            return np.roll(variables, 1)
        return np.append(self.programme.variables(1, low=opening, high=opening), variables[:-1])


class StorageVariables(NamedTuple):
    battery: PlantStorage
    flows: tuple[Ints, Ints, Ints, Ints]  # charge, discharge, and its level before and after
    charging: Ints  # its mode
    ends: tuple[float, float, float]  # its first level, and the least and the most for its last
    closing_price: float


def renewables(site: PlantBuilder, own: PlantDay) -> Ints:
    """Add the sun and wind, and return the variables for their curtailment."""
    price = own.plant.curtailment_price
    curtailed = site.programme.variables(len(site.day), high=own.renewable, cost=price)
    site.programme.add(site.balance, (-1, curtailed))
    site.gives += own.renewable
    return curtailed


def flexible_load(site: PlantBuilder, load: Floats, flexible: FlexibleLoad) -> Ints:
    """Add flexible load (equations 1 to 4) as one signed shift, which needs no binary."""
    programme, most = site.programme, flexible.ratio * load
    shifted = programme.variables(len(load), low=-most, high=most)
    programme.add(programme.rows(1, low=0, high=0), (1, shifted))
    if flexible.ramp_kw is not None:
        ramp = flexible.ramp_kw * site.day.hours
        programme.require((1, shifted[1:]), (-1, shifted[:-1]), low=-ramp, high=ramp)
    programme.add(site.balance, (-1, shifted))
    site.takes += most
    return shifted


def vehicles(site: PlantBuilder, sessions: list[Charging]) -> dict[Charging, Ints]:
    """Add vehicles (equations 7, 8); return how many sessions of a kind begin at each start."""
    begun = {}
    for session, count in Counter(sessions).items():
        begun[session] = site.decide(len(session.starts), count)
        site.programme.add(site.programme.rows(1, low=count, high=count), (1, begun[session]))
        used = intervals_of(session, len(site.day))
        site.programme.add(
            site.balance[used], (np.negative(session.energy), begun[session][:, None])
        )
        site.takes[np.unique(used)] += count * max(session.energy)
    return begun


def intervals_of(session: Charging, intervals: int) -> Ints:
    """Return the intervals that a session uses from each possible start, as [start, step]."""
    return np.add.outer(session.starts, np.arange(len(session.energy))) % intervals


def turbine_opening(own: PlantDay, number: int) -> tuple[float | None, float | None]:
    """Return whether a turbine ran as the day began, and its kW within its present limits."""
    opening, turbine = own.opening, own.plant.turbines[number]
    if opening is None or len(opening.running) != len(own.plant.turbines):
        return None, None
    ran = float(opening.running[number])
    if opening.turbines_kw is None:
        return ran, None
    return ran, ran * min(max(opening.turbines_kw[number], turbine.min_kw), turbine.max_kw)


def gas_turbine(
    site: PlantBuilder, turbine: Turbine, ran: float | None, ran_kw: float | None
) -> tuple[Ints, Ints]:
    """Add a gas turbine (equations 9 to 11), and return its output and on/off variables."""
    programme, intervals, hours = site.programme, len(site.day), site.day.hours
    least, most = turbine.min_kw * hours, turbine.max_kw * hours
    square = turbine.quadratic_cost / hours
    made = programme.variables(intervals, cost=turbine.linear_cost, square=square * site.squares)
    running = site.decide(intervals, cost=turbine.running_cost * hours)
    start, stop = programme.variables(
        (2, intervals), cost=[[turbine.start_cost], [turbine.stop_cost]]
    )
    before = site.before(running, ran)
    programme.require((1, made), (-most, running), high=0)
    programme.require((1, made), (-least, running), low=0)
    programme.equate((1, start), (-1, stop), (-1, running), (1, before))
    programme.require((1, start), (1, before), high=1)
    if turbine.ramp_kw_per_hour is not None:
        ramp = turbine.ramp_kw_per_hour * hours * hours
        jump = max(least - ramp, 0)  # or it could never start
        earlier = site.before(made, None if ran_kw is None else ran_kw * hours)
        ramps = np.append(
            np.inf if ran is not None and ran_kw is None else ramp, [ramp] * (intervals - 1)
        )
        programme.require((1, made), (-1, earlier), (-jump, start), high=ramps)
        programme.require((-1, made), (1, earlier), (-jump, stop), high=ramps)
    if square and not site.squares:
        fuel = programme.variables(intervals, cost=1)
        at = np.linspace(least, most, _TANGENTS)[:, None]
        programme.require((1, fuel), (-2 * square * at, made), (square * at**2, running), low=0)
    programme.add(site.balance, (1, made))
    site.gives += most
    return made, running


def turbine_cost(
    turbine: Turbine, made: Floats, running: Floats, hours: float, ran: float | None
) -> Floats:
    change = np.diff(running, prepend=running[-1] if ran is None else ran)
    cost: Floats = (turbine.linear_cost + turbine.quadratic_cost * made / hours) * made
    cost += turbine.running_cost * hours * running
    cost += turbine.start_cost * change.clip(0) + turbine.stop_cost * (-change).clip(0)
    return cost


def stored_price(battery: PlantStorage, day: Day) -> float:
    """Value a kWh left for tomorrow: more than selling it earns, less than using it saves."""
    middle = float(day.buy.min() + day.sell.min()) / 2
    return max(middle * battery.discharge_efficiency - battery.wear_price, 0.0)


def storage(
    site: PlantBuilder, battery: PlantStorage, opening: EndOfDay | None, *, relied_on: bool
) -> StorageVariables:
    """Add storage (equations 13 to 18). If `relied_on`, it ends no lower than min(start, half)."""
    programme, intervals, most = site.programme, len(site.day), battery.power_kw * site.day.hours
    charge, discharge = programme.variables((2, intervals), cost=battery.wear_price)
    ends = np.array([[battery.reserve], [1]]).repeat(intervals, axis=1) * battery.capacity_kwh
    empty, full, half = ends[0, 0], ends[1, 0], ends[:, 0].mean()
    if opening is None or opening.level_kwh is None:
        ends[:, 0] = half
        level = programme.variables(intervals, low=ends[0], high=ends[1])
        after, levels, worth = np.roll(level, -1), (half, half, half), 0.0
    else:
        ends[:, 0] = first = min(max(opening.level_kwh, empty), full)
        price = stored_price(battery, site.day) * np.eye(1, intervals)[0]
        level = programme.variables(intervals, low=ends[0], high=ends[1], cost=price)
        least = min(first, half) if relied_on else empty
        after = np.append(level[1:], programme.variables(1, low=least, high=full, cost=-price[0]))
        levels, worth = (first, least, full), price[0]
    gained = (-battery.charge_efficiency, charge), (1 / battery.discharge_efficiency, discharge)
    programme.equate((1, after), (-1, level), *gained)
    charging = site.decide(intervals)
    programme.require((1, charge), (-most, charging), high=0)
    programme.require((1, discharge), (most, charging), high=most)
    if battery.max_cycles is not None:
        turns = programme.variables(intervals - 1)
        programme.require((1, turns), (-1, charging[1:]), (1, charging[:-1]), low=0)
        programme.add(programme.rows(1, high=battery.max_cycles), (1, turns))
    programme.add(site.balance, (-1, charge), (1, discharge))
    site.takes += most
    site.gives += most
    return StorageVariables(battery, (charge, discharge, level, after), charging, levels, worth)
