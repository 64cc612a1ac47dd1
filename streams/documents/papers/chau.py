"""Chau et al. (2019), section V."""

from collections.abc import Callable

import numpy as np

from settlement.model.clock import utc_text
from settlement.planning.study import STABLE_UNDER, Study
from streams.documents.charts import Chart
from streams.documents.papers.section import Cell, FiguresTable, Section, cell, cells, ratio, series
from streams.studies.papers import chau
from streams.studies.papers.data import WEEK, Data

_OPTIMAL, _EGALITARIAN = 558.02, 536.19
_FIGURE_8 = {  # the optimal and the egalitarian saving, where the text gives them
    "batteries of 13.2 kWh": (548, 515),
    "batteries of 4.5 kWh": (381, 367),
    "a constant tariff": (None, 893),
    "a time-of-use tariff": (None, 481),
    "a feed-in tariff of 0.10": (None, 160),
    "a feed-in tariff of 0.15": (None, 154),
    "a fee of 0.02": (None, 236),
    "a fee of 0.05": (None, 140),
    "a fee of 0.10": (None, 0),
}
_BINS = 8


def section(data: Data, say: Callable[[str], None]) -> Section:
    found = chau.evaluate(data, say)
    start = utc_text(data.history.clock.interval_start(found.first_hour))
    differences = [
        "The paper's 30 homes on Bruny Island do not come with it. These are the first "
        f"{len(found.base.alone)} of the data, each given {chau.PV_KW} kW of PV, and the "
        "battery and prices of table I.",
        f"The paper states no span. This is the week from {start}, in which the sun comes nearest "
        f"to {chau.SUN_COVERS:.0%} of the load. So amounts cannot be compared, and ratios can.",
        "The time-of-use tariff has the paper's prices. Its peak hours, 07:00 to 10:00 and 16:00 "
        "to 21:00, are an assumption.",
        f"Figures 5 and 6 show the pair that saves most: {' and '.join(found.pair)}. The paper's "
        "text gives no values for them.",
    ]
    tables = [_structures(found.base), _variations(found), _pair(found), _controllers(found)]
    charts = [*_traces(found), _histogram(found)]
    return Section(
        "Chau et al. (2019)", "Sharing costs between pairs of homes", differences, tables, charts
    )


def _structures(study: Study) -> FiguresTable:
    best = study.structures["optimal"].saving
    published = {
        "optimal": (_OPTIMAL, None),
        "egalitarian": (_EGALITARIAN, round(_OPTIMAL / _EGALITARIAN, 2)),
    }
    rows = {}
    for name, structure in study.structures.items():
        saving, price = published.get(name, (None, None))
        worst = study.worst_case.get(name)
        pairs = sum(len(group) > 1 for group in structure.coalitions)
        rows[name] = [
            Cell(str(pairs), "" if name == "optimal" else "14 or 15"),
            cell(structure.saving, saving),
            cell(ratio(best, structure.saving), price),
            cell(worst.by_saving if worst else None),
        ]
    return FiguresTable(
        "Figure 7: the optimal pairs, and the stable ones under each rule",
        "dollars",
        ["Structure", "Pairs", "Saving", "Optimum ÷ saving", "The same, at worst"],
        rows,
        "The last column is the price of anarchy, of the stable structure that saves least. The "
        "paper bounds it by 2 for the egalitarian rule.",
    )


def _variations(found: chau.Evaluation) -> FiguresTable:
    studies, rows = found.variations | {"a feed-in tariff of 0.10": found.base}, {}
    for name, (optimal, egalitarian) in _FIGURE_8.items():
        savings = [studies[name].structures[rule].saving for rule in ("optimal", *STABLE_UNDER)]
        rows[name] = cells(savings, (optimal, None, None, egalitarian))
    return FiguresTable(
        "Figure 8: the saving under other settings",
        "dollars",
        ["With", "optimal", *STABLE_UNDER],
        rows,
        "The paper names no rule for its two tariffs. For the settings of table I it has both 160 "
        "here and 536.19 in figure 7, so only the rows of one setting compare with each other.",
    )


def _pair(found: chau.Evaluation) -> FiguresTable:
    rows = {rule: [cell(gain) for gain in gains] for rule, gains in found.pair_gains.items()}
    return FiguresTable(
        "Figure 5a: what each of a pair saves", "dollars", ["Rule", *found.pair], rows
    )


def _controllers(found: chau.Evaluation) -> FiguresTable:
    rows = {
        name: [cell(online.cost), cell(offline)]
        for name, online, offline in zip(
            ("Apart", "Together"), found.online, found.offline, strict=True
        )
    }
    header = ["The pair", "Greedy controller", "Perfect foresight"]
    note = "Only with foresight does a battery serve the partner, and end the week empty."
    return FiguresTable("Figure 5b: the cost online and offline", "dollars", header, rows, note)


def _traces(found: chau.Evaluation) -> list[Chart]:
    both = dict(zip(("Apart", "Together"), found.online, strict=True))
    hours = [f"hour {hour}" for hour in range(WEEK)]
    levels = series({name: one.level_kwh.sum(axis=1) for name, one in both.items()})
    bought = series({name: one.import_kwh for name, one in both.items()})
    return [
        Chart("Figure 6: in the pair's batteries", "kWh", hours, lines=levels),
        Chart("Figure 6: bought from the grid", "kWh", hours, lines=bought),
    ]


def _histogram(found: chau.Evaluation) -> Chart:
    # Rounded, so that a solver's noise puts nobody below zero.
    gains = {rule: np.round(each, 4) for rule, each in found.gains.items()}
    edges = np.histogram_bin_edges([0, 0.1, *np.concatenate(list(gains.values()))], _BINS)
    counts = series({rule: np.histogram(each, edges)[0] for rule, each in gains.items()})
    labels = [f"to {edge:.2f}" for edge in edges[1:]]
    return Chart("Figure 7e: homes by what they save, in dollars", "homes", labels, lines=counts)
