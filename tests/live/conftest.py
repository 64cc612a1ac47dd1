"""A real Kafka with a second, secured listener, and a real Mosquitto."""

import shutil

import pytest

from harness.installation import local_broker
from harness.processes import ROOT, Process, free_port
from tests.kafka.conftest import CAN_RUN_BROKER, installation, unavailable  # noqa: F401
from tests.live.certificates import make_certificates
from tests.live.site import KAFKA_PASSWORD, MOSQUITTO, Mosquitto, Site

LOGIN = "org.apache.kafka.common.security.{} required {};"


class DemoMosquitto(Mosquitto):
    """As deploy/live has it. `folder` gets those files, with addresses on loopback."""

    def __init__(self, folder):
        self.folder, self.port, self._starts = folder, free_port(), 0
        for path in (ROOT / "deploy/live").iterdir():
            text = path.read_text().replace("1883", str(self.port))
            text = text.replace("0.0.0.0", "127.0.0.1").replace('"mosquitto"', '"127.0.0.1"')
            (folder / path.name).write_text(text)
        Process.__init__(self, [MOSQUITTO, "-c", folder / "mosquitto.conf"], folder / "log")


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    if not shutil.which("openssl"):
        unavailable("making certificates needs openssl")
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def broker(tmp_path_factory, certificates):
    """Always the local one, since tests pause it and it needs a listener of its own."""
    if not CAN_RUN_BROKER:
        unavailable("a broker with a SASL listener needs Java 17 and Maven")
    secured = f"127.0.0.1:{free_port()}"
    properties = {
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": LOGIN.format(
            "plain.PlainLoginModule", f'user_wattpool="{KAFKA_PASSWORD}"'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": LOGIN.format(
            "scram.ScramLoginModule", ""
        ),
        "listener.name.sasl_ssl.ssl.client.auth": "required",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": certificates / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificates / "ca.pem",
    }
    environment = {
        "WATTPOOL_BROKER_LISTENER": f"SASL_SSL://{secured}",
        "WATTPOOL_BROKER_PROPERTIES": "\n".join(f"{k}={v}" for k, v in properties.items()),
    }
    with local_broker(tmp_path_factory.mktemp("secured-broker"), environment) as running:
        running.secured = secured
        yield running


@pytest.fixture(scope="session")
def bootstrap(broker):
    return broker.bootstrap


def _serving(kind, *arguments):
    if not MOSQUITTO:
        unavailable("needs Mosquitto: apt-get install mosquitto")
    server = kind(*arguments)
    try:
        yield server.start()
    finally:
        server.kill()


@pytest.fixture
def mosquitto(tmp_path, certificates):
    yield from _serving(Mosquitto, tmp_path, certificates)


@pytest.fixture
def demo_mosquitto(tmp_path_factory):
    yield from _serving(DemoMosquitto, tmp_path_factory.mktemp("live"))


@pytest.fixture
def site(installation, mosquitto, certificates):  # noqa: F811
    return Site(installation, mosquitto, certificates)
