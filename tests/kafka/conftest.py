"""A real broker: one named in the environment, else a container, else the local script."""

import os
import shutil
import uuid
from contextlib import closing, contextmanager

import pytest

from harness.installation import AGEING, Installation, answers, local_broker
from harness.processes import ROOT, free_port, wait_for

IMAGE = "apache/kafka:4.1.1"
CAN_RUN_BROKER = shutil.which("java") and (
    shutil.which("mvn") or any(ROOT.glob(".cache/broker/jars-*"))
)


def docker_answers():
    try:
        import docker

        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except Exception:  # the client raises errors of several libraries when there is no engine
        return False


@contextmanager
def broker_in_container():
    from testcontainers.core.container import DockerContainer

    port = free_port()
    settings = {
        "NODE_ID": "1",
        "PROCESS_ROLES": "broker,controller",
        "LISTENERS": "OUTSIDE://:9092,INSIDE://:9094,CONTROLLER://:9093",
        "ADVERTISED_LISTENERS": f"OUTSIDE://127.0.0.1:{port},INSIDE://localhost:9094",
        "LISTENER_SECURITY_PROTOCOL_MAP": "OUTSIDE:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "INTER_BROKER_LISTENER_NAME": "INSIDE",
        "CONTROLLER_LISTENER_NAMES": "CONTROLLER",
        "CONTROLLER_QUORUM_VOTERS": "1@localhost:9093",
        "AUTO_CREATE_TOPICS_ENABLE": "false",
        "OFFSETS_TOPIC_REPLICATION_FACTOR": "1",
        "TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
        "TRANSACTION_STATE_LOG_MIN_ISR": "1",
        "GROUP_INITIAL_REBALANCE_DELAY_MS": "0",
        "GROUP_MIN_SESSION_TIMEOUT_MS": "1000",
    }
    container = DockerContainer(IMAGE).with_bind_ports(9092, ("127.0.0.1", port))
    for name, value in settings.items():
        container.with_env(f"KAFKA_{name}", value)
    with container:
        wait_for(lambda: answers(f"127.0.0.1:{port}"), "the broker's container")
        yield f"127.0.0.1:{port}"


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def own_broker(tmp_path_factory):
    """One that a test may kill, provided that it starts it again."""
    if not CAN_RUN_BROKER:
        unavailable("restarting a broker needs Java 17 and Maven")
    with local_broker(
        tmp_path_factory.mktemp("broker"), {"WATTPOOL_BROKER_PROPERTIES": AGEING}
    ) as broker:
        yield broker


@pytest.fixture(scope="session")
def bootstrap(request):
    if named := os.environ.get("WATTPOOL_TEST_BOOTSTRAP"):
        assert answers(named), f"WATTPOOL_TEST_BOOTSTRAP is {named}, where no broker answers"
        yield named
    elif docker_answers():
        with broker_in_container() as address:
            yield address
    elif CAN_RUN_BROKER:
        yield request.getfixturevalue("own_broker").bootstrap
    else:
        unavailable(
            "no Kafka: set WATTPOOL_TEST_BOOTSTRAP, start Docker, or install Java and Maven"
        )


@pytest.fixture
def installation(bootstrap, tmp_path):
    with closing(Installation(bootstrap, f"test-{uuid.uuid4().hex[:8]}", tmp_path)) as fresh:
        yield fresh
