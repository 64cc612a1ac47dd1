"""Alonso Pedrero et al. (2024), sections 4.2 and 7."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from streams.documents.charts import Chart
from streams.documents.papers.section import (
    COLOURS,
    HOURS,
    Cell,
    FiguresTable,
    Section,
    cell,
    cells,
    ratio,
    series,
)
from streams.studies.investment import InvestmentPlan, Strategy
from streams.studies.papers import alonso_pedrero
from streams.studies.papers.data import Data

_TABLE_5 = (  # agents A to E, and the number of coalitions
    (8.11, 9.44, 5.46, 19.50, 2.50, 14),
    (8.11, 9.44, 5.46, 19.50, 2.50, 14),
    (8.98, 6.33, 6.33, 18.41, 4.94, 14),
    (8.01, 6.92, 7.07, 19.92, 3.08, 18),
)
_TOTALS = (220_288, 166_240, 149_307, 148_352)
_Row = tuple[Callable[[Strategy], float], tuple[float, ...]]  # ours, and theirs by strategy
_TABLE_7: dict[str, _Row] = {
    "PV, kW": (lambda one: one.pv_kw, (0, 408, 337, 332)),
    "Storage, kWh": (lambda one: one.storage_kwh, (0, 55, 0, 0)),
    "Investment": (lambda one: one.investment, (0, 30_322, 21_438, 21_150)),
    "Operation": (lambda one: one.operation, (220_288, 135_917, 127_869, 127_202)),
    "Total": (lambda one: one.total, _TOTALS),
}


def section(data: Data, say: Callable[[str], None]) -> Section:
    say(f"four strategies for {len(data.history.members)} dwellings")
    found = alonso_pedrero.case_study(data)
    plan, day = found.plan, "day of May" if found.in_may else "day"
    buildings = f"{len(plan.buildings)} buildings" if len(plan.buildings) > 1 else "one building"
    differences = [
        "Table 5 runs on the paper's own game, so it should match. Its column of Shapley values "
        "is left out: it adds up to 47 in a game worth 45, and table 2 lacks 8 of the coalitions.",
        f"The paper's 251 simulated dwellings are not available. These are the data's "
        f"{len(data.history.members)}, {'dealt to' if found.dealt else 'in their'} {buildings}, "
        "by the hour and not the half-hour. Costs and the roof rule are the paper's.",
        "Tables 7 and 8 imply 3,200 kWh and a cost of 64 a year for each kW of PV. Here a kW makes "
        f"{data.sun.mean() * 8760:,.0f} kWh, and costs the 89.26 that follows from table 6. So "
        "amounts cannot be compared, and the order of the strategies can.",
        "A node of the tree has at most 5 branches, where the paper allows 10.",
        *(f"Warning: {warning}." for warning in found.warnings),
    ]
    shown = dict(islice(found.net_kwh.items(), len(COLOURS)))
    charts = [
        Chart(
            f"Figure 4: the surplus of {len(shown)} of {buildings} under EC-B, on an average {day}",
            "kWh",
            HOURS,
            lines=series(shown),
        ),
        *_savings(plan),
    ]
    return Section(
        "Alonso Pedrero et al. (2024)",
        "The nested Shapley value, and investing together",
        differences,
        [_five_agents(), _work(), _costs(plan), _energy(plan), _dwellings(plan)],
        charts,
    )


def _five_agents() -> FiguresTable:
    rows = {}
    for number, (tree, published) in enumerate(zip(alonso_pedrero.TREES, _TABLE_5, strict=True)):
        shares, valued = alonso_pedrero.five_agents(tree)
        rows[f"Tree {number + 1}"] = [
            *cells(shares.values(), published[:-1]),
            cell(valued, published[-1], 0),
        ]
    header = ["", *"ABCDE", "Coalitions"]
    return FiguresTable("Table 5: five agents", "nested Shapley value", header, rows)


def _work() -> FiguresTable:
    rows = {
        str(4**depth): [
            cell(alonso_pedrero.coalitions_valued(2, 2 * depth + 1), places=0),
            cell(alonso_pedrero.coalitions_valued(4, depth + 1), places=0),
            Cell(f"{2.0**4**depth - 1:,.5g}"),
        ]
        for depth in range(1, 5)
    }
    header = ["Players", "Nested, 2 branches", "Nested, 4 branches", "Shapley"]
    return FiguresTable("Figure 2: the work on symmetric trees", "coalitions", header, rows)


def _costs(plan: InvestmentPlan) -> FiguresTable:
    each = list(plan.strategies.values())
    rows = {name: cells(map(of, each), theirs, 0) for name, (of, theirs) in _TABLE_7.items()}
    rows["Total, % of BAU"] = cells(
        (ratio(100 * one.total, each[0].total) for one in each),
        (round(100 * total / _TOTALS[0], 1) for total in _TOTALS),
        1,
    )
    return FiguresTable(
        "Table 7: what is installed, and its cost",
        f"{plan.currency} a year; the paper's are EUR",
        ["", *plan.strategies],
        rows,
        "Under BAU nobody invests, under ID each dwelling does, under EC-B each building, and "
        "under EC+ all together.",
    )


def _energy(plan: InvestmentPlan) -> FiguresTable:
    each, load_kwh = plan.strategies.values(), plan.strategies["BAU"].import_kwh
    table_8: dict[str, _Row] = {
        "From PV": (lambda one: load_kwh - one.import_kwh - one.discharge_kwh, (0, 442, 524, 528)),
        "From storage": (lambda one: one.discharge_kwh, (0, 41, 0, 0)),
        "From the grid": (lambda one: one.import_kwh, (1238, 754, 714, 710)),
        "Curtailed": (lambda one: one.curtailed_kwh, (0, 829, 556, 538)),
    }
    rows = {
        name: cells((of(one) / 1000 for one in each), theirs, 1)
        for name, (of, theirs) in table_8.items()
    }
    return FiguresTable("Table 8: energy", "MWh a year", ["", *plan.strategies], rows)


def _dwellings(plan: InvestmentPlan) -> FiguresTable:
    bills = {name: np.array(list(one.bills.values())) for name, one in plan.strategies.items()}
    saved, votes = bills["BAU"] - bills["EC+"], plan.votes
    against = sum(vote.choice == "EC-B" for vote in votes.buildings.values())
    rows = {
        "The least saving on BAU": [cell(saved.min(), 100, 0)],
        "The median saving": [cell(float(np.median(saved)), 286, 0)],
        "The largest saving": [cell(saved.max(), 567, 0)],
        "Prefer EC-B": [Cell(f"{votes.neighbourhood.for_ec_b} of {len(saved)}", "111 of 251")],
        "One vote of all chooses": [Cell(votes.neighbourhood.choice, "EC+")],
        "Buildings that choose EC-B": [cell(against, 3, 0)],
    }
    title = "Sections 7.3 and 7.4: bills and votes"
    return FiguresTable(
        title, f"{plan.currency} a year, or a count", ["Dwellings", "Under EC+"], rows
    )


def _savings(plan: InvestmentPlan) -> list[Chart]:
    bills = {name: np.array(list(one.bills.values())) for name, one in plan.strategies.items()}
    ranks, unit = [str(n + 1) for n in range(len(bills["BAU"]))], f"{plan.currency} a year"
    on_bau = {name: np.sort(bills["BAU"] - bills[name]) for name in ("EC+", "EC-B", "ID")}
    by_all = {f"On {name}": np.sort(bills[name] - bills["EC+"]) for name in ("ID", "EC-B")}
    return [
        Chart(
            "Figure 5a: the dwellings' savings on BAU, by rank", unit, ranks, lines=series(on_bau)
        ),
        Chart("Figure 7: what EC+ saves each dwelling, by rank", unit, ranks, lines=series(by_all)),
    ]
