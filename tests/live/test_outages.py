"""What the bridge does when a broker has lost something, hangs or is gone."""

import json
import re
import time
from contextlib import closing

import pytest
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition

from harness.processes import PATIENCE_S, ROOT, wait_for
from streams.live.setpoints import LOOK_BACK_S
from tests.live.site import energies, paused, reading, setpoint

LOST = "has lost the session"


def test_a_lost_session_is_reported_also_across_a_restart_but_a_new_one_is_not(site):
    kafka, mosquitto = site.kafka, site.mosquitto
    history = [reading("old", 1, 1) | {"community": "elm"}] * 50
    kafka.send("readings", 0, *history)
    bridge = site.start_bridge()
    mosquitto.restart_with()
    site.wait_for_log("connected to MQTT", 2)
    assert (site.sessions_lost(), bridge.log.count(LOST)) == (0, 0)

    mosquitto.restart_empty()
    site.wait_for_log("connected to MQTT", 3)
    assert (site.sessions_lost(), bridge.log.count(LOST)) == (1, 1)
    mosquitto.publish(("elm/json/a", reading("m", 10, 7)))
    site.wait_for_records("readings", 51)
    assert bridge.stop() == 0

    kafka.send("readings", 0, *history)
    mosquitto.restart_empty()
    bridge = site.start_bridge()
    assert (site.sessions_lost(), bridge.log.count(LOST)) == (1, 1)
    assert bridge.stop() == 0

    site.configure(mqtt='client_id = "another"')
    bridge = site.start_bridge()
    assert (site.sessions_lost(), bridge.log.count("WARNING")) == (0, 0)


def test_the_manual_keeps_setpoints_for_as_long_as_the_bridge_looks_back():
    page = (ROOT / "docs/operations.md").read_text()
    [days] = re.findall(r"^\| `setpoints` \| (\w+) days? \|", page, re.MULTILINE)
    assert (["A", "Two", "Three", "Four"].index(days) + 1) * 24 * 3600 >= LOOK_BACK_S


@pytest.mark.parametrize(("hours_old", "warned"), [((80, 60, 1), False), ((30, 20, 1), True)])
def test_setpoints_removed_from_the_look_back_are_a_warning(site, hours_old, warned):
    settings, topic = site.kafka.connection.for_kafka_python(), site.kafka.topics.name("setpoints")
    with closing(KafkaProducer(**settings)) as producer:
        for hours in hours_old:
            written_ms = int((time.time() - hours * 3600) * 1000)
            value = json.dumps(setpoint(f"m{hours}", hours * 60 - 30)).encode()
            producer.send(topic, value, timestamp_ms=written_ms).get(PATIENCE_S)
    with closing(KafkaAdminClient(**settings)) as admin:
        admin.delete_records({TopicPartition(topic, 0): 1})
    with site.mosquitto.listening("elm/battery/+") as received:
        bridge = site.start_bridge()
        wait_for(lambda: received, "the current setpoint", [bridge])
    assert [message.topic for message in received] == ["elm/battery/m1"]
    assert bridge.log.count("current setpoints may be missing") == warned


def busy_bridge(site):
    """With a producer, a reader and an MQTT connection open."""
    site.configure(top="kafka_timeout_seconds = 300")
    site.kafka.send("setpoints", 0, setpoint("m"))
    with site.mosquitto.listening("elm/battery/+") as received:
        bridge = site.start_bridge()
        wait_for(lambda: received, "the setpoint", [bridge])
    assert site.post(reading("m", 9, 1)).status_code == 202
    return bridge


def test_sigterm_ends_the_bridge_while_both_brokers_hang(site, broker):
    bridge = busy_bridge(site)
    with paused(broker):
        site.mosquitto.publish(("elm/json/a", reading("m", 10, 2)))
        with paused(site.mosquitto):
            assert bridge.stop() == 0
    assert "Traceback" not in bridge.log


def test_sigterm_ends_the_bridge_while_mosquitto_is_gone(site):
    bridge = busy_bridge(site)
    assert site.monitoring("/readyz")[0] == 200
    site.mosquitto.kill()
    site.wait_for_log("trying again")
    wait_for(lambda: site.monitoring("/readyz")[0] == 503, "the probe", [bridge])
    assert site.monitoring("/healthz")[0] == 200
    assert bridge.stop() == 0
    assert "Traceback" not in bridge.log


@pytest.mark.soak
def test_sigterm_ends_the_bridge_while_kafka_is_gone(site, broker):
    bridge = busy_bridge(site)
    broker.kill()
    try:
        site.mosquitto.publish(("elm/json/a", reading("m", 10, 2)))
        site.wait_for_log("aiokafka")
        assert bridge.stop() == 0
    finally:
        broker.start()
    assert "Traceback" not in bridge.log
    site.start_bridge()
    assert energies(site.wait_for_records("readings", 2)) == [1, 2]


@pytest.mark.soak
def test_sigterm_ends_the_bridge_that_cannot_write_to_a_hung_mosquitto(site):
    site.mosquitto.restart_with("max_qos 0")  # so that setpoints fill the socket
    bridge = busy_bridge(site)
    with paused(site.mosquitto):
        large = [setpoint(f"m{n}") | {"id": "x" * 900_000} for n in range(30)]
        site.kafka.send("setpoints", 0, *large, b"junk")
        site.wait_for_log("is no setpoint")
        site.kafka.send("setpoints", 0, b"junk")  # once it is read, the others were handed over
        site.wait_for_log("is no setpoint", 2)
        assert bridge.stop() == 0
    assert "a connection has not closed" in bridge.log
