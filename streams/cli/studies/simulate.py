"""`wattpool simulate`: what control of real batteries would earn."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    AsJson,
    ConfigFile,
    ForecastFiles,
    PriceFiles,
    ReadingFiles,
    check_page,
)
from streams.cli.output import (
    figures_table,
    json_line,
    plain_console,
    print_notes,
    print_text,
    warn,
)
from streams.errors import check_choice
from streams.inputs.hints import FileHints


@with_hints
def simulate(
    config: ConfigFile,
    files: ReadingFiles,
    controller: Annotated[str | None, Option(help="Override the configured controller.")] = None,
    lag: Annotated[float, Option(min=0, max=60, help="Minutes until a setpoint acts.")] = 1,
    saturate: Annotated[
        float, Option(min=0, max=1, help="The fraction of its rated power that a device reaches.")
    ] = 0.9,
    drop_out: Annotated[
        float, Option(min=0, max=1, help="The fraction of days on which a device is offline.")
    ] = 0.02,
    disobey: Annotated[
        list[str] | None, Option(help="A member whose device ignores setpoints; may be repeated.")
    ] = None,
    optimum: Annotated[bool, Option(help="Also work out the optimum, which may be slow.")] = True,
    chart: Annotated[Path, Option(help="Where to write the chart.")] = Path("simulate.html"),
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    as_json: AsJson = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Simulate battery control on past readings, with imperfect devices."""
    from settlement.dispatch.controllers import CONTROLLERS
    from settlement.planning.inverters import InverterFaults
    from streams.documents.closed_loop import HEADINGS, closed_loop_html, rows_of, summary_of
    from streams.inputs.delivery import open_delivery
    from streams.studies.closed_loop import outcomes
    from streams.system.files import replace_file
    from streams.system.progress import progress_bar

    check_page("--chart", chart)
    faults = InverterFaults(lag, saturate, drop_out, frozenset(disobey or ()))
    with (
        progress_bar() as bar,
        open_delivery(config, files, forecasts or [], prices or [], hints) as given,
    ):
        terms, task = given.config, bar.add_task("Simulating", total=5)
        for member in sorted(faults.disobedient):
            check_choice("disobey", member, [one.id for one in terms.members if one.battery])
        if controller is not None:
            check_choice("controller", controller, CONTROLLERS)
            dispatch = terms.dispatch.model_copy(update={"controller": controller})
            terms = terms.model_copy(update={"dispatch": dispatch})
        delivery = replace(given, config=terms)
        found = outcomes(delivery, faults, with_optimum=optimum, advance=lambda: bar.advance(task))
    print_notes(given.notes)
    warn(found.warnings)
    replace_file(chart, closed_loop_html(terms, found))
    currency = terms.currency
    if as_json:
        costs = {name: micros / 1e6 for name, micros in found.costs.items()}
        print_text(json_line({"currency": currency, "costs": costs, "is_bound": found.is_bound}))
        return
    table = figures_table([currency], HEADINGS)
    for row in rows_of(found, currency):
        table.add_row(*row)
    plain_console().print(table)
    plain_console().print(f"{summary_of(terms, found)} The chart is in {chart}.")
