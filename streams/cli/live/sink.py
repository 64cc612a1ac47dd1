"""The `sink` command."""

from typing import Annotated

from typer import Option

from streams.cli.live.kafka import (
    DEFAULT_BOOTSTRAP,
    DEFAULT_PREFIX,
    Bootstrap,
    Prefix,
    connect,
    exit_on_sigterm,
    patiently,
)
from streams.cli.options import Ledger, MetricsHost, MetricsPort


def sink(
    ledger: Ledger,
    once: Annotated[bool, Option("--once", help="Stop on having caught up.")] = False,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Follow the output topics into a ledger, for `serve`, `export` and `explain`."""
    exit_on_sigterm()
    from streams.kafka.client.admin import existing_topics
    from streams.kafka.tools.sink import run_sink
    from streams.monitoring.logs import log_to_stderr
    from streams.monitoring.metrics import serve_metrics

    connection = connect(bootstrap)
    topics = patiently(connection, lambda: existing_topics(connection, prefix, upgraded=True))
    log = log_to_stderr()
    if not once:
        port = serve_metrics(metrics_host, metrics_port)
        log.info("metrics at http://%s:%d/metrics", metrics_host, port)
    run_sink(connection, topics, ledger, follow=not once)
