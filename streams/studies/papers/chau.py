"""The evaluation of Chau et al. (2019), section V: pairs of homes with PV and batteries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from settlement.dispatch.battery import no_batteries
from settlement.dispatch.controllers import step
from settlement.dispatch.market import new_scratch
from settlement.dispatch.positions import inputs_of_positions
from settlement.model.terms import MICROS
from settlement.numerics.arrays import Floats, Ints
from settlement.planning.optimum import BatteryLimits, Homes
from settlement.planning.study import STABLE_UNDER, Study, study, varied
from settlement.sharing import split_cost
from streams.studies.papers.data import WEEK, Data
from streams.studies.parallel import in_parallel

HOMES, PV_KW = 30, 4
IMPORT_PRICE, EXPORT_PRICE = 0.20, 0.10
BATTERY = BatteryLimits(9.8, 0.0, 5.0, 0.95, 1 / 1.05)  # table I
SUN_COVERS = 0.8  # of the load, in the week that is chosen
PEAK_HOURS = (7, 8, 9, 16, 17, 18, 19, 20)  # an assumption


@dataclass(frozen=True)
class Online:
    """The cost, battery levels and import of a pair of homes under the greedy rule."""

    cost: float
    level_kwh: Floats  # [hour, member]
    import_kwh: Floats  # [hour], of both


@dataclass(frozen=True)
class Evaluation:
    first_hour: int
    base: Study
    gains: dict[str, list[float]]  # by rule, of each member in that rule's stable structure
    pair: list[str]  # the one that saves most
    pair_gains: dict[str, list[float]]
    offline: tuple[float, float]  # the pair's least cost apart, and together
    online: tuple[Online, Online]
    variations: dict[str, Study]


def evaluate(data: Data, say: Callable[[str], None]) -> Evaluation:
    homes, hours = _homes(data)
    costs: dict[frozenset[str], float] = {}

    def recording(solve: Callable[[Ints], float], groups: Sequence[Ints]) -> list[float]:
        found = in_parallel(solve, groups)
        costs.update(zip((frozenset(homes.ids[m] for m in g) for g in groups), found, strict=True))
        return found

    def gains(group: list[str], rule: str) -> list[float]:
        shares = split_cost(group, costs.__getitem__, rule).shares
        return [base.alone[member] - shares[member] for member in group]

    say(f"every pair of {len(homes.ids)} homes")
    base, variations = study(homes, 2, recording), {}
    for name, changed in _variations(homes, data.history.clock.local_hours(hours).hour).items():
        say(f"the same with {name}")
        variations[name] = study(changed, 2, in_parallel)
    pairs = [sorted(group) for group in costs if len(group) == 2]
    pair = max(pairs, key=lambda pair: sum(gains(pair, "egalitarian")))
    need = homes.need[[homes.ids.index(member) for member in pair]]
    return Evaluation(
        int(hours[0]),
        base,
        {
            rule: [x for group in base.structures[rule].coalitions for x in gains(group, rule)]
            for rule in STABLE_UNDER
        },
        pair,
        {rule: gains(pair, rule) for rule in STABLE_UNDER},
        (sum(base.alone[member] for member in pair), costs[frozenset(pair)]),
        (online(need, together=False), online(need, together=True)),
        variations,
    )


def online(need_kwh: Floats, *, together: bool) -> Online:
    """Run algorithm 2 if `together`, else 1, from empty batteries. `need_kwh` is [member, hour]."""
    need_wh, members = (need_kwh.T * 1000).round().astype(np.int64), len(need_kwh)
    inputs, fleet = inputs_of_positions(need_wh, IMPORT_PRICE, EXPORT_PRICE), no_batteries(members)
    market = inputs.market._replace(
        stored_price=np.full(1, MICROS * (IMPORT_PRICE + EXPORT_PRICE) / 2)
    )
    fleet.capacity_mwh[:] = round(BATTERY.capacity * MICROS)
    fleet.power_wh[:] = 1000 * BATTERY.per_interval
    fleet.charge_efficiency[:] = BATTERY.charge_efficiency
    fleet.discharge_efficiency[:] = BATTERY.discharge_efficiency
    groups = np.arange(members).reshape(1 if together else members, -1)
    scratch = new_scratch(market)
    scratch.level_mwh[:] = 0
    level_kwh, grid_kwh = np.zeros(need_wh.shape), np.zeros((len(need_wh), len(groups)))
    for hour in range(len(need_wh)):
        for group in groups:
            step(group, inputs.net_wh, fleet, market, 0, hour, scratch)
        level_kwh[hour] = scratch.level_mwh / MICROS
        grid_kwh[hour] = (need_wh[hour] + scratch.flow_wh)[groups].sum(axis=1) / 1000
    cost = (grid_kwh * np.where(grid_kwh > 0, IMPORT_PRICE, EXPORT_PRICE)).sum()
    return Online(float(cost), level_kwh, grid_kwh.clip(0).sum(axis=1))


def _homes(data: Data) -> tuple[Homes, Ints]:
    """Return the homes and hours of a week with a little surplus, like the paper's winter."""
    history = data.history
    load_kwh = history.load_wh[:HOMES] / 1000

    def distance(week: slice) -> float:
        made, used = PV_KW * data.sun[week].sum() * len(load_kwh), load_kwh[:, week].sum()
        return abs(made / used - SUN_COVERS) if used else np.inf

    week = min(
        (slice(at, at + WEEK) for at in range(0, len(data.sun) - WEEK + 1, 24)), key=distance
    )
    need = load_kwh[:, week] - PV_KW * data.sun[week]
    prices = np.array([[[IMPORT_PRICE] * WEEK, [EXPORT_PRICE] * WEEK]])
    same = np.zeros(len(need), np.int64)
    batteries: list[BatteryLimits | None] = [BATTERY] * len(need)
    homes = Homes(history.members[:HOMES], need, 0 * need, prices, same, same, batteries, 0.0, 1.0)
    return homes, history.intervals[week]


def _variations(homes: Homes, hour: Ints) -> dict[str, Homes]:
    """Return the homes under each of the settings that figure 8 varies, by name."""
    constant = varied(homes, "export_price", 0.09)
    by_time = constant.prices.copy()
    by_time[0, 0] = np.where(np.isin(hour, PEAK_HOURS), 0.2846, 0.1325)
    return {
        **{f"batteries of {kwh} kWh": varied(homes, "battery_kwh", kwh) for kwh in (13.2, 4.5)},
        "a constant tariff": constant,
        "a time-of-use tariff": replace(constant, prices=by_time),
        "a feed-in tariff of 0.15": varied(homes, "export_price", 0.15),
        **{f"a fee of {fee:.2f}": varied(homes, "sharing_fee", fee) for fee in (0.02, 0.05, 0.1)},
    }
