"""The bridge's process: whichever of MQTT and HTTP is configured, over one Kafka producer."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Coroutine
from typing import Any

from streams.errors import InputError
from streams.kafka.client.connection import Connection, report_unless_kafka_error
from streams.kafka.client.topics import Topics
from streams.live.http import serve_http
from streams.live.mqtt import MqttBridge, until_one_ends
from streams.live.publisher import Publisher
from streams.live.session import MqttSession
from streams.live.setpoints import SetpointRouter
from streams.live.settings import Settings
from streams.live.tokens import CommunityTokens
from streams.monitoring import health
from streams.monitoring.endpoints import start_server

log = logging.getLogger(__name__)

_BEAT_S = 5
_STOP_S = 12


def run_bridge(settings: Settings, connection: Connection, topics: Topics) -> None:
    """Run the bridge until SIGTERM or SIGINT. Senders still have what is unacknowledged then."""
    if metrics := settings.metrics:
        try:
            port = start_server(metrics.host, metrics.port)
        except OSError as error:
            place = f"{metrics.host}:{metrics.port}"
            raise InputError(f"cannot serve metrics on {place}: {error.strerror}") from None
        log.info("metrics at http://%s:%d/metrics", metrics.host, port)
    asyncio.run(_run(settings, connection, topics))


async def _run(settings: Settings, connection: Connection, topics: Topics) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(report_unless_kafka_error)
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, _stop, stopping)
    publisher = Publisher(connection, topics, settings.kafka_timeout_s)
    jobs: list[Coroutine[Any, Any, object]] = [stopping.wait(), _beat()]
    health.set_ready(not settings.mqtt)
    if settings.http:
        tokens = CommunityTokens(settings.http)
        jobs += [serve_http(settings.http, tokens, publisher), tokens.follow()]
    if mqtt := settings.mqtt:
        setpoints = SetpointRouter(mqtt.config.setpoints)
        session = MqttSession(mqtt.config, connection, topics)
        jobs.append(MqttBridge(mqtt, session, publisher, setpoints).run())
        if mqtt.config.setpoints:
            jobs.append(setpoints.follow(connection, topics))
    try:
        await until_one_ends(*jobs)
    finally:
        await publisher.close()


async def _beat() -> None:
    while True:
        health.beat()
        await asyncio.sleep(_BEAT_S)


def _stop(stopping: asyncio.Event) -> None:
    stopping.set()
    # A client can wait for minutes on a hung server, in a thread that nothing interrupts.
    deadline = threading.Timer(_STOP_S, _abandon)
    deadline.daemon = True
    deadline.start()


def _abandon() -> None:
    log.warning("stopping although a connection has not closed in %d s", _STOP_S)
    os._exit(0)
