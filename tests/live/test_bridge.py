"""The bridge as a process, between a real Mosquitto and a real Kafka."""

import json
from contextlib import closing
from datetime import datetime, timedelta

import pytest
from kafka import KafkaAdminClient, KafkaProducer
from kafka.admin import ScramMechanism, UserScramCredentialUpsertion

from harness.processes import free_port, wait_for
from streams.errors import InputError
from streams.kafka.client.admin import existing_topics
from streams.kafka.client.connection import Connection
from tests.live.site import KAFKA_PASSWORD, SECRETS, TOKENS, energies, paused, reading, setpoint
from tests.live.telegrams import telegram

COMMUNITY = """\
id = "elm"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
tariff = { import_price = 0.3, export_price = 0.1 }
members = [{ id = "by-mqtt" }, { id = "by-http" }, { id = "E0042" }]
"""


@pytest.fixture
def login(certificates):
    settings = {
        "PROTOCOL": "SASL_SSL",
        "USERNAME": "wattpool",
        "PASSWORD": KAFKA_PASSWORD,
        "CA_FILE": certificates / "ca.pem",
        "CERT_FILE": certificates / "client.pem",
        "KEY_FILE": certificates / "client.key",
    }
    return {f"WATTPOOL_KAFKA_{name}": str(value) for name, value in settings.items()}


def test_readings_become_bills_across_a_restart_with_every_command_on_sasl(
    site, broker, login, tmp_path
):
    kafka, mosquitto = site.kafka, site.mosquitto
    kafka.use_listener(broker.secured)
    kafka.environment |= login
    kafka.start_worker()
    assert "1 partitions" in kafka.command("topics").stdout
    config, history = tmp_path / "community.toml", tmp_path / "readings.csv"
    config.write_text(COMMUNITY)
    rows = [f"{meter},2026-03-01T09:00:00Z,1,0\n" for meter in ("by-mqtt", "by-http", "E0042")]
    history.write_text("meter,start,import_kwh,export_kwh\n" + "".join(rows))
    assert "Published 3 readings" in kafka.command("replay", config, history).stdout

    bridge = site.start_bridge()
    mosquitto.publish(
        ("elm/json/a", reading("by-mqtt", 10, 100)),
        ("elm/p1", telegram(time="260301110000W", low_kwh="100.000")),
        ("elm/p1", telegram(time="260301120000W", low_kwh="100.300")),
    )
    assert site.post(reading("by-http", 10, 200)).status_code == 202
    bridge.kill()
    mosquitto.publish(
        ("elm/json/a", reading("by-mqtt", 11, 400)),
        ("elm/p1", telegram(time="260301130000W", low_kwh="100.900")),
        ("elm/p1", telegram(time="260301140000W", low_kwh="101.000")),
    )
    bridge = site.start_bridge()
    wait_for(lambda: "T13:00" in str(kafka.records("readings")), "the queued telegrams", [bridge])
    assert site.post({"readings": [reading("by-http", 11, 500)]}).status_code == 202

    site.wait_for_records("billing", 9)
    bills = [json.loads(line) for line in kafka.command("tail", "billing").stdout.splitlines()]
    assert {bill["quality"] for bill in bills} == {"actual"}
    assert sorted((b["window_start"][11:13], b["amount_micros"], b["member"]) for b in bills)[
        3:
    ] == [
        ("10", 30_000, "by-mqtt"),
        ("10", 60_000, "by-http"),
        ("10", 90_000, "E0042"),
        ("11", 120_000, "by-mqtt"),
        ("11", 150_000, "by-http"),
        ("11", 180_000, "E0042"),
    ]
    assert bridge.stop() == 0
    logs = "".join(process.log for process in kafka.workers + kafka.commands)
    assert [s for s in (KAFKA_PASSWORD, *SECRETS.values(), "Traceback") if s in logs] == []


def test_a_wrong_kafka_password_is_one_message(installation, broker, login):
    installation.use_listener(broker.secured)
    installation.environment = login | {"WATTPOOL_KAFKA_PASSWORD": "hunter2"}
    result = installation.command("worker")
    assert result.returncode == 2
    assert result.stderr == (
        f"error: Kafka at {broker.secured}: the login was refused; "
        "check WATTPOOL_KAFKA_USERNAME and the password\n"
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"CA_FILE": ""}, "untrusted certificate"),
        ({"CERT_FILE": "", "KEY_FILE": ""}, "WATTPOOL_KAFKA_CERT_FILE"),
        ({"MECHANISM": "SCRAM-SHA-256"}, "check WATTPOOL_KAFKA_MECHANISM"),
        ({"MECHANISM": "SCRAM-SHA-512", "USERNAME": "nobody"}, "the login was refused"),
    ],
)
def test_other_refusals_by_kafka_name_the_setting(broker, login, monkeypatch, changes, message):
    for name, value in (login | {f"WATTPOOL_KAFKA_{k}": v for k, v in changes.items()}).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message):
        Connection.from_environment(broker.secured)


def test_scram_with_a_password_file(installation, broker, login, monkeypatch, tmp_path):
    user = UserScramCredentialUpsertion("scram", ScramMechanism.SCRAM_SHA_512, "scram-secret")
    with closing(KafkaAdminClient(**installation.connection.for_kafka_python())) as admin:
        admin.alter_user_scram_credentials([user])
    topics = installation.create_topics(1)
    (tmp_path / "password").write_text("scram-secret\n")
    changes = {"MECHANISM": "SCRAM-SHA-512", "USERNAME": "scram", "PASSWORD": ""}
    changes["PASSWORD_FILE"] = str(tmp_path / "password")
    for name, value in (login | {f"WATTPOOL_KAFKA_{k}": v for k, v in changes.items()}).items():
        monkeypatch.setenv(name, value)
    assert existing_topics(Connection.from_environment(broker.secured), topics.prefix) == topics


def test_nothing_is_acknowledged_while_kafka_is_away(site, broker):
    site.configure(top="kafka_timeout_seconds = 1")
    bridge = site.start_bridge()
    # This bridge has no producer yet, so no request can wait in the paused broker's socket.
    with paused(broker):
        site.mosquitto.publish(("elm/json/a", reading("m", 10, 1)))
        site.wait_for_log("Kafka did not acknowledge")
        bridge.kill()
    assert site.kafka.records("readings") == []
    site.start_bridge()
    assert set(energies(site.wait_for_records("readings", 1))) == {1}

    with paused(broker):
        site.mosquitto.publish(("elm/json/a", reading("m", 11, 2)))
        assert site.post(reading("m", 12, 3)).status_code == 503
    wait_for(lambda: site.post(reading("m", 12, 3)).status_code == 202, "Kafka", [site.bridge])
    wait_for(lambda: set(energies(site.kafka.records("readings"))) == {1, 2, 3}, "all three")


def test_http_writes_only_a_good_body_with_the_right_token(site, certificates):
    files = f'cert_file = "{certificates}/server.pem"\nkey_file = "{certificates}/server.key"'
    site.configure(http=files)
    site.start_bridge()
    good = reading("m", 10, 1)
    refused = [
        (401, "token", good, {"token": None}),
        (401, "token", good, {"token": TOKENS["elm"][:-1]}),
        (401, "token", good, {"token": TOKENS["oak"]}),
        (401, "token", good, {"path": "ash/readings"}),
        (404, "Not Found", good, {"path": "elm/control"}),
        (400, "line 1", b"{", {}),
        (413, "1,000,000 bytes", (b" " * 100_000 for _ in range(11)), {}),
        (422, "only 'elm'", good | {"community": "oak"}, {}),
        (422, "only readings", {"type": "flush"}, {}),
        (422, "readings[2].import_wh", {"readings": [good, good | {"import_wh": "1"}]}, {}),
    ]
    for status, cause, body, options in refused:
        response = site.post(body, **options)
        assert (response.status_code, cause in response.json()["detail"]) == (status, True), cause
    assert [site.kafka.records(t) for t in ("readings", "forecasts", "rejected")] == [[], [], []]

    forecast = good | {"issued_at": "2026-03-01T08:00:00Z"}
    assert site.url.startswith("https://127.0.0.1:")
    assert site.post(forecast, "oak/forecasts", TOKENS["oak"]).status_code == 202
    assert site.kafka.records("forecasts") == [forecast | {"community": "oak"}]


def test_junk_is_rejected_once_and_a_stored_number_is_never_given_a_time(site):
    mosquitto = site.mosquitto
    mosquitto.publish(("elm/total", "1"), retain=True)
    bridge = site.start_bridge()
    junk = [("elm/json/a", b"\xff%d" % number) for number in range(120)]  # over the hour of 100
    junk += [("elm/json/a", b"x" * 2_000_000), ("elm/p1", telegram().replace(b"100", b"900"))]
    mosquitto.publish(*junk)
    site.wait_for_records("rejected", len(junk))
    # Once a later message has been written, the junk has been acknowledged.
    mosquitto.publish(("elm/total", "2"))
    site.wait_for_records("readings", 1)
    assert bridge.stop() == 0

    mosquitto.publish(("elm/total", "4"))
    site.start_bridge()
    mosquitto.publish(("elm/total", "5"))
    assert energies(site.wait_for_records("readings", 2)) == [2000, 5000]
    rejected = site.kafka.records("rejected")
    assert [r["code"] for r in rejected] == ["not_json"] * 120 + ["too_large", "invalid"]
    assert rejected[-1]["source"].startswith("mqtt:elm/p1 at ")
    assert "checksum" in rejected[-1]["reason"]


def test_the_bridge_outlives_its_mqtt_broker_over_tls(site, certificates):
    site.configure(site.mosquitto.tls_port, mqtt=f'tls = true\nca_file = "{certificates}/ca.pem"')
    site.start_bridge()
    site.mosquitto.stop()
    site.mosquitto.start().publish(("elm/json/a", reading("m", 10, 7)))
    assert energies(site.wait_for_records("readings", 1)) == [7]


def test_a_first_connection_that_fails_is_one_message(site):
    site.kafka.environment["MQTT_PASSWORD"] = "hunter2"
    for port, cause in ((None, "was refused: Not authorized"), (free_port(), "Connection refused")):
        site.configure(port)
        result = site.kafka.command("bridge", site.path)
        assert result.returncode == 2
        assert cause in result.stderr.splitlines()[-1]
        assert "hunter2" not in result.stderr
        assert "Traceback" not in result.stderr


def test_only_committed_setpoints_of_running_intervals_go_back(site):
    kafka = site.kafka
    settings = kafka.connection.for_kafka_python()
    with closing(KafkaProducer(**settings, transactional_id=kafka.prefix)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(kafka.topics.name("setpoints"), json.dumps(setpoint("aborted")).encode())
        producer.flush()
        producer.abort_transaction()
    early = setpoint("early", 30)
    others = [setpoint("over", 61), setpoint("other", community="oak"), b"junk"]
    flows = dict.fromkeys(("grid_wh", "shifted_wh", "vehicles_wh", "curtailed_wh"), 0)
    rest = {"sessions_starting": [], "turbines_wh": [], "traded_wh": {}, "price_micros": {}}
    others.append(setpoint("a plant, tomorrow", -24 * 60) | {"plant": flows | rest})
    kafka.send("setpoints", 0, *others, early, early | {"revision": 1})

    with site.mosquitto.listening("#") as received:
        bridge = site.start_bridge()
        wait_for(lambda: received, "the first setpoint", [bridge])
        kafka.send("setpoints", 0, *(setpoint(f"m{n}") for n in range(30)), setpoint("a/+/#"))
        wait_for(lambda: len(received) >= 32, "all setpoints", [bridge])
    levels = ["early", *(f"m{n}" for n in range(30)), "a%2F%2B%2F%23"]
    assert [message.topic for message in received] == [f"elm/battery/{x}" for x in levels]
    first = json.loads(received[0].payload)
    assert (first["revision"], first["charge_wh"]) == (1, 500)
    end = datetime.fromisoformat(early["start"]) + timedelta(hours=1)
    assert datetime.fromisoformat(first["end"]) == end
    assert 0 < received[0].properties.MessageExpiryInterval <= 30 * 60
