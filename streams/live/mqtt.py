"""Carry MQTT messages into Kafka, and setpoints back, over one connection after another."""

import asyncio
import logging
from collections.abc import Sequence

from paho.mqtt.matcher import MQTTMatcher

from streams.errors import InputError
from streams.live.link import Arrival, Link, LinkError
from streams.live.payloads import Outcome, from_mqtt
from streams.live.publisher import KafkaAwayError, Publisher
from streams.live.setpoints import Setpoints
from streams.live.settings import MqttSettings
from streams.live.tasks import until_one_ends

log = logging.getLogger(__name__)

_RETRY_S = 1.0
_LONGEST_RETRY_S = 30.0
_RECORDS_PER_WRITE = 500  # a batch of bad rows becomes thousands, too many for one timeout


class MqttBridge:
    def __init__(
        self, settings: MqttSettings, client_id: str, publisher: Publisher, setpoints: Setpoints
    ) -> None:
        self._settings = settings
        self._client_id = client_id
        self._publisher = publisher
        self._setpoints = setpoints
        self._inputs = MQTTMatcher()
        for entry in settings.config.inputs:
            self._inputs[entry.topic] = entry

    async def run(self) -> None:
        """A first connection that fails is the user's to mend. Later ones are tried again."""
        delay_s = None
        while True:
            link = Link(self._settings, self._client_id)
            name = "MQTT at {}:{}".format(*link.address)
            try:
                await link.open()
                log.info("connected to %s", name)
                delay_s = _RETRY_S
                await until_one_ends(link.watch(), self._forward(link), self._send_back(link))
            except LinkError as error:
                if delay_s is None:
                    raise InputError(f"{name}: {error}") from None
                log.warning("%s: %s; trying again", name, error)
            finally:
                await link.close()
            assert delay_s is not None
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LONGEST_RETRY_S)

    async def _forward(self, link: Link) -> None:
        while True:
            arrivals = await link.receive()
            outcomes = await asyncio.to_thread(self._outcomes, arrivals)
            for first in range(0, len(outcomes), _RECORDS_PER_WRITE):
                await self._write(outcomes[first : first + _RECORDS_PER_WRITE])
            for arrival in arrivals:
                link.acknowledge(arrival)

    def _outcomes(self, arrivals: list[Arrival]) -> list[Outcome]:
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
                return await self._publisher.write(outcomes)
            except KafkaAwayError:
                await asyncio.sleep(_RETRY_S)

    async def _send_back(self, link: Link) -> None:
        async for setpoint in self._setpoints.to_send():
            await link.publish_until(setpoint.topic, setpoint.payload, setpoint.end_s)
