"""`wattpool plan vpp`: a day of trade between virtual power plants."""

from enum import StrEnum
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from settlement.model.currency import decimals
from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import AsJson, ForecastFiles, PriceFiles
from streams.cli.output import json_line, print_notes, print_text, warn
from streams.errors import InputError
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.studies.vpp import DayPlan

WIDE_GAP = 0.02


class Solver(StrEnum):
    admm = "admm"
    central = "central"


@with_hints
def vpp(
    file: Annotated[Path | None, Argument(help="A community.toml with a [vpp] table.")] = None,
    example: Annotated[bool, Option("--example", help="Use the paper's three plants.")] = False,
    solver: Annotated[Solver | None, Option(help="Use this solver, not the file's.")] = None,
    day: Annotated[
        str | None, Option(help="The day to plan. Default: the forecasts' first, or tomorrow.")
    ] = None,
    convex: Annotated[bool, Option("--convex", help="Relax on/off to fractions.")] = False,
    chart: Annotated[Path | None, Option(help="Write charts to this HTML file.")] = None,
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    as_json: AsJson = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Schedule a day of trade between virtual power plants, and price it."""
    from streams.documents.calendar import checked_day
    from streams.documents.vpp import vpp_html
    from streams.inputs.delivery import open_delivery
    from streams.studies.vpp import EXAMPLE, EXAMPLES_DAY, plan_day
    from streams.system.files import replace_file

    if example == (file is not None):
        raise InputError("give either a file or --example")
    day = str(EXAMPLES_DAY) if example and day is None and not forecasts else day
    wanted = None if day is None else checked_day(day)
    with open_delivery(file or EXAMPLE, [], forecasts or [], prices or [], hints) as delivery:
        print_notes(delivery.notes)
        plan = plan_day(delivery, wanted, solver and str(solver), convex=convex)
    if plan.agreement.converged and plan.agreement.gap > WIDE_GAP:
        proof = "; `--solver central` can narrow it" if plan.solver == "admm" else ""
        gap = f"{plan.agreement.gap:.1%}"
        warn([f"the gap to the lower bound is wide, so the cost may be {gap} too high{proof}"])
    if chart:
        replace_file(chart, vpp_html(plan, _summary(plan)))
    print_text(json_line(plan.as_json()) if as_json else _text(plan))


def _summary(plan: "DayPlan") -> str:
    agreement, currency = plan.agreement, plan.terms.config.currency
    iterations, places = len(agreement.residuals), decimals(currency)
    if not agreement.converged:
        after = f" in {iterations:,} iterations" if iterations else ""
        return f"The plants reached no agreement{after}, so each trades with the grid."
    how = (
        f"ADMM agreed in {iterations:,} iterations" if iterations else "The central optimum settles"
    )
    saving = sum(schedule.cost for schedule in agreement.alone) - agreement.total
    summary = (
        f"{how} on {agreement.trades.clip(0).sum():,.0f} kWh of trade for {plan.day}. "
        f"The day costs {agreement.total:,.{places}f} {currency}, which "
        f"saves {saving:z,.{places}f}."
    )
    bound, gap = agreement.lower_bound, agreement.gap
    if isfinite(bound):
        summary += f" No schedule costs less than {bound:,.{places}f}, a gap of {gap:.2%}."
    return summary


def _text(plan: "DayPlan") -> str:
    places, width = decimals(plan.terms.config.currency), max(map(len, ["plant", *plan.terms.ids]))
    columns = {"alone": [schedule.cost for schedule in plan.agreement.alone]}
    columns |= {name: found.costs.tolist() for name, found in plan.allocations.items()}
    lines = [_summary(plan), "", f"{'plant':<{width}}" + "".join(f"{name:>14}" for name in columns)]
    for name, *costs in zip(plan.terms.ids, *columns.values(), strict=True):
        lines.append(f"{name:<{width}}" + "".join(f"{cost:z14,.{places}f}" for cost in costs))
    return "\n".join(lines) + "\n"
