"""The commands that talk to Kafka: `topics`, `worker`, `replay` and `tail`."""

import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    ConfigFile,
    ForecastFiles,
    MetricsHost,
    MetricsPort,
    PriceFiles,
    ReadingFiles,
)
from streams.cli.output import counted, standard_output, warn
from streams.errors import InputError
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.kafka.client.connection import Connection

DEFAULT_BOOTSTRAP = "localhost:9092"
DEFAULT_PREFIX = "wattpool"
_NAMED = 3
_FAILOVER_S = 45
_Answer = TypeVar("_Answer")

Bootstrap = Annotated[
    str, Option(envvar="WATTPOOL_BOOTSTRAP", help="Brokers, as HOST:PORT[,HOST:PORT...].")
]
Prefix = Annotated[
    str, Option(envvar="WATTPOOL_PREFIX", help="Starts each topic's name; names the group.")
]


class Stage(StrEnum):
    intake = "intake"
    formation = "formation"
    dispatch = "dispatch"
    settlement = "settlement"


def topics(
    partitions: Annotated[
        int | None,
        Option(min=1, max=10_000, help="Of each topic; fixed for good. Default: as found, or 4."),
    ] = None,
    replication: Annotated[
        int | None,
        Option(min=1, max=100, help="Copies of each. Default: as found, or up to 3."),
    ] = None,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Create the Kafka topics that are missing, make them safe, and list them all."""
    from streams.kafka.client.admin import create_topics, safety_of

    connection = connect(bootstrap)
    created = create_topics(connection, prefix, partitions, replication)
    for topic, (replicas, in_sync) in safety_of(connection, created).items():
        copies = f"{counted(replicas, 'replica')}, {in_sync or 'unknown how many'} in sync to write"
        typer.echo(f"{created.name(topic)}\t{created.partitions} partitions\t{copies}")


def worker(
    stage: Annotated[
        list[Stage] | None, Option(help="Run only this stage; may be repeated. Default: all.")
    ] = None,
    state_dir: Annotated[
        Path, Option(envvar="WATTPOOL_STATE_DIR", help="For local copies of the state.")
    ] = Path(".wattpool"),
    session_timeout: Annotated[
        float, Option(min=1, max=1800, help="Seconds of silence before others take over.")
    ] = 30,
    event_timeout: Annotated[
        float, Option(min=1, help="Seconds for one event, before its community is set aside.")
    ] = 900,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Settle what arrives on Kafka, until stopped. Start more workers to share the load."""
    exit_on_sigterm()
    from streams.kafka.client.admin import create_topics, identity_of
    from streams.monitoring.figures import start_at_zero
    from streams.monitoring.logs import log_to_stderr
    from streams.monitoring.metrics import serve_metrics

    log = log_to_stderr()
    connection = connect(bootstrap)
    created = patiently(connection, lambda: create_topics(connection, prefix))
    identity = patiently(connection, lambda: identity_of(connection, prefix))
    folder = _state_folder(state_dir / prefix)
    start_at_zero()
    port = serve_metrics(metrics_host, metrics_port)
    log.info("metrics at http://%s:%d/metrics", metrics_host, port)

    from settlement.warming import warm_up
    from streams.kafka.worker.app import run_worker
    from streams.kafka.worker.task import WorkerSettings

    log.info("loading the kernels; compiling them, the first time, takes about a minute")
    warm_up()  # compiling holds the GIL, and would cost a member of the group its heartbeats
    stages = tuple(str(name) for name in Stage if not stage or name in stage)
    timeouts = session_timeout, event_timeout
    run_worker(WorkerSettings(connection, created, identity, stages, folder, *timeouts))


def exit_on_sigterm() -> None:
    """Until a service handles it itself. A container's first process has no default for it."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))


def patiently(connection: "Connection", ask: Callable[[], _Answer]) -> _Answer:
    """A cluster lists a hung or dead broker for some seconds more."""
    from streams.kafka.client.connection import NoAnswerError

    deadline = time.monotonic() + _FAILOVER_S
    while connection.servers[1:] and time.monotonic() < deadline:
        with suppress(NoAnswerError):
            return ask()
        time.sleep(0.5)
    return ask()


@with_hints
def replay(
    config: ConfigFile,
    files: ReadingFiles,
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    speed: Annotated[
        float | None, Option(help="A multiple of real time: 3600 is an hour a second.")
    ] = None,
    restate: Annotated[
        bool, Option("--restate", help="Apply the configuration to the hours already billed, too.")
    ] = False,
    revert: Annotated[
        bool, Option("--revert", help="Go back to this configuration, though another followed it.")
    ] = False,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
    hints: FileHints = NO_HINTS,
) -> None:
    """Publish a configuration and its files to Kafka, leaving out those published before."""
    from settlement.model.inputs import Configure
    from streams.cli.books.summary import print_notes
    from streams.inputs.config_file import read_config
    from streams.inputs.delivery import open_delivery
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.tools import receipts
    from streams.kafka.tools import replay as publishing

    if speed is not None and not speed >= 0.001:
        raise InputError("--speed must be at least 0.001; leave it out for full speed")
    connection = connect(bootstrap)
    existing = existing_topics(connection, prefix, upgraded=True)
    community = read_config(config).id
    before = receipts.published(connection, existing, community)
    known = before.files
    with open_delivery(config, files, forecasts or [], prices or [], hints, known) as delivery:
        print_notes(delivery.notes)
        if speed:
            events = publishing.Pacer(speed)(delivery.live_events(restate=restate))
        else:
            events = delivery.events(publishing.delivery_name(), restate=restate)
        if not (restate or revert) and before.has_replaced(delivery.config):
            events = (event for event in events if not isinstance(event, Configure))
            warn([f"{config}: later terms have replaced these, and stand; --revert goes back"])
        count = publishing.replay(connection, existing, events)
    if digests := [digest for digest, _ in delivery.new_files]:
        receipts.publish_receipt(connection, existing, community, receipts.Published(digests))
    published = f"Published {counted(count, 'reading')} to {existing.name('readings')}"
    asked = ", and asked for a restatement" if restate else ""
    typer.echo(f"{published}{asked}.{_left_out(delivery.known_files)}")


def _left_out(names: list[str]) -> str:
    from settlement.model.faults import abridged

    if not names:
        return ""
    files = counted(len(names), "file")
    return f" Left out {files} published before: {abridged(names, _NAMED)}."


def tail(
    topic: Annotated[str, Argument(help="Such as billing, or wattpool.billing.")],
    follow: Annotated[bool, Option("--follow", "-f", help="Wait for more at the end.")] = False,
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Print a topic's committed records from its beginning, one JSON value a line."""
    from streams.kafka.tools.tail import json_line, read_topic, topic_named

    values = read_topic(connect(bootstrap), topic_named(prefix, topic), follow=follow)
    with standard_output() as output:
        for value in values:
            output.buffer.write(json_line(value))
            if follow:
                output.buffer.flush()


def connect(bootstrap: str) -> "Connection":
    from streams.kafka.client.connection import Connection

    return Connection.from_environment(bootstrap)


def _state_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise InputError(f"--state-dir: cannot create {folder}: {error.strerror}") from None
    return folder
