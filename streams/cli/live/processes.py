"""The commands that start a long-running process: `worker`, `sink`, `bridge` and `plant`."""

import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import Bootstrap, ForecastFiles, Ledger, MetricsHost, MetricsPort, Prefix
from streams.errors import InputError
from streams.inputs.hints import FileHints
from streams.monitoring.logs import log_to_stderr
from streams.services.location import Location

if TYPE_CHECKING:
    from streams.kafka.client.connection import Connection

_FAILOVER_S = 45
_Answer = TypeVar("_Answer")


class Stage(StrEnum):
    intake = "intake"
    formation = "formation"
    dispatch = "dispatch"
    settlement = "settlement"


def worker(
    stage: Annotated[
        list[Stage] | None, Option(help="Run only this stage; may be repeated. Default: all.")
    ] = None,
    state_dir: Annotated[
        Path, Option(envvar="WATTPOOL_STATE_DIR", help="The folder for local copies of the state.")
    ] = Path(".wattpool"),
    session_timeout: Annotated[
        float, Option(min=1, max=1800, help="Seconds of silence before others take over.")
    ] = 30,
    event_timeout: Annotated[
        float, Option(min=1, help="Seconds for one event, before its community is set aside.")
    ] = 900,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Settle what arrives on Kafka. Start more workers to share the load."""
    _exit_on_sigterm()
    from streams.kafka.client.admin import create_topics, identity_of
    from streams.monitoring.figures import start_at_zero
    from streams.monitoring.metrics import serve_metrics

    log = log_to_stderr()
    connection = _connect(bootstrap)
    created = _with_failover(connection, lambda: create_topics(connection, prefix))
    identity = _with_failover(connection, lambda: identity_of(connection, prefix))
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


def sink(
    ledger: Ledger,
    once: Annotated[bool, Option("--once", help="Stop on having caught up.")] = False,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Copy the output topics into a ledger, for the commands that read one."""
    _exit_on_sigterm()
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.tools.sink import run_sink
    from streams.monitoring.metrics import serve_metrics

    connection = _connect(bootstrap)
    topics = _with_failover(connection, lambda: existing_topics(connection, prefix, upgraded=True))
    log = log_to_stderr()
    if not once:
        port = serve_metrics(metrics_host, metrics_port)
        log.info("metrics at http://%s:%d/metrics", metrics_host, port)
    run_sink(connection, topics, ledger, follow=not once)


def bridge(
    config: Annotated[Path, Argument(help="A TOML file with an [mqtt] or [http] table, or both.")],
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
) -> None:
    """Carry readings from MQTT and HTTP into Kafka, and setpoints back."""
    _exit_on_sigterm()
    from streams.kafka.client.admin import existing_topics
    from streams.live.bridge import run_bridge
    from streams.live.settings import read_settings

    settings = read_settings(config)
    connection = _connect(bootstrap)
    topics = _with_failover(connection, lambda: existing_topics(connection, prefix))
    log_to_stderr()
    run_bridge(settings, connection, topics)


@with_hints
def plant(
    file: Annotated[Path, Argument(help="The plant's own TOML file.")],
    out: Annotated[Path, Option(help="The folder for its schedules.")] = Path("schedules"),
    tell_curves: Annotated[
        bool, Option("--tell-curves", help="Reveal its turbines' costs, for a closer bound.")
    ] = False,
    forecasts: ForecastFiles = None,
    bootstrap: Bootstrap = Location.bootstrap,
    prefix: Prefix = Location.prefix,
    hints: FileHints = NO_HINTS,
) -> None:
    """Negotiate one plant's trades over Kafka, keeping its data private."""
    _exit_on_sigterm()
    from streams.kafka.exchange.messages import ExchangeTopics
    from streams.kafka.exchange.plant import Agent
    from streams.studies.own_plant import OwnPlant

    own = OwnPlant(file, forecasts or [], hints, out)
    connection = _connect(bootstrap)
    channel = _with_failover(
        connection, lambda: ExchangeTopics(connection, prefix, own.community, asks=False)
    )
    log_to_stderr()
    Agent(own, tells_curves=tell_curves).serve(channel)


def _exit_on_sigterm() -> None:
    """Exit on SIGTERM until the service handles it. A container's first process ignores it."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))


def _with_failover(connection: "Connection", ask: Callable[[], _Answer]) -> _Answer:
    """Ask until a broker answers, since a cluster lists a dead one for some seconds more."""
    from streams.kafka.client.connection import NoAnswerError

    deadline = time.monotonic() + _FAILOVER_S
    while connection.servers[1:] and time.monotonic() < deadline:
        with suppress(NoAnswerError):
            return ask()
        time.sleep(0.5)
    return ask()


def _connect(bootstrap: str) -> "Connection":
    from streams.kafka.client.connection import Connection

    return Connection.from_environment(bootstrap)


def _state_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise InputError(f"--state-dir: cannot create {folder}: {error.strerror}") from None
    return folder
