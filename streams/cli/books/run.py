"""The commands that work on a folder's ledger: `run`, `demo` and `export`."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    CommunityId,
    ConfigFile,
    ForecastFiles,
    Ledger,
    PriceFiles,
    ReadingFiles,
)
from streams.cli.output import standard_output
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.embedded.settling import RunResult
    from streams.inputs.delivery import Delivery


class Export(StrEnum):
    account = "account"
    billing = "billing"
    coalitions = "coalitions"
    invoices = "invoices"
    journal = "journal"
    lines = "lines"
    rejected = "rejected"
    restatements = "restatements"
    setpoints = "setpoints"
    statements = "statements"
    unbilled = "unbilled"


@with_hints
def run(
    config: ConfigFile,
    files: ReadingFiles,
    out: Annotated[Path, Option(help="The folder for the ledger, statements and report.")],
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    restate: Annotated[
        bool, Option("--restate", help="Apply the configuration to all that has been billed, too.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would change, and write nothing.")
    ] = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Settle files of readings. Run it again with more files, and it continues."""
    from streams.cli.books.summary import (
        print_dry_run,
        print_restated,
        print_summary,
        print_warnings,
    )

    delivery, outcome = _settle(
        config, files, forecasts or [], prices or [], out, hints, restate=restate, dry_run=dry_run
    )
    if dry_run:
        print_dry_run(delivery.config, outcome)
    else:
        print_restated(delivery.config, outcome, out)
        print_summary(delivery.config, outcome, out)
    print_warnings(delivery, outcome, None if dry_run else out)
    outcome.require_prices(delivery)


def demo(
    out: Annotated[Path, Option(help="The folder for its files and results.")] = Path("demo"),
) -> None:
    """Generate a neighbourhood with PV and batteries, and settle a month of it."""
    from streams.cli.books.summary import print_coalitions, print_summary
    from streams.embedded.demo import write_demo

    config, readings = write_demo(out)
    delivery, outcome = _settle(config, [readings], [], [], out, NO_HINTS)
    print_coalitions(delivery.config, out, datetime(2026, 6, 15, 9), hours=4)
    print_summary(delivery.config, outcome, out)


def export(
    ledger: Ledger,
    what: Annotated[Export, Argument(help="`billing` has every revision.")],
    community: CommunityId = None,
) -> None:
    """Print part of a ledger as CSV."""
    from streams.ledger.communities import find_community
    from streams.ledger.exports import EXPORTS, write_csv
    from streams.ledger.places import open_to_read

    columns, records = EXPORTS[what]
    with open_to_read(ledger, checked=True) as database, standard_output() as output:
        if community is not None or "community" not in columns:
            community = find_community(database, community).id
        write_csv(columns, records(database, community), output)


def _settle(
    config: Path,
    files: list[Path],
    forecasts: list[Path],
    prices: list[Path],
    folder: Path,
    hints: FileHints,
    *,
    restate: bool = False,
    dry_run: bool = False,
) -> tuple["Delivery", "RunResult"]:
    from streams.embedded.run import files_in, settle_delivery, try_delivery
    from streams.inputs.delivery import open_delivery
    from streams.system.progress import progress_bar

    with progress_bar() as bar:
        task = bar.add_task("Reading", total=None)

        def show(closed: int, hours: int) -> None:
            doing = "Settling" if closed < hours else "Finishing"
            bar.update(task, description=doing, completed=closed, total=hours + 1)

        with open_delivery(config, files, forecasts, prices, hints, files_in(folder)) as delivery:
            bar.update(task, description="Filing the readings")
            settle = try_delivery if dry_run else settle_delivery
            return delivery, settle(
                delivery, folder, None if bar.disable else show, restate=restate
            )
