"""Generated communities and their messages, and what the Kafka benchmarks send them with."""

import asyncio
import logging
import subprocess
import sys
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import orjson
from aiokafka import AIOKafkaProducer

from harness.communities import BATTERY, MONDAY, community
from harness.installation import Installation
from harness.processes import ROOT, Process, wait_for
from streams.kafka.client.topics import Topics

INTERVAL_MINUTES = 30
INTERVALS_PER_HOUR = 60 // INTERVAL_MINUTES
BATCH_ROWS = 5_000
PEER = "quixstreams==3.28.1"

# A new topic has no leader for a moment, and the producer reports each retry.
logging.getLogger("aiokafka").setLevel(logging.ERROR)


class Message(NamedTuple):
    community: str
    value: bytes


class Population(NamedTuple):
    """One member in five has a battery; the rule and the formation are the defaults."""

    communities: int
    members: int

    def __str__(self) -> str:
        return f"{self.communities} × {self.members:,} members"

    @property
    def names(self) -> list[str]:
        return [f"street-{number}" for number in range(self.communities)]

    def configurations(self) -> Iterator[Message]:
        members = [
            {"id": f"home-{n:04}", "battery": None if n % 5 else BATTERY}
            for n in range(self.members)
        ]
        for name in self.names:
            config = community(members, id=name, interval_minutes=INTERVAL_MINUTES)
            terms = config.model_dump(mode="json", by_alias=True, exclude_unset=True)
            yield _message(name, {"type": "configure", "config": terms})

    def singles(self, hours: range) -> Iterator[Message]:
        """Interval by interval, as live meters send them."""
        for interval in _intervals(hours):
            for name in self.names:
                yield from (_message(name, row) for row in self._rows(name, interval))

    def batches(self, hours: range) -> Iterator[Message]:
        intervals, step = _intervals(hours), max(1, BATCH_ROWS // self.members)
        for first in range(0, len(intervals), step):
            for name in self.names:
                rows = [
                    r
                    for interval in intervals[first : first + step]
                    for r in self._rows(name, interval)
                ]
                yield _message(name, {"readings": rows})

    def _rows(self, name: str, interval: int) -> list[dict[str, Any]]:
        start = (MONDAY + timedelta(minutes=interval * INTERVAL_MINUTES)).isoformat()
        needs = np.random.default_rng([interval, *name.encode()]).integers(-400, 600, self.members)
        return [
            {
                "meter": f"home-{number:04}",
                "start": start,
                "import_wh": max(need_wh, 0),
                "export_wh": max(-need_wh, 0),
            }
            for number, need_wh in enumerate(needs.tolist())
        ]


def _intervals(hours: range) -> range:
    return range(hours.start * INTERVALS_PER_HOUR, hours.stop * INTERVALS_PER_HOUR)


def _message(name: str, fields: dict[str, Any]) -> Message:
    return Message(name, orjson.dumps({"community": name} | fields))


async def deliver(
    producer: AIOKafkaProducer, topics: Topics, topic: str, messages: Iterable[Message]
) -> None:
    for name, value in messages:
        await producer.send(topics.name(topic), value, name.encode(), topics.home(name))
    await producer.flush()


def publish(installation: Installation, topic: str, messages: Iterable[Message]) -> None:
    async def connected() -> None:
        async with AIOKafkaProducer(**installation.connection.for_aiokafka()) as producer:
            await deliver(producer, installation.topics, topic, messages)

    asyncio.run(connected())


def peer_command() -> list[str]:
    """Its environment is made on first use."""
    python = ROOT / ".cache/quix/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", PEER], check=True)
    return [str(python), "-P", str(ROOT / "benchmarks/peer.py")]


def start_yardstick(installation: Installation, name: str, argument: int) -> Process:
    """`peer` or one of `benchmarks.yardsticks`, ready for input. It ends with the installation."""
    command = [sys.executable, "-m", "benchmarks.yardsticks", name]
    if name == "peer":  # which shows that it is ready by taking a first reading
        command = peer_command()
        publish(installation, "readings", [next(Population(1, 1).singles(range(1)))])
    command += [installation.connection.bootstrap, installation.prefix, str(argument)]
    process = Process(command, installation.folder / f"{name}.log").start()
    installation.commands.append(process)
    wait_for(lambda: "ready" in process.log, name, [process])
    return process
