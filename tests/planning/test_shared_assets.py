from itertools import permutations

import numpy as np
import pytest
import rainflow

from settlement.planning.assets import Assets
from settlement.planning.shared_assets import RULES, Site, valuations
from settlement.sharing import rules
from settlement.sharing.games import Games
from settlement.sharing.shapley import shapley


def seeded(seed, classes=3, intervals=300):
    random = np.random.RandomState(seed)
    battery = {"kwh_per_member": 1.5, "kw_per_member": 0.8, "reserve": 0.1}
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    assets = Assets.model_validate({"battery": battery | losses})
    prices = random.uniform(-0.1, 0.4, (2, intervals))
    site = Site(assets, 30, random.uniform(0, 0.5, intervals), *prices)
    return site, random.randint(-100, 900, (classes, intervals)).astype(float)


def plain_cost(site, members, load_wh):
    """Appendices A and B as printed, in kWh."""
    turbine, battery = site.assets.turbine, site.assets.battery
    if not members:
        return 0
    full, power = members * battery.kwh_per_member, members * battery.kw_per_member / 2
    empty = battery.reserve * full
    levels, grid = [empty], 0
    for step, load in enumerate(load_wh / 1000):
        surplus, level = members * turbine.kw_per_member * site.kwh_per_kw[step] - load, levels[-1]
        if surplus > 0:
            charged = min(surplus, power, (full - level) / battery.charge_efficiency)
            levels.append(level + charged * battery.charge_efficiency)
            grid -= (surplus - charged) * site.export_price[step]
        else:
            drawn = min(-surplus, power, (level - empty) * battery.discharge_efficiency)
            levels.append(level - drawn / battery.discharge_efficiency)
            grid += (-surplus - drawn) * site.import_price[step]
    curve = [(0, 0), *((point.depth, 1 / point.cycles) for point in battery.cycle_life)]

    def per_cycle(depth):
        return np.interp(depth, *zip(*curve, strict=True))

    wear, years = 0, len(load_wh) / 17520
    for size, _, count, start, end in rainflow.extract_cycles(levels):
        if max(levels[start], levels[end]) == pytest.approx(full):
            wear += count * per_cycle(size / full)
        else:
            ends = (per_cycle(1 - levels[at] / full) for at in (start, end))
            wear += count * abs(next(ends) - next(ends))
    life = min(battery.lifetime_years, years / wear) if wear else battery.lifetime_years
    annuity = members * turbine.kw_per_member * turbine.cost_per_kw / turbine.lifetime_years
    return grid / years + annuity + full * battery.cost_per_kwh / life


def test_four_hours_worked_on_paper():
    """The level goes 0, 1, 0.5, 1, 0 kWh: a cycle of each depth. 1.5 kWh are sold and 2 bought."""
    curve = [{"depth": 0.5, "cycles": 8760}, {"depth": 1, "cycles": 2190}]
    battery = {"kwh_per_member": 1, "cycle_life": curve}
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    assets = Assets.model_validate({"turbine": {"kw_per_member": 2}, "battery": battery | lossless})
    site = Site(assets, 60, np.array([1, 0, 1, 0.0]), np.full(4, 0.2), np.full(4, 0.1))
    costs = site.costs(np.array([[1]]), np.array([[0, 500, 1000, 3000.0]]))
    assert np.concatenate(costs) == pytest.approx([0.25 * 2190, 107.2, 150 / 0.8, 1.25, 0.8])


def test_an_idle_battery_lasts_its_lifetime():
    site = Site(Assets(), 60, np.zeros(24), np.full(24, 0.2), np.zeros(24))
    costs = site.costs(np.array([[2]]), np.full((1, 24), 1000.0))
    assert np.concatenate(costs) == pytest.approx([3504, 2 * 106.128, 75, 0, 20])


@pytest.mark.parametrize("seed", range(4))
def test_costs_agree_with_a_plain_loop(seed):
    site, load_wh = seeded(seed)
    counts = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 1], [7, 3, 20]])
    costs = site.costs(counts, load_wh)
    assert costs.total == pytest.approx([plain_cost(site, c.sum(), c @ load_wh) for c in counts])
    assert costs.life_years[1:].max() < 20


def test_shares_are_the_mean_over_every_order_of_joining():
    (site, load_wh), classes = seeded(0, intervals=40), np.array([2, 0, 1, 0])
    expected = np.zeros(4)
    for order in permutations(range(4)):
        loads = load_wh[classes[list(order)]].cumsum(axis=0)
        costs = [plain_cost(site, size, load) for size, load in enumerate(loads, 1)]
        expected[list(order)] += np.diff(costs, prepend=0) / 24
    assert shapley(site.game(load_wh, classes, 0)).shares == pytest.approx(expected)


def test_a_member_among_copies_of_the_others_average():
    site, load_wh = seeded(1)
    own, average = load_wh[1], (2 * load_wh[0] + load_wh[2]) / 3
    expected = [
        plain_cost(site, n + 1, n * average + own) - plain_cost(site, n, n * average)
        for n in range(4)
    ]
    game = site.game(load_wh, np.array([0, 0, 1, 2]), 0)
    assert game.among_averages(2) == pytest.approx(expected)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("sizes", [[6, 5], [1] * 20])
def test_the_work_is_known_beforehand(rule, sizes, monkeypatch):
    (site, load_wh), classes = seeded(2, len(sizes), 10), np.repeat(range(len(sizes)), sizes)
    game, valued, costs = site.game(load_wh, classes, 0, 200), [], Site.costs

    def counting(self, counts, load_wh):
        valued.append(len(counts))
        return costs(self, counts, load_wh)

    monkeypatch.setattr(Site, "costs", counting)
    rules.RULES[rule].split(Games.of(game))
    assert 0 < sum(valued) <= valuations(rule, classes, 200)
