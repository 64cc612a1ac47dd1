"""A Mosquitto and a bridge as child processes, and the meters that talk to them."""

import getpass
import json
import os
import re
import shutil
import signal
import ssl
import subprocess
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import httpx
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from harness.processes import PATIENCE_S, Process, free_port, http_get, wait_for

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
KAFKA_PASSWORD = "kafka-secret"
MQTT_PASSWORD = "mqtt-secret"
TOKENS = {"elm": "elm-token-0123456789", "oak": "oak-token-0123456789"}
SECRETS = {"MQTT_PASSWORD": MQTT_PASSWORD, "ELM": TOKENS["elm"], "OAK": TOKENS["oak"]}
BRIDGE = """\
{top}
[mqtt]
host = "127.0.0.1"
port = {port}
username = "meter"
password_env = "MQTT_PASSWORD"
{mqtt}
[[mqtt.inputs]]
topic = "elm/json/#"
community = "elm"
[[mqtt.inputs]]
topic = "elm/p1"
community = "elm"
format = "dsmr"
[[mqtt.inputs]]
topic = "elm/total"
community = "elm"
format = "number"
meter = "plug"
channel = "import"
unit = "kWh"
[[mqtt.setpoints]]
community = "elm"
topic = "elm/battery/{{member}}"
interval_minutes = 60
[http]
port = 0
{http}
[[http.communities]]
id = "elm"
token_env = "ELM"
[[http.communities]]
id = "oak"
token_env = "OAK"
[metrics]
port = 0
"""


def reading(meter, hour, import_wh):
    start = f"2026-03-01T{hour:02}:00:00Z"
    return {"meter": meter, "start": start, "import_wh": import_wh, "export_wh": 0}


def setpoint(member, minutes_ago=0, community="elm", revision=0):
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=minutes_ago)
    plan = {"charge_wh": 500, "level_mwh": 0, "controller": "pooled", "revision": revision}
    return {"id": "x", "community": community, "member": member, "start": start.isoformat()} | plan


def energies(records):
    return [record["import_wh"] for record in records]


@contextmanager
def paused(process):
    process.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.signal(signal.SIGCONT)


class Mosquitto(Process):
    def __init__(self, folder, certificates):
        self.port, self.tls_port = free_port(), free_port()
        passwords, config = folder / "passwords", folder / "mosquitto.conf"
        command = ["mosquitto_passwd", "-c", "-b", passwords, "meter", MQTT_PASSWORD]
        subprocess.run(command, check=True, capture_output=True)
        lines = [
            f"user {getpass.getuser()}",
            f"password_file {passwords}",
            "persistence true",
            f"persistence_location {folder}/",
            f"listener {self.port} 127.0.0.1",
            f"listener {self.tls_port} 127.0.0.1",
            f"certfile {certificates}/server.pem",
            f"keyfile {certificates}/server.key",
        ]
        config.write_text("\n".join(lines) + "\n")
        super().__init__([MOSQUITTO, "-c", str(config)], folder / "mosquitto.log")
        self._folder, self._starts = folder, 0

    def restart_with(self, *settings):
        self.stop()
        config = self._folder / "mosquitto.conf"
        plain = f"listener {self.port} 127.0.0.1\n"
        lines = "".join(f"{line}\n" for line in settings)
        config.write_text(config.read_text().replace(plain, plain + lines))
        self.start()

    def restart_empty(self):
        self.stop()
        (self._folder / "mosquitto.db").unlink()
        self.start()

    def start(self):
        super().start()
        self._starts += 1
        wait_for(lambda: self.log.count(" running") == self._starts, "Mosquitto", [self])
        return self

    @contextmanager
    def client(self):
        client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.username_pw_set("meter", MQTT_PASSWORD)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def publish(self, *messages, retain=False, qos=1):
        """Pairs of a topic and a payload. Dictionaries go as JSON."""
        with self.client() as client:
            for topic, payload in messages:
                encoded = json.dumps(payload) if isinstance(payload, dict) else payload
                client.publish(topic, encoded, qos, retain).wait_for_publish(PATIENCE_S)

    @contextmanager
    def listening(self, topic):
        received = []
        with self.client() as client:
            client.on_message = lambda _client, _data, message: received.append(message)
            subscribed = threading.Event()
            client.on_subscribe = lambda *_: subscribed.set()
            client.subscribe(topic, qos=1)
            assert subscribed.wait(PATIENCE_S)
            yield received


class Site:
    def __init__(self, installation, mosquitto, certificates):
        self._trust = ssl.create_default_context(cafile=certificates / "ca.pem")
        self.kafka = installation
        self.mosquitto = mosquitto
        self.path = installation.folder / "bridge.toml"
        installation.environment |= SECRETS
        installation.create_topics(1)
        self.configure()

    def configure(self, port=None, top="", mqtt="", http=""):
        port = port or self.mosquitto.port
        self.path.write_text(BRIDGE.format(port=port, top=top, mqtt=mqtt, http=http))

    def start_bridge(self):
        self.bridge = self.kafka.start_command("bridge", self.path)
        self.wait_for_log("connected to MQTT")
        self.url = re.search(r"listening at (\S+)", self.bridge.log)[1]
        return self.bridge

    def wait_for_log(self, text, times=1):
        wait_for(lambda: self.bridge.log.count(text) >= times, repr(text), [self.bridge])

    def monitoring(self, path):
        return http_get(re.search(r"metrics at (\S+)/metrics", self.bridge.log)[1] + path)

    def sessions_lost(self):
        text = self.monitoring("/metrics")[1]
        return float(re.search(r"^wattpool_mqtt_sessions_lost_total (\S+)", text, re.M)[1])

    def post(self, body, path="elm/readings", token=TOKENS["elm"]):
        return httpx.post(
            f"{self.url}/communities/{path}",
            content=json.dumps(body) if isinstance(body, dict) else body,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=PATIENCE_S,
            trust_env=False,
            verify=self._trust,
        )

    def wait_for_records(self, topic, count):
        def enough():
            records = self.kafka.records(topic)
            return len(records) >= count and records

        watched = [self.bridge, *self.kafka.workers]
        return wait_for(enough, f"{count} records on {topic}", watched)
