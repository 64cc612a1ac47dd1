"""`wattpool plan invest`: what to install, and who pays."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import AsJson, ConfigFile, PriceFiles, ReadingFiles, check_page, choose
from streams.cli.output import standard_output, warn
from streams.errors import InputError
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from settlement.model.config import Community
    from settlement.planning.investment.costs import Costs
    from streams.studies.investment import InvestmentPlan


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
    from streams.cli.books.summary import print_notes
    from streams.documents.investment import investment_html
    from streams.inputs.weather_file import IRRADIANCE
    from streams.studies.inputs import GenerationSource, read_inputs
    from streams.studies.investment import plan_investment
    from streams.studies.site import neighbourhood
    from streams.system.files import replace_file

    if chart:
        check_page("--chart", chart)
    community, homes, costs = _settings(config, assets, rule)
    plant = GenerationSource(
        generation, weather, IRRADIANCE, lambda w: pv_output(w, costs.pv.performance_ratio)
    )
    history, kwh_per_kw, notes = read_inputs(
        config, community.clock, files, prices or [], plant, hints
    )
    print_notes(notes)
    try:
        place = neighbourhood(history, kwh_per_kw, homes, costs)
    except ConfigError as error:
        raise InputError(f"{assets}: {error}") from None
    plan, warnings = plan_investment(community, history, place, homes, rule)
    if chart:
        replace_file(chart, investment_html(community.id, plan, warnings))
    warn(warnings)
    with standard_output() as output:
        output.write(json.dumps(asdict(plan), ensure_ascii=False) if as_json else _text(plan))
        output.write("\n")


def _settings(
    config: Path, assets: Path | None, rule: str
) -> tuple["Community", dict[str, str], "Costs"]:
    """Read the configuration and the costs, and check them before any reading is read."""
    from settlement.model.base import ConfigError
    from settlement.planning.investment.costs import Costs
    from settlement.planning.investment.strategies import MAX_DWELLINGS, RULES
    from settlement.sharing.rules import refusal
    from streams.inputs.config_file import read_config, read_toml
    from streams.studies.site import buildings_of, check_roofs

    choose("--rule", rule, RULES)
    community = read_config(config)
    try:
        homes = buildings_of(community)
    except ConfigError as error:
        raise InputError(f"{config}: {error}") from None
    if len(homes) > MAX_DWELLINGS:
        raise InputError(
            f"{config}: members: a plan has at most {MAX_DWELLINGS:,} dwellings, not {len(homes):,}"
        )
    if cause := refusal(rule, len(homes)):
        raise InputError(f"--rule: {cause}")
    costs = read_toml(assets, Costs, lambda given: check_roofs(given, homes)) if assets else Costs()
    return community, homes, costs


def _text(plan: "InvestmentPlan") -> str:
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
    return "\n".join([*lines, *verdicts(plan)])
