"""`wattpool plan`: what a community would pay with things that it does not have yet."""

import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from settlement.model.currency import decimals
from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    AsJson,
    ConfigFile,
    PriceFiles,
    ReadingFiles,
    Seed,
    check_page,
)
from streams.cli.output import json_line, print_notes, print_text, warn
from streams.cli.studies.vpp import vpp
from streams.errors import InputError, check_choice, faults_at
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from settlement.model.config import Community
    from settlement.planning.investment.costs import Costs
    from streams.studies.assets import AssetPlan
    from streams.studies.investment import InvestmentPlan

app = typer.Typer(
    name="plan",
    help="Plan an investment, or a day of trade between plants.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
@with_hints
def invest(
    config: ConfigFile,
    files: ReadingFiles,
    generation: Annotated[
        Path | None, Option(help="The panels' output: a CSV of start,kwh_per_kw.")
    ] = None,
    weather: Annotated[
        Path | None, Option(help="The weather instead: a CSV of start,irradiance_w_per_m2.")
    ] = None,
    assets: Annotated[Path | None, Option(help="A TOML file of costs and limits.")] = None,
    rule: Annotated[str, Option(help="How a joint cost is split.")] = "nested-shapley",
    chart: Annotated[Path | None, Option(help="Write charts to this HTML file.")] = None,
    prices: PriceFiles = None,
    as_json: AsJson = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Size PV and storage per dwelling, building or community, and split the cost."""
    from settlement.model.base import ConfigError
    from settlement.planning.weather import pv_output
    from streams.documents.investment import investment_html
    from streams.inputs.generation_file import IRRADIANCE
    from streams.studies.history import GenerationSource, read_inputs
    from streams.studies.investment import neighbourhood, plan_investment
    from streams.system.files import replace_file

    if chart:
        check_page("--chart", chart)
    community, homes, costs = _investment_settings(config, assets, rule)
    plant = GenerationSource(
        generation, weather, IRRADIANCE, lambda w: pv_output(w, costs.pv.performance_ratio)
    )
    history, kwh_per_kw, notes = read_inputs(
        config, community.clock, files, prices or [], plant, hints
    )
    print_notes(notes)
    with faults_at(assets, ConfigError):
        place = neighbourhood(history, kwh_per_kw, homes, costs)
    plan, warnings = plan_investment(community, history, place, homes, rule)
    if chart:
        replace_file(chart, investment_html(community.id, plan, warnings))
    warn(warnings)
    print_text(json_line(asdict(plan)) if as_json else _investment_text(plan))


def _investment_settings(
    config: Path, assets: Path | None, rule: str
) -> tuple["Community", dict[str, str], "Costs"]:
    """Read the configuration and the costs, and check them before any reading is read."""
    from settlement.model.base import ConfigError
    from settlement.planning.investment.costs import Costs
    from settlement.planning.investment.strategies import MAX_DWELLINGS, RULES
    from settlement.sharing.rules import refusal
    from streams.inputs.config_file import read_config, read_toml
    from streams.studies.investment import buildings_of, check_roofs

    check_choice("rule", rule, RULES)
    community = read_config(config)
    with faults_at(config, ConfigError):
        homes = buildings_of(community)
    if len(homes) > MAX_DWELLINGS:
        raise InputError(
            f"{config}: members: a plan has at most {MAX_DWELLINGS:,} dwellings, not {len(homes):,}"
        )
    if cause := refusal(rule, len(homes)):
        raise InputError(f"--rule: {cause}")
    costs = read_toml(assets, Costs, lambda given: check_roofs(given, homes)) if assets else Costs()
    return community, homes, costs


def _investment_text(plan: "InvestmentPlan") -> str:
    from streams.documents.investment import tables, verdicts

    lines = []
    for table in tables(plan):
        rows = [table.header, *table.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines.append(table.title)
        for name, *cells in rows:
            figures = (cell.rjust(w + 2) for cell, w in zip(cells, widths[1:], strict=True))
            lines.append(f"  {name:<{widths[0]}}{''.join(figures)}")
        lines.append("")
    return "\n".join([*lines, *verdicts(plan)]) + "\n"


app.command()(vpp)


@app.command()
@with_hints
def shared_assets(
    config: ConfigFile,
    files: ReadingFiles,
    generation: Annotated[
        Path | None, Option(help="The turbine's output: a CSV of start,kwh_per_kw.")
    ] = None,
    weather: Annotated[
        Path | None, Option(help="The weather instead: a CSV of start,wind_speed_m_per_s.")
    ] = None,
    assets: Annotated[Path | None, Option(help="A TOML file of sizes, costs and lives.")] = None,
    classes: Annotated[
        int | None, Option(min=1, help="Group the members into this many classes.")
    ] = None,
    by: Annotated[str | None, Option(help="Group by `use` (the default) or `shape`.")] = None,
    rule: Annotated[str, Option(help="The rule: shapley or an approximation of it.")] = "shapley",
    samples: Annotated[int | None, Option(help="The sample budget of a sampling rule.")] = None,
    seed: Seed = 0,
    prices: PriceFiles = None,
    as_json: AsJson = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Split the annual cost of a shared turbine and battery, wear included."""
    from settlement.model.faults import validated
    from settlement.model.sections.settings import SharingSettings
    from settlement.planning.shared_assets import RULES, Site
    from settlement.planning.weather import SitedAssets, turbine_output
    from streams.inputs.config_file import read_config, read_toml
    from streams.inputs.generation_file import WIND_SPEED
    from streams.studies.assets import Request, check_size, plan_assets
    from streams.studies.history import GenerationSource, read_inputs

    check_choice("rule", rule, RULES)
    check_choice("by", "use" if by is None else by, ("use", "shape"))
    if by and not classes:
        raise InputError("--by: needs --classes, to say how many classes to form")
    request = Request(
        rule, classes, by or "use", validated(SharingSettings, samples=samples).samples, seed
    )
    community = read_config(config)
    bought = read_toml(assets, SitedAssets, lambda given: given) if assets else SitedAssets()
    check_size(request, sum(not member.owners for member in community.members))
    turbine = bought.turbine
    plant = GenerationSource(
        generation,
        weather,
        WIND_SPEED,
        lambda v: turbine_output(v, turbine),
        turbine.kw_per_member > 0,
    )
    history, kwh_per_kw, notes = read_inputs(
        config, community.clock, files, prices or [], plant, hints
    )
    print_notes(notes)
    series = kwh_per_kw, history.import_price, history.export_price
    site = Site(bought, community.interval_minutes, *series)
    plan = plan_assets(history, site, community.currency, request)
    warn(history.warnings)
    print_text(json_line(asdict(plan)) if as_json else _assets_text(plan))


def _assets_text(plan: "AssetPlan") -> str:
    places, width = decimals(plan.currency), max(map(len, ["turbine", *plan.shares]))

    def row(name: str, amount: float) -> str:
        return f"  {name:<{width}}{amount:z16,.{places}f}"

    lines = [f"Annual cost in {plan.currency}", *(row(*part) for part in plan.cost.items())]
    if plan.scaled_to_year_by != 1:
        lines.append(
            f"The readings cover {plan.days:.4g} days, so grid cost and wear are scaled to a year "
            f"(× {plan.scaled_to_year_by:.4g})."
        )
    lines.append(
        f"The battery uses {plan.battery_wear_per_year:.1%} of its cycle life a year "
        f"and lasts {plan.battery_life_years:.1f} years."
    )
    for number, kind in enumerate(plan.classes if len(plan.classes) < len(plan.shares) else [], 1):
        lines += ["", f"Class {number}, on average {kind.annual_kwh:z,.0f} kWh a year:"]
        names = textwrap.wrap(", ".join(kind.members), 98, break_on_hyphens=False)
        lines += [f"  {line}" for line in names]
    lines += ["", f"Annual shares by the rule {plan.rule} ({plan.method})"]
    for name, share in plan.shares.items():
        error = f"  ± {plan.errors[name]:,.{places}f}" if plan.errors else ""
        lines.append(row(name, share) + error)
    return "\n".join(lines) + "\n"
