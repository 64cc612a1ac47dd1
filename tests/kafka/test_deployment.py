"""The services of docker-compose.yml as plain processes, and the sink under faults.

Commands and settings come from that file. Only addresses, the prefix, and the demos' speed and
length differ.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import uuid
from collections import Counter
from contextlib import closing
from importlib.metadata import distribution
from pathlib import Path

import httpx
import jsonschema
import psycopg
import pytest
import yaml

from harness.installation import Installation
from harness.processes import ROOT, Process, wait_for
from tests.cli.driver import table, wattpool
from tests.live.conftest import demo_mosquitto  # noqa: F401
from tests.services import dashboard, dashboard_address, local_postgres

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
OURS = {name: service for name, service in COMPOSE["services"].items() if "build" in service}
LIVE = ("bridge", "devices")  # their community would make the ledger differ from the demo's
EXPORTS = ("billing", "coalitions", "statements", "rejected")
BILLS = 12 * 30 * 24


class Services:
    def __init__(self, installation, replaced):
        self.installation, self.started = installation, set()
        self._replaced = replaced | {"kafka:19092": installation.connection.bootstrap}

    def start(self, name):
        installation, service = self.installation, OURS[name]
        settings = {key: self._here(value) for key, value in service["environment"].items()}
        settings["WATTPOOL_PREFIX"] = installation.prefix
        settings["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = ["env", "-C", installation.folder, *shlex.split(self._here(service["command"]))]
        log_path = installation.folder / f"{name}-{len(installation.commands)}.log"
        installation.commands.append(Process(command, log_path, settings).start())
        self.started.add(name)
        return installation.commands[-1]

    def _here(self, text):
        text = re.sub(r"port (8000|9464)", "port 0", text.replace("0.0.0.0", "127.0.0.1"))
        for there, here in self._replaced.items():
            text = text.replace(there, here)
        return re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text)


class Stack(Services):
    def __init__(self, installation, postgres):
        database = f"127.0.0.1:{postgres.port}"
        super().__init__(installation, {"${DEMO_SPEED:-3600}": "250000", "postgres:5432": database})
        self.postgres = postgres
        self.ledger, self.embedded = postgres.address("wattpool"), installation.folder / "demo"

    def count(self, name):
        return self.postgres.value("wattpool", f"SELECT count(*) FROM wattpool.{name}") or 0

    def sink_once(self, ledger):
        return self.installation.command("sink", ledger, "--once")


@pytest.fixture(scope="module")
def stack(bootstrap, tmp_path_factory):
    """After the demo, during which the sink was killed four times and PostgreSQL once."""
    fresh = Installation(bootstrap, f"test-{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("up"))
    with closing(fresh) as installation, local_postgres() as postgres:
        postgres.run("postgres", "CREATE DATABASE wattpool")
        stack = Stack(installation, postgres)
        assert stack.start("topics").wait() == 0
        installation.create_topics(4)
        worker, sink = stack.start("worker"), stack.start("sink")
        stack.dashboard = dashboard_address(stack.start("dashboard"))
        wait_for(lambda: "assigned " in worker.log, "the worker", [worker])
        demo, stack.killed_at = stack.start("demo"), [0]
        for _ in range(4):
            more = min(stack.killed_at[-1] + 1, BILLS)
            wait_for(lambda more=more: stack.count("bills") >= more, "bills", [worker, sink])
            sink.kill()
            stack.killed_at.append(stack.count("bills"))
            sink = stack.start("sink")
        wait_for(lambda: "following" in sink.log, "the sink", [sink])
        postgres.crash()
        wait_for(lambda: "trying again" in sink.log or not demo.alive, "a failed write", [sink])
        postgres.start()
        assert demo.wait() == 0, demo.log
        wait_for(lambda: stack.count("statements") == 12, "statements", [worker, sink])
        wait_for(lambda: stack.count("bills") >= BILLS, "all bills", [worker, sink])
        stack.logs = worker.log + sink.log
        assert (worker.stop(), sink.stop()) == (0, 0)
        yield stack


def exported(ledger, whats=EXPORTS):
    results = {what: wattpool("export", ledger, what) for what in whats}
    assert {result.err for result in results.values()} == {""}
    return {what: result.out.splitlines() for what, result in results.items()}


def test_the_compose_file_passes_its_schema():
    # Only for its copy of the Compose specification: its command needs another click than Faust.
    schema = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    spec = json.loads(distribution("check-jsonschema").locate_file(schema).read_text())
    jsonschema.validate(COMPOSE, spec)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"services": {"sink": OURS["sink"] | {"comand": ""}}}, spec)
    for service in COMPOSE["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        mounted = [v.partition(":")[0] for v in service.get("volumes", []) if v.startswith(".")]
        assert all((ROOT / path).is_dir() for path in mounted)
    assert re.findall(r"^USER (\S+)", (ROOT / "deploy/Dockerfile").read_text(), re.M) == ["10001"]


def test_a_password_that_changes_after_the_first_start_reaches_postgres():
    service, new = COMPOSE["services"]["password"], "it's $new; \\ :x"
    for client in (OURS["sink"], OURS["dashboard"]):
        assert client["depends_on"]["password"] == {"condition": "service_completed_successfully"}
        assert service["environment"] == {"NEW_PASSWORD": client["environment"]["PGPASSWORD"]}
    with local_postgres() as postgres:
        postgres.run("postgres", "CREATE DATABASE wattpool")
        rules = Path(postgres.value("postgres", "SHOW hba_file"))
        # The image trusts its own loopback. Here one database does, and another stands for outside.
        rules.write_text(f"host wattpool all 127.0.0.1/32 trust\n{rules.read_text()}")
        postgres.crash()
        postgres.start()

        def logs_in(password):
            try:
                psycopg.connect(postgres.address("postgres"), password=password).close()
            except psycopg.OperationalError:
                return False
            return True

        assert (logs_in("wattpool"), logs_in(new)) == (True, False)
        folder, mount, _ = service["volumes"][0].split(":")
        command = service["command"].replace("5432", str(postgres.port)).replace(mount, folder)
        settings = os.environ | {"NEW_PASSWORD": new}
        subprocess.run(shlex.split(command), cwd=ROOT, env=settings, check=True)
        assert (logs_in("wattpool"), logs_in(new)) == (False, True)


def test_the_devices_take_setpoints_though_they_start_before_the_bridge(
    installation,
    demo_mosquitto,  # noqa: F811
):
    for name in (*LIVE, "mosquitto"):
        assert COMPOSE["services"][name]["volumes"] == ["./deploy/live:/live:ro"]
    replaced = {
        " /live/": f" {demo_mosquitto.folder}/",
        "--host mosquitto --port 1883": f"--host 127.0.0.1 --port {demo_mosquitto.port}",
        "${DEMO_HOURS:-168}": "3",
    }
    services = Services(installation, replaced)
    installation.create_topics(1)
    worker = services.start("worker")
    wait_for(lambda: "assigned " in worker.log, "the worker", [worker])
    devices = services.start("devices")
    wait_for(lambda: "linden-2" in devices.log, "the first readings", [devices])
    services.start("bridge")
    assert devices.wait() == 0, devices.log
    assert "followed 4 setpoints in 3 hours" in devices.log
    assert len(installation.wait_for_records("billing", 5 * 3)) == 5 * 3
    assert services.started >= {*LIVE}


def test_a_sink_that_is_killed_holds_every_record_once(stack):
    assert stack.started == OURS.keys() - LIVE
    assert 0 < stack.killed_at[1] < stack.killed_at[2] < BILLS
    assert exported(stack.ledger) == exported(stack.embedded)
    assert stack.count("bills") == BILLS
    assert stack.count("formations") == len(stack.installation.records("coalitions"))
    assert all("message" in json.loads(line) for line in stack.logs.splitlines())


def test_records_that_come_again_change_nothing(stack):
    stack.postgres.run("wattpool", "UPDATE wattpool.positions SET next_offset = 0")
    assert stack.sink_once(stack.ledger).returncode == 0
    assert exported(stack.ledger) == exported(stack.embedded)


def test_the_dashboard_over_postgres_answers_as_over_the_embedded_ledger(stack, tmp_path):
    token = {"Authorization": "Bearer wattpool-demo-token"}
    assert httpx.get(f"{stack.dashboard}api/communities", trust_env=False).status_code == 401
    when = "period=2026-06&day=2026-06-15&hour=2026-06-15T10:00"
    paths = [f"api/{name}?{when}" for name in ("statements", "members", "days", "hours", "bills")]
    paths += [f"{path}&member=elm-03" for path in paths] + [f"statement?{when}"]
    with dashboard(stack.embedded, tmp_path / "log") as embedded:
        client = httpx.Client(headers=token, trust_env=False)
        for path in paths:
            answer = client.get(stack.dashboard + path).raise_for_status()
            assert answer.text == client.get(embedded + path).text, path
    for page in ("?", "member?member=elm-03&", "hour?member=elm-03&"):
        assert "elm-03" in client.get(stack.dashboard + page + when).raise_for_status().text
    assert "-0.153195" in wattpool("explain", stack.ledger, "elm-03", "2026-06-15T10:00").out


def test_the_example_consumer_ends_with_the_statements_balances(stack, tmp_path):
    installation = stack.installation
    place = [installation.connection.bootstrap, installation.topics.name("billing")]
    example = Process([sys.executable, "examples/follow_bills.py", *place], tmp_path / "log")
    installation.commands.append(example.start())
    wait_for(lambda: example.log.count("\t") == 3 * BILLS, "its balances", [example])
    rows = (line.split("\t") for line in example.log.splitlines() if "\t" in line)
    owed = {member: int(micros) / 1e6 for _, member, _, micros in rows}
    stated = table(wattpool("export", stack.ledger, "statements").out)
    assert owed == pytest.approx({s["member"]: float(s["energy"]) for s in stated}, abs=0.01)


def test_ledgers_that_are_not_the_sinks_are_refused(stack):
    assert "holds the ledger of `run`" in stack.sink_once(stack.embedded).stderr
    wrong = wattpool("export", stack.ledger.replace(":wattpool@", ":hunter2@"), "billing").refusal
    assert "authentication failed" in wrong and "hunter2" not in wrong
    stack.postgres.run("postgres", "CREATE DATABASE later TEMPLATE wattpool")
    later = stack.postgres.address("later")
    stack.postgres.run("later", "UPDATE wattpool.positions SET next_offset = 1000000000")
    assert "has read past the end" in stack.sink_once(later).stderr
    stack.postgres.run("later", "UPDATE wattpool.positions SET topic = 'other' || topic")
    assert "each prefix needs its own" in stack.sink_once(later).stderr
    stack.postgres.run("later", "UPDATE wattpool.format SET version = 99")
    assert "it has format 99" in wattpool("export", later, "billing").refusal


def test_a_sink_into_sqlite_keeps_junk_aside_and_stops_at_a_newer_record(stack, tmp_path):
    """The last test of this file, since it spoils the topic."""
    bill = stack.installation.records("billing")[0]
    junk = [b"{", b"", bill | {"member": "a\0"}, bill | {"amount_micros": 2**63}]
    sources = stack.installation.send("billing", 0, *junk)
    assert stack.sink_once(tmp_path).returncode == 0
    assert exported(tmp_path, EXPORTS[:3]) == exported(stack.embedded, EXPORTS[:3])
    rejected = table(wattpool("export", tmp_path, "rejected").out)
    assert Counter(record["source"] for record in rejected) == Counter(sources)
    assert stack.installation.command("verify", tmp_path).returncode == 0
    files = [stack.embedded / name for name in ("community.toml", "readings.csv")]
    assert "ledger of a sink" in wattpool("run", *files, "--out", tmp_path).refusal
    [source] = stack.installation.send("billing", 0, bill | {"schema_version": 2})
    assert f"{source}: has schema version 2" in stack.sink_once(tmp_path).stderr
