"""A broker and workers as child processes, and one set of topics with its clients."""

import asyncio
import json
import os
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, closing, contextmanager

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource
from kafka.errors import KafkaError
from prometheus_client.parser import text_string_to_metric_families

from harness.processes import PATIENCE_S, ROOT, WATTPOOL, Process, free_port, http_get, wait_for
from streams.kafka.client.admin import create_topics
from streams.kafka.client.connection import Connection
from streams.kafka.worker.lag import LagWatcher


def answers(bootstrap):
    try:
        with closing(KafkaAdminClient(**Connection(bootstrap).for_kafka_python())) as admin:
            return bool(admin.describe_cluster()["brokers"])
    except KafkaError:
        return False


class Broker(Process):
    """Keeps its log in `folder`, so it can be killed and started again."""

    def __init__(self, folder, environment=None):
        self._port = free_port()
        self.bootstrap = f"127.0.0.1:{self._port}"
        super().__init__(
            [str(ROOT / "deploy/broker/run.sh"), str(self._port)],
            folder / "broker.log",
            {"WATTPOOL_BROKER_DATA": str(folder / "data")} | (environment or {}),
        )

    def start(self):
        return self.launch().wait_until_up()

    def launch(self):
        return super().start()

    def wait_until_up(self):
        # A client that is refused backs off for seconds.
        wait_for(lambda: self._listens() and answers(self.bootstrap), "the broker", [self])
        return self

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0


@contextmanager
def local_broker(folder, environment=None):
    broker = Broker(folder, environment)
    try:
        yield broker.start()
    finally:
        broker.kill()
        shutil.rmtree(folder / "data", ignore_errors=True)


# Retention and compaction within seconds, where Kafka takes minutes or days by default.
AGEING = """
log.retention.check.interval.ms=500
log.initial.task.delay.ms=500
log.cleaner.backoff.ms=500
"""


class Cluster:
    def __init__(self, folder, size=3):
        controllers = " ".join(str(free_port()) for _ in range(size))
        self.brokers = []
        for node in range(1, size + 1):
            (home := folder / f"node-{node}").mkdir()
            settings = {"CONTROLLERS": controllers, "NODE": str(node), "PROPERTIES": AGEING}
            self.brokers.append(
                Broker(home, {f"WATTPOOL_BROKER_{k}": v for k, v in settings.items()})
            )
        self.bootstrap = ",".join(broker.bootstrap for broker in self.brokers)


@contextmanager
def local_cluster(folder):
    cluster = Cluster(folder)
    with ExitStack() as stack:
        stack.callback(lambda: [shutil.rmtree(data) for data in folder.glob("node-*/data")])
        for broker in cluster.brokers:
            stack.callback(broker.launch().kill)
        for broker in cluster.brokers:
            broker.wait_until_up()
        yield cluster


class Worker(Process):
    def wait_until_assigned(self):
        wait_for(lambda: "assigned " in self.log, "an assignment", [self])
        return self

    def wait_until_running(self, partitions):
        self.wait_until_assigned().wait_for_metric(partitions, "wattpool_partitions")
        return self

    def wait_for_metric(self, value, name, **labels):
        """A counter moves just after the commit that consumers can already see."""
        wait_for(lambda: self.metric(name, **labels) == value, f"{name} to be {value}", [self])

    @property
    def address(self):
        pattern = r"metrics at http://(\S+)/metrics"
        return wait_for(lambda: re.findall(pattern, self.log), "the metrics' address", [self])[-1]

    def status_of(self, path):
        return http_get(f"http://{self.address}{path}")[0]

    def metrics_text(self):
        return http_get(f"http://{self.address}/metrics")[1]

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.metrics_text())
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )


class Installation:
    """One prefix on a broker, with its workers."""

    def __init__(self, bootstrap, prefix, folder):
        self.connection = Connection(bootstrap)
        self.prefix = prefix
        self.folder = folder
        self.state_dir = folder / "state"
        self.workers = []
        self.commands = []
        self.environment = {}  # for the commands and workers started from now on
        self.use_listener(bootstrap)

    def use_listener(self, bootstrap):
        """For commands and workers. The test's own clients stay on the first."""
        self._flags = ["--bootstrap", bootstrap, "--prefix", self.prefix]

    def create_topics(self, partitions):
        self.topics = create_topics(self.connection, self.prefix, partitions)
        return self.topics

    def admin(self):
        return closing(KafkaAdminClient(**self.connection.for_kafka_python()))

    def set_topics(self, topics, **settings):
        """Settings are named with `_` for `.`."""
        named = {key.replace("_", "."): str(value) for key, value in settings.items()}
        resources = [ConfigResource("TOPIC", self.topics.name(topic), named) for topic in topics]
        with self.admin() as admin:
            answers = admin.alter_configs(resources, raise_on_unknown=False)["topic"]
            assert set(answers.values()) == {"OK"}, answers

            def shown():
                found = admin.describe_configs(resources, config_filter="all")["topic"].values()
                return all(own[key]["value"] == named[key] for own in found for key in named)

            wait_for(shown, "the broker to learn of the settings from its controller")

    def command(self, *arguments):
        flags = (
            self._flags[:2] if arguments[0] == "verify" else self._flags
        )  # a ledger has a prefix
        command = [*WATTPOOL, *map(str, arguments), *flags]
        env = os.environ | self.environment
        return subprocess.run(
            command, capture_output=True, text=True, cwd=ROOT, env=env, timeout=PATIENCE_S
        )

    def start_command(self, *arguments, launcher=WATTPOOL):
        log_path = self.folder / f"command-{len(self.commands)}.log"
        command = [*launcher, *map(str, arguments), *self._flags]
        self.commands.append(Process(command, log_path, self.environment))
        return self.commands[-1].start()

    def start_worker(
        self, *stages, session_timeout=6, launcher=WATTPOOL, state_dir=None, options=()
    ):
        flags = [*options, *(f"--stage={stage}" for stage in stages)]
        flags.append(f"--state-dir={state_dir or self.state_dir}")
        flags += [f"--session-timeout={session_timeout}", "--metrics-port=0"]
        log_path = self.folder / f"worker-{len(self.workers)}.log"
        command = [*launcher, "worker", *flags, *self._flags]
        self.workers.append(Worker(command, log_path, self.environment).start())
        return self.workers[-1]

    def send(self, topic, partition, *values, key=None, timestamp_ms=None, **settings):
        """Dictionaries go as JSON; bytes and None as they are. Returns each one's source."""
        name = self.topics.name(topic)
        encoded = [json.dumps(v).encode() if isinstance(v, dict) else v for v in values]
        with closing(KafkaProducer(**self.connection.for_kafka_python(), **settings)) as producer:
            place = {"partition": partition, "timestamp_ms": timestamp_ms}
            sent = [producer.send(name, value, key, **place) for value in encoded]
            return [f"{name}/{partition}:{each.get(PATIENCE_S).offset}" for each in sent]

    def records(self, topic):
        """Read with another client library than the workers', as a stranger's consumer would."""
        settings = self.connection.for_kafka_python() | {
            "isolation_level": "read_committed",
            "auto_offset_reset": "earliest",
            "fetch_max_wait_ms": 20,
            "max_poll_records": 10_000,
            "check_crcs": False,  # in pure Python, they take longer than the settlement
        }
        places = [TopicPartition(self.topics.name(topic), n) for n in range(self.topics.partitions)]
        records = []
        with closing(KafkaConsumer(**settings)) as consumer:
            consumer.assign(places)
            ends = consumer.end_offsets(places)
            while any(consumer.position(place) < ends[place] for place in places):
                for messages in consumer.poll(timeout_ms=50).values():
                    records += [json.loads(message.value) for message in messages]
        return records

    def wait_for_records(self, topic, count):
        """All that a read-committed consumer sees, once that is at least `count` records."""

        def enough():
            records = self.records(topic)
            return len(records) >= count and records

        return wait_for(enough, f"{count} records on {topic}", [w for w in self.workers if w.alive])

    def wait_until_idle(self):
        """Until no stage has lag or parked work. What is still on `control` does not count."""

        def idle():
            stages = asyncio.run(LagWatcher(self.connection, self.topics).measure_once())
            return not any(b.offsets + b.noted.parked for own in stages.values() for b in own)

        # Twice, as a commit does not reach all its partitions at the same moment.
        wait_for(lambda: idle() and idle(), "idle stages", [w for w in self.workers if w.alive])

    def close(self):
        for process in self.workers + self.commands:
            process.kill()
