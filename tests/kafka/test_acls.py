"""The ACLs that the manual lists are enough, and one that is missing is named."""

import re
from contextlib import closing

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType
from kafka.admin import ACLResourcePatternType as Pattern

from harness.installation import Installation, local_broker
from harness.processes import ROOT, free_port, wait_for
from tests.cli.driver import CONFIG, READINGS
from tests.kafka.conftest import CAN_RUN_BROKER, unavailable

pytestmark = pytest.mark.soak
PAGE = (ROOT / "docs/security.md").read_text()
RESOURCES = {
    "topic": ResourceType.TOPIC,
    "group": ResourceType.GROUP,
    "transactional id": ResourceType.TRANSACTIONAL_ID,
}
USERS = ("worker", "replay", "sink", "verify", "rebuild", "resume", "bridge")
LACKING = {
    "group": "Read on the group wattpool",
    "transactional": "Write on the transactional ids wattpool.*",
    "Write": "Write on the topic wattpool.",
    "Read": "Read on the topic wattpool.",
    "topic": "Describe on the topic wattpool.",
}


def acls_of(command, user, lacking=None):
    """From the manual's table."""
    rows = re.findall(
        r"^\| (`.*?) \| (.*?) \| (topic|group|transactional id)s? (.*?) \|$", PAGE, re.M
    )
    for commands, operations, kind, names in rows:
        if f"`{command}`" not in commands or lacking == kind.split()[0]:
            continue
        for name in re.findall(r"`(.*?)`", names):
            how = Pattern.PREFIXED if name.endswith("*") else Pattern.LITERAL
            resource = ResourcePattern(RESOURCES[kind], name.rstrip("*"), how)
            for operation in operations.split(", "):
                if (lacking, kind) != (operation, "topic"):
                    code = ACLOperation[re.sub("(?<=.)([A-Z])", r"_\1", operation).upper()]
                    yield ACL(f"User:{user}", "*", code, ACLPermissionType.ALLOW, resource)


@pytest.fixture(scope="module")
def kafka(tmp_path_factory):
    if not CAN_RUN_BROKER:
        unavailable("a broker with ACLs needs Java 17 and Maven")
    folder, address = tmp_path_factory.mktemp("acls"), f"127.0.0.1:{free_port()}"
    logins = " ".join(f'user_{user}="secret"' for user in (*USERS, *LACKING))
    properties = f"""
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS
sasl.enabled.mechanisms=PLAIN
listener.name.sasl_plaintext.plain.sasl.jaas.config=\
org.apache.kafka.common.security.plain.PlainLoginModule required {logins};
"""
    settings = {"LISTENER": f"SASL_PLAINTEXT://{address}", "PROPERTIES": properties}
    with (
        local_broker(folder, {f"WATTPOOL_BROKER_{k}": v for k, v in settings.items()}) as broker,
        closing(Installation(broker.bootstrap, "wattpool", folder)) as installation,
    ):
        acls = [acl for user in USERS for acl in acls_of(user, user)]
        acls += [acl for user in LACKING for acl in acls_of("worker", user, lacking=user)]
        with installation.admin() as admin:
            assert not admin.create_acls(acls)["failed"]
        installation.use_listener(address)
        yield installation


def as_user(kafka, user):
    login = {"PROTOCOL": "SASL_PLAINTEXT", "USERNAME": user, "PASSWORD": "secret"}
    kafka.environment = {f"WATTPOOL_KAFKA_{name}": value for name, value in login.items()}
    return kafka


def test_each_command_works_with_the_acls_that_the_manual_gives_it(kafka):
    def succeeds(command, *arguments):
        result = as_user(kafka, command).command(command, *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    config, readings = kafka.folder / "c.toml", kafka.folder / "r.csv"
    config.write_text(CONFIG)
    readings.write_text(READINGS)
    worker = as_user(kafka, "worker").start_worker().wait_until_running(partitions=16)
    kafka.create_topics(4)
    succeeds("replay", config, readings)
    kafka.wait_for_records("statements", 2)
    succeeds("sink", kafka.folder / "ledger", "--once")
    assert succeeds("verify", kafka.folder / "ledger").startswith("4 billing records")
    assert succeeds("resume").startswith("No community")
    assert worker.stop() == 0 and "Authorization" not in worker.log
    assert "new has" in succeeds("rebuild", "new")
    refused = as_user(kafka, "bridge").command("tail", "billing")
    assert "does not allow this user Describe on the topic wattpool.billing" in refused.stderr


@pytest.mark.parametrize("lacking", LACKING)
def test_a_worker_names_the_acl_that_it_lacks(kafka, lacking):
    worker = as_user(kafka, lacking).start_worker()
    wait_for(lambda: not worker.alive, "its refusal")
    assert worker.wait() == 2 and LACKING[lacking] in worker.log.splitlines()[-1], worker.log
