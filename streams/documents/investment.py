"""An investment plan as tables, sentences and charts. The terminal shows the first two as well."""

from dataclasses import dataclass

from settlement.model.currency import decimals
from streams.documents.charts import Chart, ChartSeries
from streams.documents.page import render
from streams.studies.investment import InvestmentPlan

_WHO_INVESTS = {
    "BAU": "nobody invests",
    "ID": "each dwelling alone",
    "EC-B": "each building",
    "EC+": "all together",
}


@dataclass(frozen=True)
class InvestmentTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def investment_html(name: str, plan: InvestmentPlan, warnings: list[str]) -> str:
    return render(
        "investment.html",
        name=name,
        verdicts=verdicts(plan),
        warnings=warnings,
        charts=[_cost_chart(plan), _size_chart(plan), _savings_chart(plan), _votes_chart(plan)],
        tables=tables(plan),
    )


def tables(plan: InvestmentPlan) -> list[InvestmentTable]:
    return [_bills(plan), _buildings(plan), _energy(plan), _strategies(plan)]


def verdicts(plan: InvestmentPlan) -> list[str]:
    whole, buildings = plan.votes.neighbourhood, plan.votes.buildings
    joining = sum(vote.choice == "EC+" for vote in buildings.values())
    alone, together = plan.strategies["ID"].bills, plan.strategies["EC+"].bills
    # A whole unit of rounding is no loss.
    rounding = 1.5 / 10 ** decimals(plan.currency)
    losers = sum(together[member] - bill > rounding for member, bill in alone.items())
    return [
        f"One vote of all dwellings chooses {whole.choice}: "
        f"{whole.for_ec_plus:,} for EC+, {whole.for_ec_b:,} for EC-B.",
        f"Voting building by building, {joining:,} of {len(buildings):,} choose EC+.",
        f"Under EC+, {losers:,} of {len(alone):,} dwellings pay more than by investing alone.",
    ]


def _money(plan: InvestmentPlan, *amounts: float) -> list[str]:
    return [f"{amount:z,.{decimals(plan.currency)}f}" for amount in amounts]


def _strategies(plan: InvestmentPlan) -> InvestmentTable:
    rows = [
        [
            f"{name}: {_WHO_INVESTS[name]}",
            f"{one.pv_kw:,.2f}",
            f"{one.storage_kwh:,.2f}",
            *_money(plan, one.investment, one.operation, one.total),
        ]
        for name, one in plan.strategies.items()
    ]
    header = ["strategy", "PV kW", "storage kWh", "investment", "operation", "total"]
    return InvestmentTable(f"What to install, and its cost in {plan.currency} a year", header, rows)


def _energy(plan: InvestmentPlan) -> InvestmentTable:
    rows = []
    for name, one in plan.strategies.items():
        own = one.generation_kwh, one.curtailed_kwh, one.discharge_kwh
        rows.append([name, *(f"{kwh:z,.0f}" for kwh in (*own, one.import_kwh, one.export_kwh))])
    header = ["strategy", "new PV", "curtailed", "from storage", "imported", "exported"]
    return InvestmentTable("Energy in kWh a year", header, rows)


def _buildings(plan: InvestmentPlan) -> InvestmentTable:
    rows = []
    for name, vote in plan.votes.buildings.items():
        own = plan.strategies["EC-B"].install[name]
        sizes = f"{own.pv_kw:,.2f}", f"{own.storage_kwh:,.2f}"
        rows.append([name, *sizes, f"{vote.for_ec_plus:,}", f"{vote.for_ec_b:,}", vote.choice])
    header = ["building", "PV kW", "storage kWh", "for EC+", "for EC-B", "chooses"]
    return InvestmentTable("What each building installs under EC-B, and its vote", header, rows)


def _bills(plan: InvestmentPlan) -> InvestmentTable:
    rows = [
        [member, name, *_money(plan, *(one.bills[member] for one in plan.strategies.values()))]
        for name, members in plan.buildings.items()
        for member in members
    ]
    title = f"Bills in {plan.currency} a year, investment included, by the rule {plan.rule}"
    return InvestmentTable(title, ["member", "building", *plan.strategies], rows)


def _cost_chart(plan: InvestmentPlan) -> Chart:
    each = plan.strategies.values()
    bars = [
        ChartSeries("Operation", "grid", [one.operation for one in each]),
        ChartSeries("Investment", "shared", [one.investment for one in each]),
    ]
    return Chart("Cost", f"{plan.currency} a year", list(plan.strategies), bars)


def _size_chart(plan: InvestmentPlan) -> Chart:
    each = plan.strategies.values()
    bars = [
        ChartSeries("PV", "sun", [one.pv_kw for one in each]),
        ChartSeries("Storage", "battery", [one.storage_kwh for one in each]),
    ]
    return Chart("Installed", "kW or kWh", list(plan.strategies), bars)


def _savings_chart(plan: InvestmentPlan) -> Chart:
    usual = plan.strategies["BAU"].bills
    members = sorted(usual, key=lambda member: plan.strategies["EC+"].bills[member] - usual[member])

    def saved(name: str, colour: str) -> ChartSeries:
        return ChartSeries(
            name, colour, [usual[m] - plan.strategies[name].bills[m] for m in members]
        )

    bars, lines = [saved("EC+", "given")], [saved("EC-B", "battery"), saved("ID", "warning")]
    return Chart("Each dwelling's saving on BAU", f"{plan.currency} a year", members, bars, lines)


def _votes_chart(plan: InvestmentPlan) -> Chart:
    votes = plan.votes.buildings
    bars = [
        ChartSeries("For EC+", "given", [vote.for_ec_plus for vote in votes.values()]),
        ChartSeries("For EC-B", "battery", [vote.for_ec_b for vote in votes.values()]),
    ]
    return Chart("Votes by building", "dwellings", list(votes), bars)
