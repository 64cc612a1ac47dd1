"""Lee (2020), chapters 2 and 4 to 6."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from streams.documents.charts import Chart
from streams.documents.papers.section import FiguresTable, Section, cell, cells, ratio, series
from streams.studies.papers import lee
from streams.studies.papers.data import Data

_CASES = ("I", "II", "III", "IV")
_TABLE_4_5 = {  # for 2 to 6 agents
    0.5: (0.5, 0.5, 0.594, 0.711, 0.815),
    0.3: (0.3, 0.216, 0.219, 0.256, 0.317),
    0.1: (0.1, 0.028, 0.013, 0.008, 0.006),
}
_TABLE_4_7 = {
    "Optimum": (53.04, 67.90, 114.80, 45.10),
    "PBIL-MW": (53.04, 67.90, 114.8, 45.10),
    "PBIL": (52.96, 67.30, 114.7, 44.75),
    "GA": (52.52, 67.03, 114.4, 43.40),
    "BPSO": (53.04, 67.45, 114.5, 44.2),
}
_TABLE_5_3 = {
    "Optimum": (53.16, 92.86, 100.34, 107.86),
    "PBIL-MW, set ids": (53.16, 92.86, 100.3, 107.86),
    "PBIL, set ids": (53.16, 92.86, 100.29, 107.86),
    "GA, set ids": (51.8, 81.79, 87.192, 100.79),
    "PBIL-MW, connections": (53.16, 92.85, 99.9, 107.85),
}
_TABLE_6_4 = {  # by agents: the sum of its four periods under each search, the best first
    32: (630.59, 630.17, 630.59, 630.05),
    48: (902.71, 902.30, 902.71, 902.33),
    64: (1199.53, 1197.84, 1199.53, 1197.84),
    80: (1496.77, 1496.67, 1496.77, 1496.57),
}
_SETTINGS = {
    "top_k": "Figure 4.8: PBIL-MW by the samples that it learns from",
    "initial_probability": "Figure 4.9: PBIL-MW by its first probability",
    "inertia": "Figure 4.10: BPSO by its inertia",
}
_POINTS = 50  # of a chart


def section(data: Data, say: Callable[[str], None]) -> Section:
    found = lee.run_experiments(data, say)
    differences = [
        "Tables 2.3, 4.5 and 4.7 run on the thesis's own inputs, so optima and chances should "
        "match. The searches draw other random numbers.",
        "Of its cases with 20 agents, the thesis gives only counts and totals (table 5.1). Agents "
        "with those are generated, and matched to table 5.3 by their surplus.",
        "Its New Zealand homes and weather do not come with it. For table 6.4 the data's homes are "
        "dealt to two areas with turbines and two with panels, each sized to its owner's use, in "
        "the hours in which the surplus is nearest to 60% of the need.",
        f"The thesis runs each search 20 times. The runs here are {lee.RUNS[4]} for chapter 4, "
        f"{lee.RUNS[5]} for chapter 5 and {lee.RUNS[6]} for chapter 6, where a search also stops "
        "after 100 iterations without gain.",
        "Figures 4.8 and 4.10 vary the thesis's parameters over values chosen here.",
        "A coalition that breaks a constraint is dissolved, where the thesis charges −9999.",
        "Running times (tables 5.2, 6.2 and 6.3) depend on the machine, and are not redrawn.",
    ]
    tables = [
        FiguresTable(
            "Table 2.3: four agents",
            "fitness",
            ["Method", "Optimum"],
            {"Dynamic programming": [cell(lee.four_agents(), 150, 0)]},
        ),
        _chances(),
        _means(
            "Table 4.7: the mean saving of 12 agents",
            found.twelve,
            _TABLE_4_7,
            "Here connections start with a probability of 1/12. The thesis's figure is its best "
            "over all the probabilities that it tries.",
        ),
        _means("Table 5.3: the mean saving of 20 agents", found.twenty, _TABLE_5_3),
        _regional(found.regional),
    ]
    charts = [
        *(_convergence(_SETTINGS[key], case) for key, case in found.settings.items()),
        *(
            _convergence(f"Figure {chapter}.{first + n}: {agents} agents, case {_CASES[n]}", case)
            for chapter, first, agents, cases in (
                (4, 13, 12, found.twelve),
                (5, 5, 20, found.twenty),
            )
            for n, case in enumerate(cases)
        ),
    ]
    return Section("Lee (2020)", "Searching for coalition structures", differences, tables, charts)


def _chances() -> FiguresTable:
    agents = range(2, 7)
    rows = {
        str(p): cells((lee.chance_of_one_coalition(n, p) for n in agents), published, 3)
        for p, published in _TABLE_4_5.items()
    }
    header = ["Chance of a connection", *(f"{n} agents" for n in agents)]
    return FiguresTable(
        "Table 4.5: how often all are in one coalition", "probability", header, rows
    )


def _means(
    title: str, cases: list[lee.Case], published: Mapping[str, Sequence[float]], note: str = ""
) -> FiguresTable:
    ours = {"Optimum": [case.optimum for case in cases]}
    ours |= {name: [case.mean(name) for case in cases] for name in cases[0].traces}
    rows = {name: cells(means, published[name]) for name, means in ours.items()}
    return FiguresTable(
        title, "cents", ["Search", *(f"Case {name}" for name in _CASES)], rows, note
    )


def _regional(regional: dict[int, list[lee.Case]]) -> FiguresTable:
    rows, searches = {}, list(next(iter(regional.values()))[0].traces)
    for agents, cases in regional.items():
        best = sum(max(case.optimum, *map(case.mean, searches)) for case in cases)
        published = _TABLE_6_4[agents]
        rows[f"{agents} agents"] = cells(
            (ratio(100 * sum(case.mean(name) for case in cases), best) for name in searches),
            (round(100 * saving / published[0], 2) for saving in published),
        )
    return FiguresTable(
        "Table 6.4: PBIL-MW in four areas",
        "% of the best saving",
        ["Over four hours", *searches],
        rows,
        "The best is that of any search, and here also of wattpool's method exact. Ending early "
        "means after 10 iterations without gain.",
    )


def _convergence(title: str, case: lee.Case) -> Chart:
    length = min(trace.shape[1] for trace in case.traces.values())
    shown = np.arange(0, length, max(length // _POINTS, 1))
    short = {name: case.optimum - trace.mean(axis=0)[shown] for name, trace in case.traces.items()}
    lines = series({name: gap.round(6) for name, gap in short.items()})
    return Chart(title, "cents below the optimum, by iteration", list(map(str, shown)), lines=lines)
