"""The experiments of Lee (2020), chapters 4 to 6. Savings are in cents, at 20 for each kWh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.lee.encodings import by_connection
from settlement.formation.problem import Problem
from settlement.formation.searches.partitions import by_subsets
from settlement.model.sections.settings import FormationSettings, SearchSettings
from settlement.numerics.arrays import Floats, Ints
from streams.studies.papers.data import Data

AREAS = 4
_MICROS_PER_CENT = 10_000
_PRICES = 0.20, 0.0  # so that each kWh that is served saves 20 cents
RUNS = {4: 20, 5: 5, 6: 1}  # by chapter; the thesis has 20 throughout
SIZES, PERIODS = (32, 48, 64, 80), 4  # of chapter 6

_TABLE_2_3 = [0, 30, 40, 50, 25, 60, 55, 90, 45, 80, 70, 120, 80, 100, 115, 140]  # by bit mask
_TABLE_4_6 = (  # each agent's surplus in Wh
    (-348, -1558, -74, 569, 523, 1122, 184, 261, -450, -376, -222, -384),
    (-2020, -762, 82, 552, 570, -309, -1435, -889, -193, 129, -808, 2074),
    (-1541, -1084, -160, -196, 596, -435, -1611, -1790, -167, 337, 1791, 3131),
    (-3414, -774, 244, 842, 844, -1881, -479, -901, -1452, -324, 121, 287),
)
# In the order of table 5.3, whose optima fit these surpluses and not those of the same number.
_TABLE_5_1 = (
    (5, 2659, 15, 7948),
    (10, 4646, 10, 10870),
    (10, 5024, 10, 7663),
    (7, 5394, 13, 12741),
)
_Search = tuple[str, dict[str, Any]]  # a method, and keys of `formation.search`
_CHAPTER_4: dict[str, _Search] = {
    "PBIL-MW": ("pbil-mw", {}),
    "PBIL": ("pbil", {}),
    "GA": ("ga", {}),
    "BPSO": ("bpso", {}),
}
_TOP_TWO = {"top_k": 2, "learning_rate": 0.005}
_CHAPTER_5: dict[str, _Search] = {
    "PBIL-MW, set ids": ("pbil-mw", _TOP_TWO),
    "PBIL, set ids": ("t-pbil", _TOP_TWO),
    "GA, set ids": ("ga", {"crossover": "segment", "mutation": 0.03, "initial_probability": 0.05}),
    "PBIL-MW, connections": ("pbil-mw", _TOP_TWO | {"encoding": "connection"}),
}
_CHAPTER_6: dict[str, _Search] = {
    "Global": ("pbil-mw", {}),
    "Hierarchical": ("hierarchical", {}),
    "Global, ending early": ("pbil-mw", {"patience": 10}),
    "Hierarchical, ending early": ("hierarchical", {"patience": 10}),
}


@dataclass(frozen=True)
class Case:
    optimum: float
    traces: dict[str, Floats]  # by search

    def mean(self, search: str) -> float:
        return float(self.traces[search][:, -1].mean())


@dataclass(frozen=True)
class Experiments:
    twelve: list[Case]
    settings: dict[str, Case]  # the first of those again, by the setting that varies
    twenty: list[Case]
    regional: dict[int, list[Case]]  # by number of agents


def run_experiments(data: Data, say: Callable[[str], None]) -> Experiments:
    say("four cases of 12 agents")
    twelve = np.array(_TABLE_4_6)
    budget = {"encoding": "connection", "population": 100, "iterations": 200, "patience": 200}
    small = [_case(case, "exhaustive", _CHAPTER_4, RUNS[4], budget) for case in twelve]
    varied: dict[str, dict[str, _Search]] = {
        "top_k": {str(k): ("pbil-mw", {"top_k": k}) for k in (2, 10, 100)},
        "initial_probability": {
            f"{p:.2g}": ("pbil-mw", {"initial_probability": p}) for p in (0.5, 0.1, 1 / 12, 0.05)
        },
        "inertia": {str(w): ("bpso", {"inertia": w}) for w in (0.4, 0.7, 0.9)},
    }
    settings = {
        key: _case(twelve[0], "exact", each, RUNS[4], budget) for key, each in varied.items()
    }
    say("four cases of 20 agents")
    budget = {"population": 200, "iterations": 500, "patience": 500}
    twenty = [_case(case_with(*row), "exact", _CHAPTER_5, RUNS[5], budget) for row in _TABLE_5_1]
    budget, regional = {"population": 500, "iterations": 4000}, {}
    for agents in SIZES:
        say(f"{agents} agents in {AREAS} areas")
        hours, area = regional_hours(data, agents, PERIODS)
        regional[agents] = [_case(one, "exact", _CHAPTER_6, RUNS[6], budget, area) for one in hours]
    return Experiments(small, settings, twenty, regional)


def four_agents() -> float:
    """Return the optimum of the four-agent game in table 2.3."""
    return by_subsets(np.array(_TABLE_2_3, np.float64))[1]


def _case(
    surplus_wh: Ints,
    best_by: str,
    searches: dict[str, _Search],
    runs: int,
    budget: dict[str, Any],
    area: Ints | None = None,
) -> Case:
    found = {
        name: traces(surplus_wh, method, runs, area, **budget | own)
        for name, (method, own) in searches.items()
    }
    return Case(optimum(surplus_wh, best_by, area), found)


def optimum(surplus_wh: Ints, method: str = "exact", area: Ints | None = None) -> float:
    inputs = inputs_of_positions(-surplus_wh[None], *_PRICES, area, 0.02)
    found = form(inputs, FormationSettings(method=method, island=True), "egalitarian", [0])
    return float(found.saving_micros[0]) / _MICROS_PER_CENT


def traces(
    surplus_wh: Ints, method: str, runs: int, area: Ints | None = None, **search: Any
) -> Floats:
    """Return a search's best saving so far in cents, as [run, iteration], padded with its last."""
    settings = FormationSettings(method=method, island=True, search=SearchSettings(**search))
    inputs = inputs_of_positions(-surplus_wh[None], *_PRICES, area, 0.02)
    solved: list[Problem] = []
    for seed in range(runs):
        form(inputs, settings, "egalitarian", [seed], solved.append)
    each = [problem.trace or [0.0] for problem in solved]
    longest = max(map(len, each))
    micros: Floats = np.array([np.pad(t, (0, longest - len(t)), "edge") for t in each])
    return micros / _MICROS_PER_CENT


def chance_of_one_coalition(agents: int, probability: float) -> float:
    """Return the chance that random connection bits join all agents in one group (table 4.5)."""
    bits = agents * (agents - 1) // 2
    genes = np.arange(2**bits)[:, None] >> np.arange(bits) & 1 > 0
    ones = genes[~by_connection(genes, agents).any(axis=1)].sum(axis=1)
    return float((probability**ones * (1 - probability) ** (bits - ones)).sum())


def case_with(sellers: int, surplus_wh: int, buyers: int, deficit_wh: int) -> Ints:
    """Generate agents' surpluses in Wh with the given counts and totals (table 5.1)."""
    random, sides = np.random.RandomState(surplus_wh), []
    for count, total in ((sellers, surplus_wh), (buyers, -deficit_wh)):
        weights = np.cumsum(random.lognormal(0, 0.9, count))
        sides.append(np.diff((total * weights / weights[-1]).round(), prepend=0))
    return random.permutation(np.concatenate(sides)).astype(np.int64)


def regional_hours(data: Data, agents: int, count: int) -> tuple[list[Ints], Ints]:
    """Return agents' surplus Wh in hours when surplus falls short of need, and their areas.

    Two areas have turbines and two have panels, which make what their owners use over all hours.
    """
    homes, agent = len(data.history.members), np.arange(agents)
    # With too few homes, each comes again a day later.
    load_wh = np.stack([np.roll(data.history.load_wh[n % homes], 24 * (n // homes)) for n in agent])
    area = agent % AREAS
    output = np.stack([data.wind, data.wind, data.sun, data.sun])[area]
    size = load_wh.sum(axis=1) / np.maximum(output.sum(axis=1), 1e-9)
    surplus_wh = (size[:, None] * output - load_wh).round().astype(np.int64)
    covered = surplus_wh.clip(0).sum(axis=0) / np.maximum(-surplus_wh.clip(max=0).sum(axis=0), 1)
    chosen = np.sort(np.argsort(np.abs(covered - 0.6), kind="stable")[:count])
    return list(surplus_wh[:, chosen].T.copy()), area
