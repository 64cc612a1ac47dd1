"""Charts of an alliance's day: schedules, trades, prices and convergence."""

from collections.abc import Iterator

import numpy as np

from streams.documents.charts import Chart, ChartSeries
from streams.documents.page import render
from streams.studies.vpp import DayPlan

_MOST_PAIRS = 12


def vpp_html(plan: DayPlan, summary: str) -> str:
    currency = plan.terms.config.currency
    return render("vpp.html", currency, plan=plan, summary=summary, sections=vpp_charts(plan))


def vpp_charts(plan: DayPlan) -> dict[str, list[Chart]]:
    return {
        "Schedules": [_schedule(plan, plant) for plant in range(len(plan.terms.ids))],
        "Trades, the largest first": list(_trades(plan)),
        "Convergence": list(_convergence(plan)),
    }


def _schedule(plan: DayPlan, plant: int) -> Chart:
    own, s = plan.alliance.plants[plant], plan.agreement.schedules[plant]
    supplies = (
        ("Sun and wind", "sun", own.renewable - s.curtailed),
        ("Turbines", "warning", s.turbines.sum(axis=0)),
        ("Storage", "battery", s.discharge - s.charge),
        ("Partners", "shared", s.traded),
        ("Grid", "grid", s.grid),
    )
    bars = [ChartSeries(name, colour, kwh.round(3).tolist()) for name, colour, kwh in supplies]
    demand = ChartSeries("Load and vehicles", "ink", (own.load + s.shifted + s.vehicles).tolist())
    return Chart(own.id, "kWh", plan.times, [bar for bar in bars if any(bar.values)], [demand])


def _trades(plan: DayPlan) -> Iterator[Chart]:
    trades, ids = plan.agreement.trades, plan.terms.ids
    prices = plan.allocations[plan.allocation].prices
    assert prices is not None
    day = plan.alliance.day
    grid = [
        ChartSeries("Import", "ink", day.buy.tolist()),
        ChartSeries("Export", "sun", day.sell.tolist()),
    ]
    for pair in sorted(plan.pairs, key=lambda pair: -np.abs(trades[pair]).sum())[:_MOST_PAIRS]:
        one, other = (ids[plant] for plant in pair)
        bought = ChartSeries(f"To {one}; below zero, to {other}", "shared", trades[pair].tolist())
        yield Chart(f"{one} and {other}", "kWh", plan.times, [bought])
        paid = ChartSeries(plan.allocation, "given", (prices[pair] * (trades[pair] != 0)).tolist())
        yield Chart(
            "Their price", f"{plan.terms.config.currency} per kWh", plan.times, [paid], grid
        )


def _convergence(plan: DayPlan) -> Iterator[Chart]:
    if residuals := plan.agreement.residuals:
        unmatched, moving = np.log10(np.maximum(residuals, 1e-8)).T.tolist()
        lines = [
            ChartSeries("Offers that do not match", "warning", unmatched),
            ChartSeries("Change in trades", "battery", moving),
        ]
        yield Chart(
            "Residuals by iteration", "log₁₀", [str(n + 1) for n in range(len(moving))], lines=lines
        )
