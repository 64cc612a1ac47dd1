"""Carry MQTT messages into Kafka, and setpoints back, over one connection after another."""

import asyncio
import logging
from collections.abc import Coroutine, Sequence
from typing import Any

from paho.mqtt.matcher import MQTTMatcher

from streams.errors import InputError
from streams.live.link import Link, LinkError, MqttMessage
from streams.live.payloads import Outcome, from_mqtt
from streams.live.publisher import KafkaUnavailableError, Publisher
from streams.live.session import MqttSession
from streams.live.setpoints import Setpoint, SetpointRouter
from streams.live.settings import MqttSettings
from streams.monitoring import health

log = logging.getLogger(__name__)

_RETRY_S = 1.0
_LONGEST_RETRY_S = 30.0
_TRIES_PER_SETPOINT = 3
_RECORDS_PER_WRITE = 500  # a batch of bad rows becomes thousands, too many for one timeout
_CANCEL_AGAIN_S = 5.0


class MqttBridge:
    def __init__(
        self,
        settings: MqttSettings,
        session: MqttSession,
        publisher: Publisher,
        setpoints: SetpointRouter,
    ) -> None:
        self._settings = settings
        self._session = session
        self._publisher = publisher
        self._setpoints = setpoints
        self._suspect: Setpoint | None = None
        self._tries = 0
        self._inputs = MQTTMatcher()
        for entry in settings.config.inputs:
            self._inputs[entry.topic] = entry

    async def run(self) -> None:
        """Connect, forward and reconnect for ever. Only a failed first connection is an error."""
        await self._session.find_earlier()
        delay_s = None
        while True:
            link = Link(self._settings, self._session)
            name = "MQTT at {}:{}".format(*link.address)
            try:
                await link.open()
                health.set_ready(True)
                log.info("connected to %s", name)
                delay_s = _RETRY_S
                await until_one_ends(link.watch(), self._forward(link), self._send_back(link))
            except LinkError as error:
                if delay_s is None:
                    raise InputError(f"{name}: {error}") from None
                log.warning("%s: %s; trying again", name, error)
                self._drop_if_failing(link.oldest_unacknowledged)
            finally:
                health.set_ready(False)
                await link.close()
            assert delay_s is not None
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LONGEST_RETRY_S)

    def _drop_if_failing(self, setpoint: Setpoint | None) -> None:
        """Drop a setpoint at which connections keep ending, as an unannounced limit would cause."""
        self._tries = self._tries + 1 if setpoint == self._suspect else 1
        self._suspect = setpoint
        if setpoint and self._tries >= _TRIES_PER_SETPOINT:
            self._setpoints.drop(setpoint)
            log.warning(
                "gave up a setpoint of %d bytes for %s, at which %d connections in a row ended; "
                "check the MQTT broker's size limits and access rules",
                len(setpoint.payload),
                setpoint.topic,
                self._tries,
            )

    async def _forward(self, link: Link) -> None:
        while True:
            arrivals = await link.receive()
            outcomes = await asyncio.to_thread(self._outcomes, arrivals)
            for first in range(0, len(outcomes), _RECORDS_PER_WRITE):
                await self._write(outcomes[first : first + _RECORDS_PER_WRITE])
            for arrival in arrivals:
                link.acknowledge(arrival)

    def _outcomes(self, arrivals: list[MqttMessage]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for arrival in arrivals:
            entry = next(self._inputs.iter_match(arrival.topic), None)
            # Its time is unknown, and the register's next value includes its energy.
            if not (entry and entry.timed_by_arrival and arrival.stored):
                outcomes += from_mqtt(entry, arrival.topic, arrival.payload, arrival.at)
        return outcomes

    async def _write(self, outcomes: Sequence[Outcome]) -> None:
        while True:
            try:
                return await self._publisher.write(outcomes, self._session.headers)
            except KafkaUnavailableError:
                await asyncio.sleep(_RETRY_S)

    async def _send_back(self, link: Link) -> None:
        async for setpoint in self._setpoints.to_send():
            await link.publish(setpoint)


async def until_one_ends(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run jobs until one ends, cancel the rest, and raise its error unwrapped if it failed."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # Kafka's clients swallow a cancellation that reaches them while they are closing.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)
    for task in done:
        task.result()
