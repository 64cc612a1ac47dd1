"""The limits that an MQTT broker announces in its CONNACK (MQTT 5, section 3.2.2.3).

A client that oversteps one of these is disconnected. paho heeds Server Keep Alive by itself, and
the bridge uses no topic aliases, subscription identifiers or shared subscriptions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from paho.mqtt.properties import Properties

from streams.live.config import Mqtt

NEVER_EXPIRES = 0xFFFFFFFF
_LARGEST_PACKET_BYTES = 2**28 + 4
# The type, the longest length, the packet's id, an expiry with its lengths, the topic's length.
_FRAME_BYTES = 1 + 4 + 2 + 6 + 2


@dataclass(frozen=True)
class BrokerLimits:
    """An MQTT broker's limits. The defaults hold where it announces none."""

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
