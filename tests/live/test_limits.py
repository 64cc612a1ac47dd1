"""The bridge on MQTT brokers that do less than the protocol allows."""

import pytest
from paho.mqtt.packettypes import PacketTypes

from harness.processes import wait_for
from tests.live.relay import relay_to
from tests.live.site import energies, reading, setpoint


def members(received):
    return [message.topic.rpartition("/")[2] for message in received]


@pytest.mark.parametrize(
    ("setting", "qos", "warnings"),
    [
        ("retain_available false", 1, ["retains nothing"]),
        ("max_qos 0", 0, ["a setpoint can be lost", "readings can be lost"]),
    ],
)
def test_readings_and_setpoints_pass_a_broker_that_lacks_a_feature(site, setting, qos, warnings):
    site.mosquitto.restart_with(setting)
    names = [f"m{n}" for n in range(30)]
    site.kafka.send("setpoints", 0, *map(setpoint, names))
    with site.mosquitto.listening("elm/battery/+") as received:
        bridge = site.start_bridge()
        wait_for(lambda: len(received) >= 30 or "trying again" in bridge.log, "them", [bridge])
    assert members(received) == names
    site.mosquitto.publish(("elm/json/a", reading("m", 10, 7)), qos=qos)
    assert energies(site.wait_for_records("readings", 1)) == [7]
    assert all(warning in bridge.log for warning in warnings)
    assert bridge.log.count("WARNING") == len(warnings)


@pytest.mark.parametrize(
    ("setting", "warning", "most_reconnections"),
    [
        ("max_packet_size 600", "takes packets of at most 600 bytes", 0),
        # This one is not announced. Mosquitto answers with a code that ends the connection.
        pytest.param("message_size_limit 600", "gave up a setpoint", 3, marks=pytest.mark.soak),
    ],
)
def test_a_setpoint_that_is_too_large_does_not_hold_up_the_rest(
    site, setting, warning, most_reconnections
):
    site.mosquitto.restart_with(setting)
    topics = [f"elm/{letter * 300}" for letter in "ab"]  # too long for one SUBSCRIBE
    site.configure(
        mqtt="".join(f'[[mqtt.inputs]]\ntopic = "{t}"\ncommunity = "elm"\n' for t in topics)
    )
    large = setpoint("large") | {"id": "x" * 600}
    site.kafka.send("setpoints", 0, setpoint("first"), large, setpoint("last"))
    with site.mosquitto.listening("elm/battery/+") as received:
        bridge = site.start_bridge()
        site.wait_for_log(warning)
        wait_for(lambda: "last" in members(received), "the last setpoint", [bridge])
    assert set(members(received)) == {"first", "last"}
    site.mosquitto.publish((topics[1], reading("m", 10, 7)))
    assert energies(site.wait_for_records("readings", 1)) == [7]
    assert bridge.log.count("trying again") <= most_reconnections


@pytest.mark.soak
def test_the_brokers_pace_is_kept_and_a_short_session_is_named(site):
    site.mosquitto.restart_with("max_inflight_messages 2")
    site.kafka.send("setpoints", 0, *(setpoint(f"m{n}") for n in range(200)))
    with (
        relay_to(site.mosquitto, ServerKeepAlive=1, SessionExpiryInterval=3600) as relay,
        site.mosquitto.listening("elm/battery/+") as received,
    ):
        site.configure(relay.port)
        bridge = site.start_bridge()
        wait_for(lambda: len(received) == 200, "the setpoints", [bridge])
        assert relay.most_unacknowledged <= 2
        # At the bridge's own 60 s, these would outlast our patience.
        wait_for(lambda: relay.sent.count(PacketTypes.PINGREQ) >= 6, "pings", [bridge])
    assert "keeps a session for only 3600 s" in bridge.log


@pytest.mark.parametrize(
    ("announced", "cause"),
    [
        ({"WildcardSubscriptionAvailable": 0}, "no wildcards; replace elm/json/#"),
        pytest.param(
            {"MaximumPacketSize": 20}, "too few to subscribe to elm/json/#", marks=pytest.mark.soak
        ),
    ],
)
def test_an_input_that_the_broker_rules_out_is_one_message(site, announced, cause):
    with relay_to(site.mosquitto, **announced) as relay:
        site.configure(relay.port)
        result = site.kafka.command("bridge", site.path)
    assert result.returncode == 2
    assert cause in result.stderr.splitlines()[-1]
    assert relay.sent[0] == PacketTypes.CONNECT
    assert PacketTypes.SUBSCRIBE not in relay.sent
