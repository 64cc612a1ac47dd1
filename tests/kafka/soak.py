"""Three workers and a sink on three brokers that compact and expire, through seeded faults."""

import shutil
import time
from datetime import date
from random import Random
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM

import orjson

from harness.processes import wait_for
from settlement.model import messages
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import STAGE_INPUTS, state_topic
from tests.kafka.faults import Run
from tests.kafka.operating import COMPACTED_AT_ONCE, all_in_sync
from tests.kafka.traffic import HOURS_PER_ROUND, MONTHS_END, postings, rounds_of_messages
from tests.kafka.trapped_worker import STEPS, set_trap
from tests.scenario import at, community, hours

PARTITIONS = 3
KINDS = {
    "worker killed": 8,
    "worker hung": 14,
    "rebalance": 6,
    "stale copy": 6,
    "copy wiped": 2,
    "broker killed": 3,
    "broker hung": 3,
    "sink killed": 8,
}
_SIGNALS = {"worker hung": SIGSTOP, "rebalance": SIGTERM}
_HANDOFFS_KEPT_MS = 120_000
_AGEING = {"segment_ms": 10_000, "delete_retention_ms": 75_000}  # longer than a broker is away
_INVOICED = "fir"  # with the canaries' readings, but not timed: they wait behind its restatements


class Soak(Run):
    """A small community on each partition reports after every fault, which times the stall."""

    def __init__(self, installation, cluster, ledger, seed):
        topics = installation.create_topics(PARTITIONS)
        installation.set_topics(map(state_topic, STAGE_INPUTS), **COMPACTED_AT_ONCE | _AGEING)
        logs = [topic for topic in STAGE_INPUTS.values() if topic.endswith(".log")]
        installation.set_topics(logs, segment_ms=30_000, retention_ms=_HANDOFFS_KEPT_MS)
        super().__init__(installation, None, "in-parts", workers=3)
        self.stalls, self._cluster, self._seed = [], cluster, seed
        self._sink = installation.start_command("sink", ledger, "--metrics-port=0")
        self._random = Random(seed)
        self._canaries = {topics.home(name): name for name in (f"canary-{n}" for n in range(30))}
        self._offsets = dict.fromkeys(topics.places("billing"), 0)

    def run(self, limit=None):
        faults = [kind for kind, count in KINDS.items() for _ in range(count)]
        self._random.shuffle(faults)
        faults = faults[:limit]
        rounds = rounds_of_messages(self._seed, len(faults) + 2)
        self._first_hour = MONTHS_END - len(rounds) * HOURS_PER_ROUND // 2
        self.publish([*rounds[0], *map(self._terms, [_INVOICED, *self._canaries.values()])])
        self._wait_until_shared_by(self._workers)
        for number, kind in enumerate(faults):
            mend, since = self._strike(kind, [*rounds[number + 1], *self._orders(number)])
            self._wait_for_canaries(number)
            self.stalls.append((round(time.monotonic() - since, 1), kind))
            print(number, *self.stalls[-1], flush=True)
            mend()
            for process in (self._sink, *self._workers):
                assert process.alive, process.log
        self.publish(rounds[-1])

    def _terms(self, name, price=0.2):
        config = community(id=name, tariff={"import_price": price, "export_price": 0.1})
        return messages.ConfigureMessage(community=name, type="configure", config=config)

    def _orders(self, number):
        """Members pay, a price is restated, and March is invoiced as soon as it can be."""
        name = _INVOICED
        yield from postings(name, number)
        if number % 4 == 3:
            yield self._terms(name, round(self._random.uniform(0.2, 0.4), 3))
            yield messages.RestateMessage(community=name, type="restate")
            yield messages.RestateMessage(community="oak", type="restate")
        order = {"period": "2026-03", "date": date(2026, 5, 1)}
        yield messages.InvoiceMessage(community=name, type="invoice", **order)

    def _strike(self, kind, traffic):
        """Returns how to mend it, and when it struck."""
        if kind.startswith(("broker", "sink")):
            self.publish(traffic)
            victim = self._sink if "sink" in kind else self._random.choice(self._cluster.brokers)
            victim.signal(SIGSTOP if "hung" in kind else SIGKILL)
            return lambda: self._bring_back(victim, kind), time.monotonic()
        stage, step = self._random.choice(list(STAGE_INPUTS)), self._random.choice(STEPS)
        set_trap(self._trap, stage, step, _SIGNALS.get(kind, SIGKILL))
        self.publish(traffic)
        number = self._wait_until_sprung()
        struck, victim = time.monotonic(), self._workers[number]
        if kind == "worker hung":
            return lambda: self._wake(victim), struck
        assert victim.wait() == (0 if kind == "rebalance" else -SIGKILL), victim.log
        self._age_its_copy(number, kind)
        self._workers[number] = self._start(number)
        return lambda: None, struck

    def _wake(self, victim):
        self._wait_until_shared_by([worker for worker in self._workers if worker is not victim])
        victim.signal(SIGCONT)

    def _age_its_copy(self, number, kind):
        folder, first = self._folder(number), self._installation.folder / "first-copy"
        if not first.exists():
            shutil.copytree(folder, first)
        if kind in ("stale copy", "copy wiped"):
            shutil.rmtree(folder, ignore_errors=True)
        if kind == "stale copy":
            shutil.copytree(first, folder)

    def _bring_back(self, victim, kind):
        if "hung" in kind:
            victim.signal(SIGCONT)
        else:
            victim.wait()
            victim.start()
        if victim is not self._sink:
            wait_for(lambda: all_in_sync(self._installation), "the replicas", self._cluster.brokers)

    def _wait_for_canaries(self, number):
        span = range(first := self._first_hour + number * HOURS_PER_ROUND, first + HOURS_PER_ROUND)
        names, rows = set(self._canaries.values()), hours(span, a=1000, b=-400)
        self.publish(
            [messages.ReadingBatch(community=name, readings=rows) for name in [_INVOICED, *names]]
        )
        last = f"{at(span[-1]):%Y-%m-%dT%H:%M:%SZ}"
        with open_log(self._installation.connection) as log:

            def all_billed():
                for place, end in log.ends_of(list(self._offsets)).items():
                    for message in log.between(place, self._offsets[place], end):
                        self._offsets[place] = message.offset + 1
                        if (bill := orjson.loads(message.value))["window_start"] == last:
                            names.discard(bill["community"])
                return not names

            wait_for(all_billed, "the canaries' bills", self._workers)
