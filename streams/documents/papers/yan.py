"""Yan et al. (2023), section 6."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from settlement.numerics.arrays import Floats
from streams.documents.charts import Chart
from streams.documents.papers.section import Cell, FiguresTable, Section, cell, cells, series
from streams.documents.vpp import vpp_charts
from streams.studies.papers import yan
from streams.studies.papers.data import Data

_TABLE_III = {  # by plant, and the total
    "alone": (809.1, 187.6, 541.0, 1537.6),
    "central": (667.3, 146.9, 619.6, 1433.8),
    "admm": (667.5, 148.4, 618.8, 1434.7),
}
_TABLE_IV = {
    "shadow-price": (799.9, 119.4, 513.9, 1433.2),
    "mid-market": (772.8, 144.2, 516.2, 1433.1),
    "shapley": (790.6, 137.1, 506.0, 1433.8),
    "nash": (772.6, 154.4, 509.3, 1436.3),
    "general-nash": (788.9, 145.9, 501.7, 1436.5),
}
_FACTORS = (0.63, 1.67, 1.72)
_ITERATIONS = 33


def section(_: Data, say: Callable[[str], None]) -> Section:
    say("a day of three plants")
    found = yan.three_plants()
    differences = [
        "The plants, tariffs and distances are the paper's. It gives its loads, sun and wind only "
        "as figures, so those are generated, whatever data the other papers run on.",
        "The turbines' costs, the storage's power and wear, the vehicles' hours and the flexible "
        "load's limits are assumptions. So amounts cannot be compared, and their pattern can.",
        "The paper takes its programme to be convex, and stops at other residuals. Here on and "
        "off are whole decisions, so the iterations count different work.",
    ]
    tables = [
        _costs("Table III: costs before payments to partners", found.operating, _TABLE_III),
        _agreement(found),
        _costs("Table IV: costs after them", found.allocated, _TABLE_IV),
        _closed_form(),
    ]
    schedules, trades, convergence = vpp_charts(found.plan).values()
    figures = {"Figure 3": convergence, "Figure 4": schedules, "Figures 6 and 7": trades}
    charts = [
        replace(chart, title=f"{figure}: {chart.title}")
        for figure, each in figures.items()
        for chart in each
    ]
    saved = found.operating["alone"] - np.array([found.allocated[name] for name in _TABLE_IV])
    bars = series(dict(zip(yan.PLANTS, saved.T, strict=True)))
    charts.append(Chart("Figure 8: what each plant saves", "dollars", list(_TABLE_IV), bars))
    return Section(
        "Yan et al. (2023)", "Bargaining between virtual power plants", differences, tables, charts
    )


def _costs(
    title: str, ours: Mapping[str, Floats], published: Mapping[str, Sequence[float]]
) -> FiguresTable:
    rows = {
        name: cells([*ours[name], ours[name].sum()], theirs, 1)
        for name, theirs in published.items()
    }
    return FiguresTable(title, "dollars", ["", *yan.PLANTS, "Total"], rows)


def _agreement(found: yan.ThreePlants) -> FiguresTable:
    alone, central, admm = (float(found.operating[name].sum()) for name in _TABLE_III)
    rows: dict[str, list[Cell]] = {
        "Trade saves, %": [cell(100 * (1 - admm / alone), 6.7, 1)],
        "ADMM above central, %": [cell(100 * (admm / central - 1), 0.1, 3)],
        "Iterations": [cell(len(found.plan.agreement.residuals), _ITERATIONS, 0)],
    }
    for name, factor, published in zip(yan.PLANTS, found.factors, _FACTORS, strict=True):
        rows[f"Factor of {name}"] = [cell(factor, published)]
    return FiguresTable("Sections 6.2, 6.3 and 6.6: the agreement", "", ["", "Value"], rows)


def _closed_form() -> FiguresTable:
    alone, rows = np.array(_TABLE_III["alone"][:-1]), {}
    for name, factors in (("nash", np.ones(len(alone))), ("general-nash", np.array(_FACTORS))):
        *published, total = _TABLE_IV[name]
        rows[name] = cells(yan.bargained(alone, total, factors), published, 1)
    return FiguresTable(
        "Table IV again, from the paper's own costs and factors",
        "dollars",
        ["", *yan.PLANTS],
        rows,
        "Both bargains have a closed form. The paper solves them numerically, and its figures "
        "differ from it.",
    )
