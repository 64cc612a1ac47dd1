"""Two workers settle three communities, while faults strike in the middle of their commits."""

import shutil
import sys
from contextlib import closing
from itertools import groupby
from random import Random
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM
from typing import NamedTuple

from kafka import KafkaProducer

from harness.processes import PATIENCE_S, wait_for
from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.client.topics import STAGE_INPUTS
from tests.kafka.traffic import STRAY, TOPICS, rounds_of_messages, settled_in_one_process
from tests.kafka.trapped_worker import STEPS, set_trap, sprung_file

PARTITIONS = 2
SESSION_TIMEOUT_S = 3
SIGNALS = {
    "kill": SIGKILL,
    "pause": SIGSTOP,
    "rebalance": SIGTERM,
    "broker restart": SIGSTOP,  # holds the commit still until the broker is dead
    "wipe": SIGKILL,
}


class Fault(NamedTuple):
    kind: str
    stage: str
    step: str


def seeded_faults(seed, sets):
    """Each set of eight has a kill in every stage, and one fault of every other kind.

    Four sets kill every stage at every step.
    """
    random, stages = Random(seed), list(STAGE_INPUTS)
    steps, faults = random.sample(STEPS, len(STEPS)), []
    for turn in range(sets):
        faults += [Fault("kill", s, steps[(turn + n) % len(steps)]) for n, s in enumerate(stages)]
        others = (kind for kind in SIGNALS if kind != "kill")
        faults += [Fault(kind, random.choice(stages), random.choice(STEPS)) for kind in others]
    return random.sample(faults, len(faults))


def run_with_faults(installation, broker, seed, faults, commits="transactional"):
    """What a read-committed consumer finds and what it should find, each by topic."""
    installation.create_topics(PARTITIONS)
    with closing(Run(installation, broker, commits)) as run:
        rounds = iter(rounds_of_messages(seed, 3 * len(faults) + 2))
        run.publish(next(rounds))
        for fault in faults:
            print(fault, flush=True)
            run.suffer(fault, rounds)
        run.publish(next(rounds))
    expected = settled_in_one_process(run.sent)
    run.wait_for_the_end(expected)
    return {topic: installation.records(topic) for topic in OUTPUT_TOPICS}, expected


def assert_exactly_once(found, expected):
    for topic in OUTPUT_TOPICS:
        ours, theirs = (_in_order(topic, side[topic]) for side in (found, expected))
        repeats = len(ours) - len({record["id"] for record in ours})
        assert not repeats, f"{topic} has {repeats} repeated records"
        for one, other in zip(ours, theirs, strict=False):
            assert one == other, f"{topic} has {one} in place of {other}"
        assert len(ours) == len(theirs), f"{topic} has {len(ours)} of {len(theirs)} records"


def _in_order(topic, records):
    """A community's records keep their order, except that a block's rejections come by code."""
    return sorted(records, key=lambda record: record["id" if topic == "rejected" else "community"])


class Publisher:
    def __init__(self, installation):
        self.sent, self._installation = [], installation
        settings = installation.connection.for_kafka_python() | {"enable_idempotence": True}
        timeouts = {"delivery_timeout_ms": PATIENCE_S * 1000, "request_timeout_ms": 5000}
        self._producer = KafkaProducer(**settings, **timeouts)

    def close(self):
        self._producer.close()

    def publish(self, messages):
        topics = self._installation.topics
        for topic, group in groupby(messages, lambda m: TOPICS.get(type(m), "readings")):
            sends = [(message, self._send(topics, topic, message)) for message in group]
            for message, delivery in sends:
                place = delivery.get(PATIENCE_S)
                self.sent.append((message, (f"{place.topic}/{place.partition}", place.offset)))

    def _send(self, topics, topic, message):
        key, partition = message.community.encode(), topics.home(message.community)
        if message.community == STRAY and topic != "forecasts":
            key, partition = None, (partition + 1) % topics.partitions
        value = message.model_dump_json(exclude_none=True).encode()
        return self._producer.send(topics.name(topic), value, key, partition=partition)


class Run(Publisher):
    def __init__(self, installation, broker, commits="transactional", workers=2):
        super().__init__(installation)
        self._broker, self._trap = broker, installation.folder / "trap"
        self._launcher = [sys.executable, "-m", "tests.kafka.trapped_worker", self._trap, commits]
        self._workers = [self._start(number) for number in range(workers)]

    def suffer(self, fault, rounds):
        """A round of messages springs the trap. One comes during the fault, and one after it."""
        self._wait_until_shared_by(self._workers)
        set_trap(self._trap, fault.stage, fault.step, SIGNALS[fault.kind])
        self.publish(next(rounds))
        number = self._wait_until_sprung()
        victim, other = self._workers[number], self._workers[1 - number]
        if fault.kind == "broker restart":
            self._broker.kill()
            victim.signal(SIGCONT)
            self._broker.start()
        self.publish(next(rounds))
        if fault.kind == "pause":
            self._wait_until_shared_by([other])
            victim.signal(SIGCONT)
        elif fault.kind != "broker restart":
            assert victim.wait() == (0 if fault.kind == "rebalance" else -SIGKILL), victim.log
            if fault.kind == "wipe":
                shutil.rmtree(self._folder(number))
            self._workers[number] = self._start(number)
        self.publish(next(rounds))

    def wait_for_the_end(self, expected):
        """Each community's last statement comes from its last message, after all else."""
        last = {record["community"]: record["id"] for record in expected["statements"]}

        def arrived():
            return {r["id"] for r in self._installation.records("statements")} >= {*last.values()}

        wait_for(arrived, "the last statements", self._workers)

    def _folder(self, number):
        return self._installation.folder / f"state-{number}"

    def _start(self, number):
        return self._installation.start_worker(
            session_timeout=SESSION_TIMEOUT_S,
            launcher=self._launcher,
            state_dir=self._folder(number),
        )

    def _wait_until_shared_by(self, workers):
        shards = self._installation.topics.partitions * len(STAGE_INPUTS)

        def shared():
            try:
                running = [worker.metric("wattpool_partitions") for worker in workers]
            except OSError:
                return False  # if a worker has ended, `wait_for` shows its log
            return all(running) and sum(running) == shards

        for worker in workers:
            worker.wait_until_assigned()
        wait_for(shared, f"{len(workers)} workers to run every partition", workers)

    def _wait_until_sprung(self):
        files = [sprung_file(self._trap, worker.pid) for worker in self._workers]

        def sprung():
            ended = [worker for worker in self._workers if not worker.alive]
            found = [file for file in files if file.exists()]
            assert found or not ended, ended[0].log
            return found

        [file] = wait_for(sprung, "the trap to spring")
        file.unlink()
        return files.index(file)
