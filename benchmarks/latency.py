"""From an hour's last reading to its last bill, beside a bare relay with as many transactions.

Every member sends the hour's last interval as a message of its own. wattpool turns those into one
bill each, and the relay passes them on, so both read and write equally many records.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.fairness import earlier_release
from benchmarks.sites import broker, cpu_seconds, site, start_workers
from benchmarks.table import Row, print_table
from benchmarks.traffic import Message, Population, deliver, publish, start_yardstick
from benchmarks.usage import parser_for
from harness.installation import Installation, Worker
from harness.processes import PATIENCE_S, WATTPOOL
from streams.kafka.client.topics import Topics

WARM_UP_HOURS = 2
LULL_S = 0.3


class Case(NamedTuple):
    population: Population
    hours: int
    apart_s: float  # between one community's readings and the next one's
    timing: str
    most: int = 2  # times the relay's delay

    @property
    def partitions(self) -> int:
        return min(self.population.communities, 4)


CASES = (
    Case(Population(1, 1_000), 100, 0.0, ""),
    Case(Population(100, 20), 4, 0.1, ", over 10 s"),
    Case(Population(100, 20), 10, 0.0, ", all at once", 3),
)


async def arrivals(consumer: AIOKafkaConsumer, population: Population) -> dict[str, float]:
    """When each community's last record of the hour came."""
    seen: Counter[bytes] = Counter()
    times: dict[str, float] = {}
    async with asyncio.timeout(PATIENCE_S):
        while len(times) < population.communities:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                seen.update(record.key for record in records)
            complete = (key.decode() for key, count in seen.items() if count == population.members)
            times = dict.fromkeys(complete, time.perf_counter()) | times
    return times


async def departures(
    producer: AIOKafkaProducer, topics: Topics, messages: list[Message], apart_s: float
) -> dict[str, float]:
    """When each community's last reading was handed to the producer."""
    times = {}
    for name, own in groupby(messages, lambda message: message.community):
        for _, value in own:
            await producer.send(topics.name("readings"), value, name.encode(), topics.home(name))
        times[name] = time.perf_counter()
        await asyncio.sleep(apart_s)
    return times


class Measured(NamedTuple):
    delays_ms: list[float]
    cpu_ms: float  # the worker's, for each community and hour


async def live_hours(installation: Installation, case: Case, worker: Worker | None) -> Measured:
    topics, settings, delays = installation.topics, installation.connection.for_aiokafka(), []
    everyone = case.population.communities * case.population.members
    async with (
        AIOKafkaProducer(**settings) as producer,
        AIOKafkaConsumer(
            **settings, isolation_level="read_committed", auto_offset_reset="earliest"
        ) as consumer,
    ):
        billing = topics.name("billing")
        consumer.assign([TopicPartition(billing, n) for n in range(topics.partitions)])
        for hour in range(WARM_UP_HOURS + case.hours):
            if hour == WARM_UP_HOURS:
                before_s = cpu_seconds(worker) if worker else 0
            messages = list(case.population.singles(range(hour, hour + 1)))
            if worker:
                await deliver(producer, topics, "readings", messages[:-everyone])
                taken = (hour + 1) * len(messages) - everyone
                worker.wait_for_metric(taken, "wattpool_readings_total", stage="settlement")
            await asyncio.sleep(LULL_S)
            sent, came = await asyncio.gather(
                departures(producer, topics, messages[-everyone:], case.apart_s),
                arrivals(consumer, case.population),
            )
            if hour >= WARM_UP_HOURS:
                delays += [1000 * (came[name] - sent[name]) for name in sent]
        spent_s = cpu_seconds(worker) - before_s if worker else 0
    return Measured(delays, 1000 * spent_s / len(delays))


def settled(bootstrap: str, case: Case, launcher: list[str]) -> Measured:
    with site(bootstrap, case.partitions) as installation:
        publish(installation, "control", case.population.configurations())
        [worker] = start_workers(installation, 1, launcher)
        return asyncio.run(live_hours(installation, case, worker))


def case_rows(bootstrap: str, case: Case) -> Iterator[Row]:
    with site(bootstrap, case.partitions) as installation:
        start_yardstick(installation, "relay", case.partitions)
        relay = asyncio.run(live_hours(installation, case, None))
    ours = settled(bootstrap, case, WATTPOOL)
    names = (
        f"Median delay, {case.population}{case.timing}, against a relay",
        "Its 99th percentile",
    )
    for what, percent in zip(names, (50, 99), strict=True):
        measured, against = (float(np.percentile(one.delays_ms, percent)) for one in (ours, relay))
        ratio = measured / against
        figures = f"{measured:,.0f} ms", f"{against:,.0f} ms"
        yield Row(what, *figures, ratio, f"≤ {case.most}", ratio <= case.most)
    if case.population.communities > 1:
        earlier = settled(bootstrap, case, earlier_release())
        what = "The worker's CPU for a community's live hour, against the second release's"
        figures = f"{ours.cpu_ms:.1f} ms", f"{earlier.cpu_ms:.1f} ms"
        yield Row(what, *figures, ratio := ours.cpu_ms / earlier.cpu_ms, "≤ 1", ratio <= 1)


def measure() -> list[Row]:
    with broker() as bootstrap:
        return [row for case in CASES for row in case_rows(bootstrap, case)]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    print_table(measure())
