"""A relay in front of Mosquitto, which announces limits that Mosquitto has no setting for."""

import socket
import threading
from contextlib import contextmanager, suppress

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers


class Relay:
    """For one connection. `sent` has the types of the client's packets."""

    def __init__(self, listener, upstream_port, announced):
        self.port, self.sent, self.most_unacknowledged = listener.getsockname()[1], [], 0
        self._listener, self._upstream_port, self._announced = listener, upstream_port, announced
        self._acknowledged = 0

    def serve(self):
        with (
            suppress(OSError),
            self._listener.accept()[0] as client,
            socket.create_connection(("127.0.0.1", self._upstream_port)) as broker,
        ):
            threading.Thread(target=self._answer, args=(broker, client), daemon=True).start()
            for head, body in _packets(client):
                self.sent.append(head >> 4)
                waiting = self.sent.count(PacketTypes.PUBLISH) - self._acknowledged
                self.most_unacknowledged = max(self.most_unacknowledged, waiting)
                broker.sendall(_packet(head, body))

    def _answer(self, broker, client):
        with suppress(OSError):
            for head, body in _packets(broker):
                self._acknowledged += head >> 4 == PacketTypes.PUBACK
                if head >> 4 == PacketTypes.CONNACK:
                    body = self._amended(body)
                client.sendall(_packet(head, body))

    def _amended(self, connack):
        properties = Properties(PacketTypes.CONNACK)
        properties.unpack(connack[2:])
        for name, value in self._announced.items():
            setattr(properties, name, value)
        return connack[:2] + properties.pack()


def _packets(connection):
    with connection.makefile("rb") as stream:
        while head := stream.read(1):
            length = stream.read(1)
            while length[-1] & 0x80:
                length += stream.read(1)
            yield head[0], stream.read(VariableByteIntegers.decode(length)[0])


def _packet(head, body):
    return bytes([head]) + VariableByteIntegers.encode(len(body)) + body


@contextmanager
def relay_to(mosquitto, **announced):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay = Relay(listener, mosquitto.port, announced)
        threading.Thread(target=relay.serve, daemon=True).start()
        yield relay
