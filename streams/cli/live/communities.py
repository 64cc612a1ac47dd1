"""The commands for one community among many on Kafka: `unschedule`, `extract` and `remove`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from streams.cli.options import Bootstrap, Prefix
from streams.cli.output import counted, warn
from streams.errors import escaped
from streams.services.location import Location

if TYPE_CHECKING:
    from streams.services.leaving import LeavingReport

_Sink = Annotated[str, Argument(help="The sink's ledger: a folder, or a postgresql:// address.")]
_Id = Annotated[str, Argument(help="The community's id.")]


def unschedule(
    community: _Id,
    effective_from: Annotated[
        str | None, Option(help="The start of the terms to withdraw. Default: all are withdrawn.")
    ] = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Withdraw terms that are scheduled, and not yet in force."""
    from streams.services import terms

    starts = terms.unschedule(Location(None, community, bootstrap, prefix), effective_from)
    typer.echo(f"Asked the workers to withdraw the terms scheduled for {', '.join(starts)}.")


def extract(
    ledger: _Sink,
    community: _Id,
    out: Annotated[Path, Option(help="A new folder for its ledger.")],
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Export one community from Kafka to a folder's ledger."""
    from streams.services import leaving

    report = leaving.extract(Location(ledger, community, bootstrap, prefix), out)
    typer.echo(f"{escaped(str(out))} has {_records(report)}.")
    typer.echo("Invoice and collect in one place only: there, or on Kafka.")
    warn(report.warnings)


def remove(
    ledger: _Sink,
    community: _Id,
    confirm: Annotated[
        str | None, Option(help="Its id once more. Without this, there is only a preview.")
    ] = None,
    extracted: Annotated[Path | None, Option(help="The folder that `extract` wrote.")] = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Remove one community from the workers and the sink, for good."""
    from streams.services import leaving

    report = leaving.remove(Location(ledger, community, bootstrap, prefix), confirm, extracted)
    what = f"the workers' state and the sink's {_records(report)}"
    if report.is_removed:
        typer.echo(f"Asked the workers of {prefix} to delete {what}.")
    else:
        typer.echo(f"This would delete {what}, and reject all later messages for that id.")
        typer.echo("Nothing was removed. To go ahead, give the id again with --confirm.")
    typer.echo("Its inputs and records stay in the topics; `wattpool rebuild` leaves them behind.")
    warn(report.warnings)


def _records(report: "LeavingReport") -> str:
    counts = (counted(count, kind.removesuffix("s")) for kind, count in report.counts.items())
    return f"{', '.join(counts)} of {escaped(report.community)}"
