"""The `bridge` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streams.cli.live.kafka import (
    DEFAULT_BOOTSTRAP,
    DEFAULT_PREFIX,
    Bootstrap,
    Prefix,
    connect,
    exit_on_sigterm,
    patiently,
)


def bridge(
    config: Annotated[Path, Argument(help="A TOML file with an [mqtt] or [http] table, or both.")],
    bootstrap: Bootstrap = DEFAULT_BOOTSTRAP,
    prefix: Prefix = DEFAULT_PREFIX,
) -> None:
    """Carry live readings from MQTT and HTTP into Kafka, and setpoints back, until stopped."""
    exit_on_sigterm()
    from streams.kafka.client.admin import existing_topics
    from streams.live.bridge import run_bridge
    from streams.live.settings import read_settings
    from streams.monitoring.logs import log_to_stderr

    settings = read_settings(config)
    connection = connect(bootstrap)
    topics = patiently(connection, lambda: existing_topics(connection, prefix))
    log_to_stderr()
    run_bridge(settings, connection, topics)
