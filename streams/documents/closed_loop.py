"""The outcome of `wattpool simulate`, as rows and as a page."""

from settlement.model.config import Community
from settlement.model.currency import in_currency, unit_micros
from settlement.numerics.rounding import to_unit
from streams.documents.charts import Chart, ChartSeries
from streams.documents.page import render
from streams.studies.closed_loop import (
    ALONE,
    FAULTY,
    NO_CONTROL,
    OBEYED,
    OPTIMUM,
    SIMULATED,
    Outcomes,
)

HEADINGS = ("cost", "saving", "of the simulated")
BOUND = "The optimum is only a lower bound here: no control costs less, and none may reach it."
_LABELS = {
    ALONE: "Each home alone, its inverter serving it",
    NO_CONTROL: "Together, the inverters left to themselves",
    OBEYED: "Controlled, every device obeying",
    FAULTY: "Controlled, with the devices' faults",
    SIMULATED: "Simulated, seeing each interval first",
    OPTIMUM: "The optimum, with perfect foresight",
}
_COLOURS = {NO_CONTROL: "grid", FAULTY: "warning", OBEYED: "shared", SIMULATED: "battery"}


def _money(micros: int, currency: str) -> str:
    return f"{in_currency(to_unit(micros, unit_micros(currency)), currency):,}"


def rows_of(found: Outcomes, currency: str) -> list[list[str]]:
    rows = []
    for name, cost in found.costs.items():
        part, saving = found.realised(name), found.costs[ALONE] - cost
        figures = _money(cost, currency), _money(saving, currency)
        rows.append([_LABELS[name], *figures, "" if part is None else f"{part:.1%}"])
    return rows


def summary_of(config: Community, found: Outcomes) -> str:
    currency, controller = config.currency, config.dispatch.controller
    ideal, real = (found.costs[NO_CONTROL] - found.costs[name] for name in (OBEYED, FAULTY))
    return (
        f"Against leaving the inverters alone, `{controller}` would earn {_money(real, currency)} "
        f"{currency} with these faults, and {_money(ideal, currency)} without."
    ) + f" {BOUND}" * found.is_bound


def closed_loop_html(config: Community, found: Outcomes) -> str:
    alone, months = found.by_month[ALONE], found.by_month
    savings = [
        ChartSeries(_LABELS[name], colour, [(alone[m] - months[name][m]) / 1e6 for m in alone])
        for name, colour in _COLOURS.items()
    ]
    return render(
        "closed-loop.html",
        config.currency,
        name=config.id,
        summary=summary_of(config, found),
        headings=HEADINGS,
        rows=rows_of(found, config.currency),
        chart=Chart(
            "Saving by month", config.currency, list(alone), savings[2:3], savings[:2] + savings[3:]
        ),
    )
