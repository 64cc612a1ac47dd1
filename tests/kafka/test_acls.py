"""The ACLs that the manual lists are enough, and one that is missing is named."""

import re
import uuid
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType
from kafka.admin import ACLResourcePatternType as Pattern

from harness.banks import Line, camt
from harness.installation import Installation, local_broker
from harness.processes import ROOT, free_port, wait_for
from tests.cli.driver import CONFIG, READINGS, in_empty_folder, wattpool, write  # noqa: F401
from tests.invoicing.office import MANDATE, june, register
from tests.kafka.conftest import CAN_RUN_BROKER, unavailable
from tests.kafka.operating import publish, terms
from tests.kafka.test_external_plants import BOOKS, alliance, batch, own_file
from tests.live.conftest import certificates, mosquitto  # noqa: F401
from tests.live.site import Site, reading, setpoint
from tests.scenario import hours

pytestmark = pytest.mark.soak
PAGE = (ROOT / "docs/security.md").read_text()
RESOURCES = {
    "topic": ResourceType.TOPIC,
    "group": ResourceType.GROUP,
    "transactional id": ResourceType.TRANSACTIONAL_ID,
}
USERS = ("worker", "replay", "sink", "verify", "rebuild", "resume", "bridge", "plant", "topics")
USERS += ("invoice", "payments", "reconcile", "record", "charge", "status")
USERS += ("configure", "unschedule", "extract", "remove")
LACKING = {
    "group": "Read on the group wattpool",
    "transactional": "Write on the transactional ids wattpool.*",
    "Write": "Write on the topic wattpool.",
    "Read": "Read on the topic wattpool.",
    "topic": "Describe on the topic wattpool.",
}


def acls_of(command, user, lacking=None, prefix="wattpool"):
    """From the manual's table."""
    rows = re.findall(
        r"^\| (`.*?) \| (.*?) \| (topic|group|transactional id)s? (.*?) \|$", PAGE, re.M
    )
    for commands, operations, kind, names in rows:
        if f"`{command}`" not in commands or lacking == kind.split()[0]:
            continue
        for name in re.findall(r"`(.*?)`", names):
            how = Pattern.PREFIXED if name.endswith("*") else Pattern.LITERAL
            resource = ResourcePattern(
                RESOURCES[kind], name.rstrip("*").replace("wattpool", prefix), how
            )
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
        installation.secured = address
        yield installation


@pytest.fixture
def fresh(kafka, tmp_path):
    """Another prefix on that broker, with the same rights and one partition."""
    prefix = f"test-{uuid.uuid4().hex[:8]}"
    with closing(Installation(kafka.connection.bootstrap, prefix, tmp_path)) as installation:
        acls = [acl for user in USERS for acl in acls_of(user, user, prefix=prefix)]
        with installation.admin() as admin:
            assert not admin.create_acls(acls)["failed"]
        installation.use_listener(kafka.secured)
        succeeds(installation, "topics", "--partitions=1")
        installation.create_topics(1)
        yield installation


def as_user(kafka, user):
    login = {"PROTOCOL": "SASL_PLAINTEXT", "USERNAME": user, "PASSWORD": "secret"}
    kafka.environment = {f"WATTPOOL_KAFKA_{name}": value for name, value in login.items()}
    return kafka


def succeeds(kafka, command, *arguments):
    result = as_user(kafka, command).command(command, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_each_command_works_with_the_acls_that_the_manual_gives_it(kafka):
    config, readings = kafka.folder / "c.toml", kafka.folder / "r.csv"
    config.write_text(CONFIG)
    readings.write_text(READINGS)
    worker = as_user(kafka, "worker").start_worker().wait_until_running(partitions=16)
    kafka.create_topics(4)
    succeeds(kafka, "replay", config, readings)
    kafka.wait_for_records("statements", 2)
    succeeds(kafka, "sink", kafka.folder / "ledger", "--once")
    assert succeeds(kafka, "verify", kafka.folder / "ledger").startswith("4 billing records")
    assert succeeds(kafka, "resume").startswith("No community")
    assert worker.stop() == 0 and "Authorization" not in worker.log
    assert "new has" in succeeds(kafka, "rebuild", "new")
    refused = as_user(kafka, "bridge").command("tail", "billing")
    assert "does not allow this user Describe on the topic wattpool.billing" in refused.stderr


def test_invoicing_and_posting_work_with_their_acls(fresh):
    ledger, folder = fresh.folder / "ledger", Path.cwd()
    june()
    register(flat=MANDATE)
    worker = as_user(fresh, "worker").start_worker()
    sink = as_user(fresh, "sink").start_command("sink", ledger, "--metrics-port=0")
    succeeds(fresh, "replay", folder / "issuer.toml", folder / "june.csv")
    wait_for(lambda: "final" in wattpool("export", ledger, "statements").out, "it", [worker, sink])
    parties = "--members", folder / "register.csv", "--config", folder / "issuer.toml"
    order = "--period=2026-06", "--date=2026-07-10", *parties
    refused = as_user(fresh, "sink").command("invoice", ledger, *order)
    assert refused.returncode == 2 and f"{fresh.prefix}.control" in refused.stderr, refused.stderr
    assert "Wrote 2 PDFs" in succeeds(fresh, "invoice", ledger, *order)
    succeeds(fresh, "payments", ledger, *parties)
    succeeds(fresh, "record", ledger, "paid", "flat", "1")
    succeeds(fresh, "charge", ledger, "flat", "10", "--text=Joining fee")
    statement = write("statement.xml", camt([Line(date(2026, 7, 20), 99, "unknown")]))
    succeeds(fresh, "reconcile", ledger, folder / statement, *parties)
    kinds = {posting["kind"] for posting in fresh.records("postings")}
    assert kinds >= {"rendered", "debit", "transfer", "paid", "charge", "bank_line"}


def test_a_community_is_configured_watched_and_removed_with_their_acls(fresh):
    ledger, config, out = fresh.folder / "ledger", Path.cwd() / "c.toml", fresh.folder / "own"
    june()
    worker = as_user(fresh, "worker").start_worker()
    sink = as_user(fresh, "sink").start_command("sink", ledger, "--metrics-port=0")
    succeeds(fresh, "configure", config)
    succeeds(fresh, "replay", config, config.with_name("june.csv"))
    wait_for(lambda: "final" in wattpool("export", ledger, "statements").out, "it", [worker, sink])
    later = terms("t", members=["flat", "pv"]) | {"effective_from": "2026-09-01T00:00:00Z"}
    publish(fresh, later)
    wait_for(lambda: "2026-09-01" in succeeds(fresh, "status", "--json"), "the status", [worker])
    assert "Asked the workers to withdraw" in succeeds(fresh, "unschedule", "t")
    succeeds(fresh, "extract", ledger, "t", "--out", out)
    succeeds(fresh, "remove", ledger, "t", "--confirm=t", "--extracted", out)


def test_the_bridge_works_with_its_acls(fresh, mosquitto, certificates):  # noqa: F811
    site = Site(as_user(fresh, "bridge"), mosquitto, certificates)
    site.start_bridge()
    assert site.post(reading("a", 0, 1)).status_code == 202
    forecast = reading("a", 5, 1) | {"issued_at": "2026-03-01T00:00:00Z"}
    assert site.post(forecast, "elm/forecasts").status_code == 202
    mosquitto.publish(("elm/json/a", b"{"), ("elm/json/a", reading("a", 1, 2)))
    assert [record["code"] for record in site.wait_for_records("rejected", 1)] == ["not_json"]
    site.wait_for_records("readings", 2)
    with mosquitto.listening("elm/battery/a") as received:
        fresh.send("setpoints", 0, setpoint("a"))
        wait_for(lambda: received, "the setpoint", [site.bridge])
    assert site.bridge.stop() == 0
    assert not re.search("Authorization|does not allow|cannot tell", site.bridge.log)


def test_plants_negotiate_with_their_acls(fresh):
    as_user(fresh, "worker").start_worker()
    for name in BOOKS:
        files = own_file(fresh.folder, name), "--out", fresh.folder / name
        as_user(fresh, "plant").start_command("plant", *files)
    for plant in fresh.commands:
        wait_for(lambda plant=plant: "waits for" in plant.log, "a plant to listen", [plant])
    config = alliance(lambda _: {"external": True}).model_dump(mode="json", exclude_unset=True)
    publish(fresh, {"community": "elm", "type": "configure", "config": config})
    publish(fresh, batch(hours([0], **dict.fromkeys(BOOKS, 0))))
    [schedule] = fresh.wait_for_records("schedules", 1)
    assert schedule["faults"] == []
    assert any(any(plant["figures"]["shared_in_wh"]) for plant in schedule["plants"])


@pytest.mark.parametrize("lacking", LACKING)
def test_a_worker_names_the_acl_that_it_lacks(kafka, lacking):
    worker = as_user(kafka, lacking).start_worker()
    wait_for(lambda: not worker.alive, "its refusal")
    assert worker.wait() == 2 and LACKING[lacking] in worker.log.splitlines()[-1], worker.log
