"""`wattpool reproduce`: the five papers' results, redrawn beside the published ones."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import PriceFiles, check_page
from streams.cli.output import print_notes, print_text, warn
from streams.errors import InputError, check_choice, escaped
from streams.inputs.hints import FileHints


@with_hints
def reproduce(
    config: Annotated[
        Path | None, Argument(help="The community's TOML file. Default: generated homes.")
    ] = None,
    files: Annotated[list[Path] | None, Argument(help="The community's meter files.")] = None,
    out: Annotated[Path, Option(help="The HTML file to write.")] = Path("papers.html"),
    paper: Annotated[
        list[str] | None,
        Option(help="Run only alonso-pedrero, chau, cremers, lee or yan; may be repeated."),
    ] = None,
    sun: Annotated[Path | None, Option(help="PV's output: a CSV of start,kwh_per_kw.")] = None,
    wind: Annotated[Path | None, Option(help="Wind's output: a CSV of start,kwh_per_kw.")] = None,
    prices: PriceFiles = None,
    hints: FileHints = NO_HINTS,
) -> None:
    """Redraw five papers' tables and figures beside their published values."""
    from streams.documents.papers.page import PAPERS, papers_html
    from streams.studies.papers.data import generated_data, read_data
    from streams.system.files import replace_file

    check_page("--out", out)
    for name in paper or []:
        check_choice("paper", name, PAPERS)
    if config and files:
        data = read_data(config, files, prices or [], {"Sun": sun, "Wind": wind}, hints)
    elif config:
        raise InputError(f"{config}: give the community's file, and then its readings")
    elif sun or wind or prices or hints != NO_HINTS:
        raise InputError("options about files need a community's file and its readings")
    else:
        data = generated_data()
    print_notes(list(data.notes))
    warn(data.history.warnings)
    page = papers_html(
        data, paper or PAPERS, lambda name, step: typer.echo(f"{name}: {step}", err=True)
    )
    replace_file(out, page)
    print_text(f"Wrote {escaped(str(out))}\n")
