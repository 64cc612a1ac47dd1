"""`wattpool plan`: what a community would pay with things that it does not have yet."""

import json
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import AsJson, ConfigFile, PriceFiles, ReadingFiles, Seed, choose
from streams.cli.output import standard_output, warn
from streams.cli.studies.invest import invest
from streams.cli.studies.vpp import vpp
from streams.errors import InputError
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.studies.assets import AssetPlan

app = typer.Typer(
    name="plan",
    help="Plan an investment, or a day of trade between plants.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
app.command()(invest)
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
    from streams.cli.books.summary import print_notes
    from streams.inputs.config_file import read_config, read_toml
    from streams.inputs.weather_file import WIND_SPEED
    from streams.studies.assets import Request, check_size, plan_assets
    from streams.studies.inputs import GenerationSource, read_inputs

    choose("--rule", rule, RULES)
    choose("--by", "use" if by is None else by, ("use", "shape"))
    if by and not classes:
        raise InputError("--by: needs --classes, to say how many classes to form")
    request = Request(
        rule, classes, by or "use", validated(SharingSettings, samples=samples).samples, seed
    )
    community = read_config(config)
    bought = read_toml(assets, SitedAssets, lambda given: given) if assets else SitedAssets()
    check_size(request, sum(not member.owners for member in community.members))
    plant = GenerationSource(
        generation, weather, WIND_SPEED, lambda v: turbine_output(v, bought.turbine)
    )
    history, kwh_per_kw, notes = read_inputs(
        config, community.clock, files, prices or [], plant, hints
    )
    print_notes(notes)
    series = kwh_per_kw, history.import_price, history.export_price
    site = Site(bought, community.interval_minutes, *series)
    plan = plan_assets(history, site, community.currency, request)
    warn(history.warnings)
    with standard_output() as output:
        output.write(json.dumps(asdict(plan), ensure_ascii=False) if as_json else _text(plan))
        output.write("\n")


def _text(plan: "AssetPlan") -> str:
    from settlement.model.currency import decimals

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
    return "\n".join(lines)
