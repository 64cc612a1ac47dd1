"""Against the figures of Lee's thesis (2020)."""

from dataclasses import replace

import numpy as np
import pytest

from settlement.checks import checked_schedule
from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.lee import search, strategies
from settlement.formation.lee.encodings import by_connection, by_set_id
from settlement.formation.methods import METHODS
from settlement.formation.searches.partitions import by_enumeration, by_subsets
from settlement.model.base import ConfigError
from settlement.model.sections.settings import FormationSettings, SearchSettings
from tests.formation.oracles import formed, groups_in, netting_saving
from tests.scenario import community, random_community, random_readings, settled

SEARCHES = ["ga", "bpso", "pbil", "t-pbil", "pbil-mw", "hierarchical", "hierarchical-dp"]
TABLE_2_3 = [0, 30, 40, 50, 25, 60, 55, 90, 45, 80, 70, 120, 80, 100, 115, 140]  # by bit mask
TABLE_4_6 = {  # the optimum in micros, and each member's surplus in Wh
    530_400: [-348, -1558, -74, 569, 523, 1122, 184, 261, -450, -376, -222, -384],
    679_000: [-2020, -762, 82, 552, 570, -309, -1435, -889, -193, 129, -808, 2074],
    1_148_000: [-1541, -1084, -160, -196, 596, -435, -1611, -1790, -167, 337, 1791, 3131],
    451_000: [-3414, -774, 244, 842, 844, -1881, -479, -901, -1452, -324, 121, 287],
}


def saving(optimum, method, seed=0, **search):
    inputs = inputs_of_positions(-np.array([TABLE_4_6[optimum]]), 0.4, 0.2)
    settings = FormationSettings(method=method, island=True, search=search)
    return round(form(inputs, settings, "egalitarian", [seed]).saving_micros[0])


def partition(labels):
    return sorted(tuple(np.flatnonzero(labels == label) + 1) for label in set(labels))


@pytest.mark.parametrize("solve", [by_enumeration, by_subsets])
def test_table_2_3(solve):
    labels, value = solve(np.array(TABLE_2_3, float))
    assert (partition(labels), value) == ([(1,), (2,), (3, 4)], 150)


@pytest.mark.parametrize("optimum", TABLE_4_6)
@pytest.mark.parametrize("method", ["exhaustive", "dp", "exact", "hierarchical-dp"])
def test_the_four_cases(method, optimum):
    assert saving(optimum, method) == optimum


@pytest.mark.parametrize("optimum", TABLE_4_6)
@pytest.mark.parametrize("encoding", ["set-id", "connection"])
def test_pbil_mw_reaches_the_optimum_in_19_of_20_seeds(optimum, encoding):
    savings = [saving(optimum, "pbil-mw", seed, encoding=encoding) for seed in range(20)]
    assert savings.count(optimum) >= 19


@pytest.mark.parametrize("method", SEARCHES[:5])
def test_each_search_does_better_than_as_many_blind_draws(method):
    needs = np.random.default_rng(1).integers(-1500, 2000, (40, 1))
    budgets = ({"population": 50, "iterations": 200}, {"population": 10_000, "iterations": 1})
    learned, blind = (
        formed(needs, method=method, max_size=4, island=True, search=s) for s in budgets
    )
    assert learned.saving_micros[0] > blind.saving_micros[0]


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("encoding", ["set-id", "connection"])
def test_a_search_keeps_every_constraint_and_repeats_with_its_seed(method, encoding):
    random = np.random.default_rng(2)
    needs, areas = random.integers(-2000, 1500, (14, 2)), random.integers(0, 3, 14)
    settings = {"max_size": 4, "island": True, "search": {"encoding": encoding, "iterations": 20}}
    found, again = (formed(needs, areas, method=method, **settings) for _ in range(2))
    groups, best = groups_in(found), formed(needs, areas, **settings).saving_micros[0]
    assert groups == groups_in(again) and max(map(len, groups)) <= 4
    value = sum(map(netting_saving(needs, areas, island=True), groups))
    assert 0 < value == pytest.approx(found.saving_micros[0])
    assert value <= best + 1e-6 <= found.upper_bound_micros[0] + 2e-6


def test_the_connection_encoding_of_table_4_1():
    genes = np.array([[1, 0, 1, 0, 1, 0], [0, 0, 1, 1, 1, 0], [0, 0, 0, 1, 1, 1]], bool)
    structures = [[(1, 2, 4), (3,)], [(1, 2, 3, 4)], [(1,), (2, 3, 4)]]
    assert list(map(partition, by_connection(genes, 4))) == structures


def test_the_set_id_encoding_of_section_5_3():
    bits = "".join(f"{number:03b}" for number in (3, 2, 3, 7, 2, 2, 4, 0))
    [labels] = by_set_id(np.array([[bit == "1" for bit in bits]]), 8)
    assert partition(labels) == [(1, 3), (2, 5, 6), (4,), (7,), (8,)]


def test_the_three_updates_on_table_4_2():
    genes = np.array([[1, 0, 1, 0], [0, 1, 1, 1], [1, 1, 1, 0], [0, 1, 0, 0]], bool)
    given = np.full(4, 0.5), genes, np.array([145.0, 140, 140, 130]), SearchSettings()
    assert strategies.towards_best(*given) == pytest.approx([0.5875, 0.4125, 0.5875, 0.45])
    assert strategies.towards_top_k(*given) == pytest.approx([0.5, 0.525, 0.525, 0.475])
    assert strategies.by_merit(*given) == pytest.approx(
        0.475 + 0.05 * np.array([25, 20, 35, 10]) / 35
    )


def test_the_updates_with_the_top_two_and_another_rate():
    """The two best are 15 and 10 above the worst, so they count 0.6 and 0.4."""
    genes = np.array([[1, 0, 1, 0], [0, 1, 1, 1], [1, 1, 1, 0], [0, 1, 0, 0]], bool)
    settings = SearchSettings(top_k=2, learning_rate=0.5)
    given = np.full(4, 0.5), genes, np.array([145.0, 140, 140, 130]), settings
    assert strategies.towards_best(*given) == pytest.approx([0.7875, 0.2125, 0.7875, 0.25])
    assert strategies.towards_top_k(*given) == pytest.approx([0.5, 0.5, 0.75, 0.5])
    assert strategies.by_merit(*given) == pytest.approx([0.55, 0.45, 0.75, 0.45])


def space(probability=0.5, **settings):
    settings = SearchSettings(**settings)
    return strategies.Space(settings, 30, probability, np.random.RandomState(0))


@pytest.mark.parametrize(("crossover", "cuts"), [("single-point", {1}), ("segment", {0, 2})])
def test_parents_swap_the_bits_after_one_cut_or_between_two(crossover, cuts):
    swapped = strategies.swapped_bits(space(crossover=crossover), 500)[:, 0]
    assert set(np.diff(swapped, axis=1).sum(axis=1)) == cuts


@pytest.mark.parametrize("mutation", [0, 0.25, 1])
def test_children_of_blank_parents_have_only_the_mutated_bits(mutation):
    populations = strategies.genetic(space(0.0, mutation=mutation))
    next(populations)
    assert populations.send(np.zeros(200)).mean() == pytest.approx(mutation, abs=0.02)


@pytest.mark.parametrize(("inertia", "ones"), [(0, 0.5), (0.5, 0.25), (1, 0.1)])
def test_a_lone_best_particle_keeps_its_velocity_by_its_inertia(inertia, ones):
    """Nothing pulls the best particle, whose odds of 1 to 9 are raised to the inertia."""
    wide = replace(space(0.1, inertia=inertia, population=2), length=20_000)
    populations = strategies.particle_swarm(wide)
    next(populations)
    assert populations.send(np.array([1.0, 0]))[0].mean() == pytest.approx(ones, abs=0.01)


def test_a_search_stops_once_its_best_has_stood_for_long_enough(monkeypatch):
    bests, fitness = [], search._fitness

    def noting(*arguments):
        values = fitness(*arguments)
        bests.append(round(values.max()))
        return values

    monkeypatch.setattr(search, "_fitness", noting)
    saving(679_000, "pbil-mw", patience=10, population=10)
    assert len(bests) == bests.index(max(bests)) + 10


@pytest.mark.parametrize(
    ("method", "members"),
    [("exhaustive", 14), ("dp", 21), ("hierarchical-dp", 21), ("stable", 22), ("pbil-mw", 3000)],
)
def test_a_method_asked_for_too_much_names_one_that_can(method, members):
    config = community([f"m{n}" for n in range(members)], formation={"method": method})
    with pytest.raises(ConfigError, match=f"formation.method: `{method}` .*`exact` can"):
        checked_schedule(config)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs_in_the_stream_whatever_the_block_size(method):
    formation = {"method": method, "max_size": 3, "island": True, "search": {"iterations": 5}}
    tariff = {"import_price": 0.2, "export_price": 0.05, "sharing_fee": 0.01}
    config = random_community(3, formation=formation, tariff=tariff, sharing={})
    readings = random_readings(config, 3, range(8, 18))
    run = settled(config, readings)
    assert run.records == settled(config, readings, block=11).records
    formations = run.records["coalitions"]
    assert {record["method"] for record in formations} == {method}
    assert all(r["expected_saving_micros"] <= r["upper_bound_micros"] for r in formations)
    assert any(r["expected_saving_micros"] > 0 for r in formations)
    assert any(r["price_of_anarchy_by_saving"] for r in formations) == (method == "stable")
    assert not run.bills.groupby(["window_start", "coalition"]).transfer_micros.sum().any()
