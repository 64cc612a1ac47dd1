"""One connection to an MQTT 5 broker: paho's thread, seen from asyncio.

It never reconnects. paho would then send setpoints that have expired meanwhile, and an
acknowledgement meant for the old connection could release another message on the new one.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streams.live.config import Input
from streams.live.payloads import MAX_PAYLOAD_BYTES
from streams.live.settings import MqttSettings

log = logging.getLogger(__name__)

_NEVER_EXPIRES = 0xFFFFFFFF
_UNACKNOWLEDGED_IN = 100
_UNACKNOWLEDGED_OUT = 10
_BACKLOG_BYTES = 32_000_000
_MESSAGE_OVERHEAD_BYTES = 500
_CONNECT_TIMEOUT_S = 10


class LinkError(Exception):
    """The connection was refused, or has ended."""


class Arrival(NamedTuple):
    topic: str
    payload: bytes
    at: datetime
    stored: bool  # the broker had kept it, so it was sent at some earlier time
    mid: int
    qos: int


class Link:
    def __init__(self, settings: MqttSettings, client_id: str) -> None:
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._ready = asyncio.Event()
        self._ended = asyncio.Event()
        self._arrived = asyncio.Event()
        self._cause = ""
        self._backlog: deque[Arrival] = deque()
        self._backlog_bytes = 0
        self._dropped = 0
        self._room = asyncio.Semaphore(_UNACKNOWLEDGED_OUT)
        self._client = self._new_client(client_id)

    @property
    def address(self) -> tuple[str, int]:
        config = self._settings.config
        return config.host, config.port or (8883 if config.tls else 1883)

    async def open(self) -> None:
        session = _properties(
            PacketTypes.CONNECT,
            SessionExpiryInterval=_NEVER_EXPIRES,
            ReceiveMaximum=_UNACKNOWLEDGED_IN,
        )
        try:
            await asyncio.to_thread(
                self._client.connect, *self.address, clean_start=False, properties=session
            )
            self._client.loop_start()
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await self._ready.wait()
        except OSError as error:
            raise LinkError(str(error) or "no answer") from None
        if self._ended.is_set():
            raise LinkError(self._cause)

    async def close(self) -> None:
        self._client.disconnect()
        await asyncio.to_thread(self._client.loop_stop)

    async def watch(self) -> None:
        await self._ended.wait()
        raise LinkError(self._cause)

    async def receive(self) -> list[Arrival]:
        while not self._backlog:
            self._arrived.clear()
            await self._arrived.wait()
        if self._dropped:
            log.warning("dropped %d messages of QoS 0 while Kafka was behind", self._dropped)
            self._dropped = 0
        batch: list[Arrival] = []
        size = 0
        while self._backlog and size < MAX_PAYLOAD_BYTES:
            batch.append(self._backlog.popleft())
            size += _size(batch[-1])
        self._backlog_bytes -= size
        return batch

    def acknowledge(self, arrival: Arrival) -> None:
        self._client.ack(arrival.mid, arrival.qos)

    async def publish_until(self, topic: str, payload: bytes, end_s: float) -> None:
        """Retained, but neither sent nor kept by the broker after `end_s`."""
        await self._room.acquire()  # so that nothing ages in paho's own queue
        left_s = int(end_s - datetime.now(UTC).timestamp())
        if left_s < 1:
            self._room.release()
            return
        expiry = _properties(PacketTypes.PUBLISH, MessageExpiryInterval=min(left_s, _NEVER_EXPIRES))
        self._client.publish(topic, payload, qos=1, retain=True, properties=expiry)

    def _new_client(self, client_id: str) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=MQTTv5,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if self._settings.config.username:
            client.username_pw_set(self._settings.config.username, self._settings.password)
        if self._settings.tls:
            client.tls_set_context(self._settings.tls)
        # These run in paho's thread, and do nothing there but hand over.
        client.on_connect = lambda _c, _u, _f, code, _p: self._soon(self._connected, code)
        client.on_subscribe = lambda _c, _u, _m, codes, _p: self._soon(self._subscribed, codes)
        client.on_publish = lambda _c, _u, _m, code, _p: self._soon(self._published, code)
        client.on_message = lambda _c, _u, item: self._soon(self._take, item, datetime.now(UTC))
        client.on_disconnect = lambda _c, _u, _f, code, _p: self._soon(
            self._end, f"the connection ended: {code}"
        )
        return client

    def _soon(self, handler: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(handler, *arguments)

    def _connected(self, code: ReasonCode) -> None:
        if code.is_failure:
            self._end(f"the connection was refused: {code}")
        elif inputs := self._settings.config.inputs:
            self._client.subscribe([(entry.topic, _options(entry)) for entry in inputs])
        else:
            self._ready.set()

    def _subscribed(self, codes: list[ReasonCode]) -> None:
        for entry, code in zip(self._settings.config.inputs, codes, strict=False):
            if code.is_failure or code.value < _options(entry).QoS:
                self._end(f"the subscription to {entry.topic} was refused: {code}")
        self._ready.set()

    def _published(self, code: ReasonCode) -> None:
        self._room.release()
        if code.is_failure:
            log.warning("the MQTT broker refused a setpoint: %s", code)

    def _take(self, message: MQTTMessage, at: datetime) -> None:
        # The broker limits how many messages await acknowledgement, but not those of QoS 0.
        if message.qos == 0 and self._backlog_bytes > _BACKLOG_BYTES:
            self._dropped += 1
            return
        stored = bool(message.retain or message.dup) or not self._ready.is_set()
        payload = bytes(message.payload[: MAX_PAYLOAD_BYTES + 1])
        self._backlog.append(Arrival(message.topic, payload, at, stored, message.mid, message.qos))
        self._backlog_bytes += _size(self._backlog[-1])
        self._arrived.set()

    def _end(self, cause: str) -> None:
        self._cause = self._cause or cause
        self._ended.set()
        self._ready.set()


def _options(entry: Input) -> SubscribeOptions:
    """With QoS 0, the broker queues nothing that would later be given the wrong time."""
    if entry.timed_by_arrival:
        return SubscribeOptions(
            qos=0, noLocal=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
        )
    # A retained reading sent again on every connection could undo a later correction.
    return SubscribeOptions(
        qos=1, noLocal=True, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
    )


def _properties(packet: int, **values: Any) -> Properties:
    properties = Properties(packet)
    for name, value in values.items():
        setattr(properties, name, value)
    return properties


def _size(arrival: Arrival) -> int:
    return len(arrival.topic) + len(arrival.payload) + _MESSAGE_OVERHEAD_BYTES
