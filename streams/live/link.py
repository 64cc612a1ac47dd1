"""One connection to an MQTT 5 broker: paho's thread, seen from asyncio.

It never reconnects. paho would then send setpoints that have expired meanwhile, and an
acknowledgement meant for the old connection could release another message on the new one.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple, Self

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streams.live.config import InputRoute, Mqtt
from streams.live.payloads import MAX_PAYLOAD_BYTES
from streams.live.session import MqttSession
from streams.live.setpoints import Setpoint
from streams.live.settings import MqttSettings

NEVER_EXPIRES = 0xFFFFFFFF
_LARGEST_PACKET_BYTES = 2**28 + 4
# The type, the longest length, the packet's id, an expiry with its lengths, the topic's length.
_FRAME_BYTES = 1 + 4 + 2 + 6 + 2
log = logging.getLogger(__name__)

_UNACKNOWLEDGED_IN = 100
_UNACKNOWLEDGED_OUT = 10
_BACKLOG_BYTES = 32_000_000
_MESSAGE_OVERHEAD_BYTES = 500
_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class BrokerLimits:
    """The limits that an MQTT broker announces in its CONNACK (MQTT 5, section 3.2.2.3).

    The defaults hold where it announces none.

    A client that oversteps one of these is disconnected. paho heeds Server Keep Alive by itself,
    and the bridge uses no topic aliases, subscription identifiers or shared subscriptions.
    """

    retains: bool = True
    wildcards: bool = True
    qos: int = 2
    packet_bytes: int = _LARGEST_PACKET_BYTES
    unacknowledged: int = 65_535
    session_s: int = NEVER_EXPIRES

    @classmethod
    def announced(cls, connack: Properties) -> Self:
        return cls(
            retains=bool(getattr(connack, "RetainAvailable", cls.retains)),
            wildcards=bool(getattr(connack, "WildcardSubscriptionAvailable", cls.wildcards)),
            qos=getattr(connack, "MaximumQoS", cls.qos),
            packet_bytes=getattr(connack, "MaximumPacketSize", cls.packet_bytes),
            unacknowledged=getattr(connack, "ReceiveMaximum", cls.unacknowledged),
            session_s=getattr(connack, "SessionExpiryInterval", cls.session_s),
        )

    def fits(self, topic: str, payload: bytes = b"") -> bool:
        """Whether a PUBLISH, or a SUBSCRIBE to this one topic, fits the broker's packet size."""
        return _FRAME_BYTES + len(topic.encode()) + len(payload) <= self.packet_bytes

    def obstacles(self, config: Mqtt) -> Iterator[str]:
        """Yield each reason why the broker's limits make an input impossible to read."""
        for topic in (entry.topic for entry in config.inputs):
            if not self.wildcards and ("+" in topic or "#" in topic):
                yield f"the broker takes no wildcards; replace {topic} by an input for each topic"
            if not self.fits(topic):
                yield (
                    f"the broker takes packets of at most {self.packet_bytes} bytes, "
                    f"too few to subscribe to {topic}"
                )

    def lost_guarantees(self, config: Mqtt) -> Iterator[str]:
        """Yield each guarantee that this configuration loses under the broker's limits."""
        if config.setpoints and not self.retains:
            yield "retains nothing: a battery that connects has no setpoint until the next is sent"
        if config.setpoints and self.qos == 0:
            yield "has only QoS 0: a setpoint can be lost on its way"
        if config.needs_session and self.qos == 0:
            yield "has only QoS 0: readings can be lost whenever the bridge or Kafka is away"
        if config.needs_session and self.session_s < NEVER_EXPIRES:
            yield (
                f"keeps a session for only {self.session_s} s: "
                "readings are lost if the bridge is away for longer"
            )


class LinkError(Exception):
    """The connection to the MQTT broker was refused, or has ended."""


class MqttMessage(NamedTuple):
    topic: str
    payload: bytes
    at: datetime
    stored: bool  # the broker had kept it, so it was sent at some earlier time
    mid: int
    qos: int


class Link:
    def __init__(self, settings: MqttSettings, session: MqttSession) -> None:
        self._session = session
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._ready = asyncio.Event()
        self._ended = asyncio.Event()
        self._arrived = asyncio.Event()
        self._cause = ""
        self._backlog: deque[MqttMessage] = deque()
        self._backlog_bytes = 0
        self._dropped = 0
        self._limits = BrokerLimits()
        self._room = asyncio.Semaphore(0)  # until the broker has said how much it takes
        self._unacknowledged: dict[int, Setpoint] = {}  # by packet id
        self._subscribing: dict[int, InputRoute] = {}  # by packet id
        self._client = self._new_client(session.client_id)

    @property
    def address(self) -> tuple[str, int]:
        config = self._settings.config
        return config.host, config.port or (8883 if config.tls else 1883)

    @property
    def oldest_unacknowledged(self) -> Setpoint | None:
        return next(iter(self._unacknowledged.values()), None)

    async def open(self) -> None:
        session = Properties(PacketTypes.CONNECT)
        session.SessionExpiryInterval = NEVER_EXPIRES
        session.ReceiveMaximum = _UNACKNOWLEDGED_IN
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

    async def receive(self) -> list[MqttMessage]:
        while not self._backlog:
            self._arrived.clear()
            await self._arrived.wait()
        if self._dropped:
            log.warning("dropped %d messages of QoS 0 while Kafka was behind", self._dropped)
            self._dropped = 0
        batch: list[MqttMessage] = []
        size = 0
        while self._backlog and size < MAX_PAYLOAD_BYTES:
            batch.append(self._backlog.popleft())
            size += _size(batch[-1])
        self._backlog_bytes -= size
        return batch

    def acknowledge(self, arrival: MqttMessage) -> None:
        self._client.ack(arrival.mid, arrival.qos)

    async def publish(self, setpoint: Setpoint) -> None:
        """Publish a setpoint, retained where possible. It expires at the end of its interval."""
        topic, payload, limits = setpoint.topic, setpoint.payload, self._limits
        if not limits.fits(topic, payload):
            log.warning(
                "skipped a setpoint for %s: the MQTT broker takes packets of at most %d bytes",
                topic,
                limits.packet_bytes,
            )
            return
        await self._room.acquire()  # so that nothing ages in paho's own queue
        left_s = int(setpoint.end_s - datetime.now(UTC).timestamp())
        if left_s < 1:
            self._room.release()
            return
        expiry = Properties(PacketTypes.PUBLISH)
        expiry.MessageExpiryInterval = min(left_s, NEVER_EXPIRES)
        sent = self._client.publish(topic, payload, min(1, limits.qos), limits.retains, expiry)
        self._unacknowledged[sent.mid] = setpoint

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
        client.on_connect = lambda _c, _u, *connack: self._soon(self._connected, *connack)
        client.on_subscribe = lambda _c, _u, mid, codes, _p: self._soon(
            self._subscribed, mid, *codes
        )
        client.on_publish = lambda _c, _u, mid, code, _p: self._soon(self._published, mid, code)
        client.on_message = lambda _c, _u, item: self._soon(self._take, item, datetime.now(UTC))
        client.on_disconnect = lambda _c, _u, _f, code, _p: self._soon(
            self._end, f"the connection ended: {code}"
        )
        return client

    def _soon(self, handler: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(handler, *arguments)

    def _connected(self, flags: ConnectFlags, code: ReasonCode, connack: Properties) -> None:
        if code.is_failure:
            self._end(f"the connection was refused: {code}")
            return
        self._session.connected(flags.session_present)
        self._limits = limits = BrokerLimits.announced(connack)
        self._room = asyncio.Semaphore(min(_UNACKNOWLEDGED_OUT, limits.unacknowledged))
        if obstacle := next(limits.obstacles(self._settings.config), None):
            self._end(obstacle)
            return
        for concession in limits.lost_guarantees(self._settings.config):
            log.warning("the MQTT broker %s", concession)
        self._subscribe()

    def _subscribe(self) -> None:
        """Subscribe with a packet per input, as one for all could be too large for the broker."""
        for entry in self._settings.config.inputs:
            _, mid = self._client.subscribe(entry.topic, options=_options(entry))
            if mid is not None:  # else the connection has ended, and paho is about to say so
                self._subscribing[mid] = entry
        if not self._settings.config.inputs:
            self._ready.set()

    def _subscribed(self, mid: int, code: ReasonCode) -> None:
        entry = self._subscribing.pop(mid)
        if code.is_failure or code.value < min(_options(entry).QoS, self._limits.qos):
            self._end(f"the subscription to {entry.topic} was refused: {code}")
        if not self._subscribing:
            self._ready.set()

    def _published(self, mid: int, code: ReasonCode) -> None:
        self._unacknowledged.pop(mid, None)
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
        self._backlog.append(
            MqttMessage(message.topic, payload, at, stored, message.mid, message.qos)
        )
        self._backlog_bytes += _size(self._backlog[-1])
        self._arrived.set()

    def _end(self, cause: str) -> None:
        self._cause = self._cause or cause
        self._ended.set()
        self._ready.set()


def _options(entry: InputRoute) -> SubscribeOptions:
    """Return an input's subscription options: QoS 0 if timed by arrival, so nothing is queued."""
    if entry.timed_by_arrival:
        return SubscribeOptions(
            qos=0, noLocal=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
        )
    # A retained reading sent again on every connection could undo a later correction.
    return SubscribeOptions(
        qos=1, noLocal=True, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
    )


def _size(arrival: MqttMessage) -> int:
    return len(arrival.topic) + len(arrival.payload) + _MESSAGE_OVERHEAD_BYTES
