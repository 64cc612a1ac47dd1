"""The commands that change what is billed, and `export`."""

import shlex
import shutil
import sys
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    AcceptFuture,
    Bootstrap,
    CommunityId,
    ConfigFile,
    DryRun,
    ForecastFiles,
    Ledger,
    Prefix,
    PriceFiles,
    ReadingFiles,
    Restate,
)
from streams.cli.output import print_csv, print_text, progress
from streams.errors import InputError
from streams.inputs.hints import FileHints
from streams.services.location import Location
from streams.system.files import unreadable
from streams.system.tuning import prefault_heap


class Export(StrEnum):
    account = "account"
    balances = "balances"
    billing = "billing"
    coalitions = "coalitions"
    invoices = "invoices"
    journal = "journal"
    lines = "lines"
    postings = "postings"
    rejected = "rejected"
    restatements = "restatements"
    setpoints = "setpoints"
    statements = "statements"
    unbilled = "unbilled"
    unmatched = "unmatched"


@with_hints
def run(
    config: ConfigFile,
    files: ReadingFiles,
    out: Annotated[Path, Option(help="The folder for the ledger, statements and report.")],
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    restate: Restate = False,
    dry_run: DryRun = False,
    accept_future: AcceptFuture = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Settle files of readings, and add them to a folder's ledger."""
    prefault_heap(files)
    from streams.cli.books.summary import print_run
    from streams.services.deliveries import DeliveryFiles, DeliveryOptions, run_in_folder

    given = DeliveryFiles(files, forecasts or [], prices or [], hints)
    with progress() as show:
        options = DeliveryOptions(restate, dry_run, accept_future, on_progress=show)
        report = run_in_folder(out, config, given, options)
    print_run(report, out, dry_run=dry_run)
    report.result.require_prices(config)


def configure(
    ledger: Annotated[str, Argument(help="A ledger's folder or address. On Kafka, leave it out.")],
    file: Annotated[
        Path | None, Argument(help="A TOML file; on Kafka, also a folder of them.")
    ] = None,
    restate: Restate = False,
    dry_run: DryRun = False,
    bootstrap: Annotated[
        str | None, Option(envvar="WATTPOOL_BOOTSTRAP", help="Kafka's brokers, as HOST:PORT.")
    ] = None,
    prefix: Prefix = Location.prefix,
) -> None:
    """Change a community's terms, without any readings."""
    from streams.cli.books.summary import print_comparison, print_comparisons, print_run
    from streams.services import deliveries, terms

    if file is None and bootstrap is None:
        raise InputError("name a ledger and a configuration; or for Kafka, add --bootstrap")
    location = Location(ledger if file else None, None, bootstrap or Location.bootstrap, prefix)
    with unreadable(path := file or Path(ledger)):
        is_folder = path.is_dir()
    if is_folder:
        options = deliveries.DeliveryOptions(restate, dry_run)
        compared = terms.configure_folder(location, path, options)
        print_comparisons(compared, restate=restate, dry_run=dry_run)
        return
    with progress() as show:
        options = deliveries.DeliveryOptions(restate, dry_run, on_progress=show)
        report = deliveries.configure(location, path, options)
    if report.terms:
        print_comparison(report.terms)
    print_run(report, Path(ledger), dry_run=dry_run)


@with_hints
def withdraw(
    ledger: Ledger,
    files: Annotated[list[Path], Argument(help="Files that were given, or their names.")],
    dry_run: DryRun = False,
    community: CommunityId = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
    hints: FileHints = NO_HINTS,
) -> None:
    """Take a file back, as if the ledger had never had it."""
    from streams.cli.books.summary import print_run
    from streams.services import deliveries

    location = Location(ledger, community, bootstrap, prefix)
    with progress() as show:
        options = deliveries.DeliveryOptions(dry_run=dry_run, on_progress=show)
        report = deliveries.withdraw(location, files, hints, options)
    print_run(report, Path(ledger), dry_run=dry_run, withdrawal=True)


def demo(
    out: Annotated[Path, Option(help="The folder for its files and results.")] = Path("demo"),
) -> None:
    """Generate a neighbourhood with PV and batteries, and settle its June."""
    from streams.cli.books.summary import print_coalitions, print_summary
    from streams.services import deliveries

    config, readings = deliveries.write_demo(out)
    given = deliveries.DeliveryFiles([readings])
    with progress() as show:
        options = deliveries.DeliveryOptions(on_progress=show)
        report = deliveries.run_in_folder(out, config, given, options)
    print_coalitions(report, out, datetime(2026, 6, 15, 9), hours=4)
    print_summary(report, out)
    program = "wattpool" if shutil.which("wattpool") else sys.argv[0]  # as after `make demo`
    print_text(f"\nTo open it in the console: {shlex.join([program, 'console', str(out)])}\n")


def export(
    ledger: Ledger,
    what: Annotated[Export, Argument(help="The table. `billing` has every revision.")],
    community: CommunityId = None,
    period: Annotated[
        str | None, Option(help="For the journal: only entries dated in 2026-03, 2026-Q1 or 2026.")
    ] = None,
) -> None:
    """Print one of a ledger's tables as CSV."""
    from streams.services import exports

    with exports.export(Location(ledger, community), what, period) as (columns, rows):
        print_csv(columns, rows)
