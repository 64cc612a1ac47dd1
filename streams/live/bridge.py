"""The bridge's process: whichever of MQTT and HTTP is configured, over one Kafka producer."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any

from streams.kafka.client.connection import Connection, report_unless_kafkas
from streams.kafka.client.topics import Topics
from streams.live.http import serve_http
from streams.live.mqtt import MqttBridge
from streams.live.publisher import Publisher
from streams.live.setpoints import Setpoints
from streams.live.settings import Settings
from streams.live.tasks import until_one_ends


def run_bridge(settings: Settings, connection: Connection, topics: Topics) -> None:
    """Work until SIGTERM or SIGINT. What is not acknowledged by then, its sender still has."""
    asyncio.run(_run(settings, connection, topics))


async def _run(settings: Settings, connection: Connection, topics: Topics) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(report_unless_kafkas)
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    publisher = Publisher(connection, topics, settings.kafka_timeout_s)
    jobs: list[Coroutine[Any, Any, object]] = [stopping.wait()]
    if settings.http:
        jobs.append(serve_http(settings.http, publisher))
    if mqtt := settings.mqtt:
        setpoints = Setpoints(mqtt.config.setpoints)
        client_id = mqtt.config.client_id or f"{topics.prefix}-bridge"
        jobs.append(MqttBridge(mqtt, client_id, publisher, setpoints).run())
        if mqtt.config.setpoints:
            jobs.append(setpoints.follow(connection, topics))
    try:
        await until_one_ends(*jobs)
    finally:
        await publisher.close()
