"""The `plant` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.live.kafka import (
    DEFAULT_BOOTSTRAP,
    DEFAULT_PREFIX,
    Bootstrap,
    Prefix,
    connect,
    exit_on_sigterm,
    patiently,
)
from streams.cli.options import ForecastFiles
from streams.inputs.hints import FileHints


@with_hints
def plant(
    file: Annotated[Path, Argument(help="The plant's own TOML file.")],
    out: Annotated[Path, Option(help="The folder for its schedules.")] = Path("schedules"),
    forecasts: ForecastFiles = None,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
    hints: FileHints = NO_HINTS,
) -> None:
    """Negotiate one plant's trades over Kafka, until stopped. Its books stay here."""
    exit_on_sigterm()
    from streams.kafka.exchange.channel import ExchangeTopics
    from streams.kafka.exchange.plant import Agent
    from streams.monitoring.logs import log_to_stderr
    from streams.studies.own_plant import OwnPlant

    own = OwnPlant(file, forecasts or [], hints, out)
    connection = connect(bootstrap)
    channel = patiently(
        connection, lambda: ExchangeTopics(connection, prefix, own.community, asks=False)
    )
    log_to_stderr()
    Agent(own).serve(channel)
