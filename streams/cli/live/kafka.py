"""The commands that look after the topics: `topics`, `replay`, `tail`, `resume` and `rebuild`."""

from typing import Annotated

import typer
from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    AcceptFuture,
    Bootstrap,
    ConfigFile,
    ForecastFiles,
    Prefix,
    PriceFiles,
    ReadingFiles,
    Restate,
)
from streams.cli.output import counted, print_notes, standard_output, warn
from streams.errors import escaped
from streams.inputs.hints import FileHints
from streams.services.location import Location

_MOST_NAMED = 3


def topics(
    partitions: Annotated[
        int | None,
        Option(min=1, max=10_000, help="Each topic's, for good. Default: as found, or 4."),
    ] = None,
    replication: Annotated[
        int | None,
        Option(min=1, max=100, help="The replicas of each. Default: as found, or up to 3."),
    ] = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Create the Kafka topics that are missing, make them safe, and list them all."""
    from streams.services.cluster import create_topics

    for topic in create_topics(Location(None, None, bootstrap, prefix), partitions, replication):
        in_sync = f"{topic.in_sync or 'unknown how many'} in sync to write"
        typer.echo(
            f"{topic.name}\t{topic.partitions} partitions\t"
            f"{counted(topic.replicas, 'replica')}, {in_sync}"
        )


@with_hints
def replay(
    config: ConfigFile,
    files: ReadingFiles,
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    speed: Annotated[
        float | None, Option(help="A multiple of real time: 3600 is an hour a second.")
    ] = None,
    restate: Restate = False,
    revert: Annotated[
        bool, Option("--revert", help="Go back to this configuration, though another followed it.")
    ] = False,
    accept_future: AcceptFuture = False,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
    hints: FileHints = NO_HINTS,
) -> None:
    """Publish a configuration to Kafka, with those of its files that are new."""
    from settlement.model.faults import abridged
    from streams.services.deliveries import DeliveryFiles, DeliveryOptions, import_files

    given = DeliveryFiles(files, forecasts or [], prices or [], hints)
    options = DeliveryOptions(restate, accept_future=accept_future, speed=speed, revert=revert)
    report = import_files(Location(None, None, bootstrap, prefix), config, given, options)
    print_notes(report.notes)
    warn(report.warnings)
    published = f"Published {counted(report.result.readings, 'reading')} to {prefix}.readings"
    asked = ", and asked for a restatement" if restate else ""
    known = f"{counted(len(report.files), 'file')} published before"
    left_out = f" Left out {known}: {abridged(report.files, _MOST_NAMED)}." if report.files else ""
    typer.echo(f"{published}{asked}.{left_out}")


def tail(
    topic: Annotated[str, Argument(help="Such as billing, or wattpool.billing.")],
    follow: Annotated[bool, Option("--follow", "-f", help="Wait for more at the end.")] = False,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Print a topic's committed records from its beginning, as lines of JSON."""
    from streams.services.cluster import read_topic

    lines = read_topic(Location(None, None, bootstrap, prefix), topic, follow=follow)
    with standard_output() as output:
        for line in lines:
            output.buffer.write(line)
            if follow:
                output.buffer.flush()


def resume(
    community: Annotated[str | None, Argument(help="Its id. Without one, they are listed.")] = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Go on with a community that is set aside or slow."""
    from streams.services import cluster

    location = Location(None, None, bootstrap, prefix)
    if community is None:
        named, unnamed = cluster.set_aside(location)
        lines = ["\t".join(map(escaped, row)) for row in named]
        lines += [f"The workers' logs name {unnamed:,} more."] * bool(unnamed)
        typer.echo("\n".join(lines) or "No community is set aside.")
    else:
        cluster.resume(location, community)
        typer.echo(f"Asked the workers to go on with {escaped(community)}.")


def rebuild(
    new_prefix: Annotated[str, Argument(help="A prefix that has no topics yet.")],
    partitions: Annotated[
        int | None, Option(min=1, max=10_000, help="Default: as many as before.")
    ] = None,
    replication: Annotated[
        int | None, Option(min=1, max=100, help="Default: as many as before.")
    ] = None,
    without: Annotated[
        list[str] | None, Option(help="A community to leave out; may be repeated.")
    ] = None,
    ledger: Annotated[
        str | None, Option(help="A sink's ledger, to verify and to move to the new prefix.")
    ] = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Make a new prefix, whose workers issue the same records as the old one's."""
    from streams.services import cluster

    location = Location(ledger, None, bootstrap, prefix)
    inputs, count = cluster.rebuild(location, new_prefix, partitions, replication, without or ())
    typer.echo(
        f"{new_prefix} has {counted(inputs, 'input')} on {counted(count, 'partition')}. "
        f"Start its workers{' and the sink' * bool(ledger)} with --prefix {new_prefix}, "
        "and move the producers."
    )
