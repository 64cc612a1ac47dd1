"""From an hour's last reading to its last bill, beside a bare relay with as many transactions."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.sites import broker, site, start_workers
from benchmarks.table import Row, print_table
from benchmarks.traffic import Message, Population, deliver, publish, start_yardstick
from streams.kafka.topics import Topics
from tests.kafka.processes import PATIENCE_S, Installation

WARM_UP_HOURS = 3
# Who, for how many hours, the seconds between two communities' last readings, and the seconds
# in which the readings before them are worked off.
CASES = (
    (Population(1, 1_000), 100, 0.0, 0.5),
    (Population(100, 20), 5, 0.1, 3.0),
    (Population(100, 20), 10, 0.0, 3.0),
)


async def arrivals(consumer: AIOKafkaConsumer, communities: int, each: int) -> dict[str, float]:
    """When each community's last record of the hour came."""
    seen: Counter[bytes] = Counter()
    times: dict[str, float] = {}
    async with asyncio.timeout(PATIENCE_S):
        while len(times) < communities:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                seen.update(record.key for record in records)
            now = time.perf_counter()
            times = {key.decode(): now for key, count in seen.items() if count == each} | times
    return times


async def send_apart(
    producer: AIOKafkaProducer, topics: Topics, messages: list[Message], apart_s: float
) -> dict[str, float]:
    times = {}
    for name, value in messages:
        times[name] = time.perf_counter()
        await producer.send(topics.name("readings"), value, name.encode(), topics.home(name))
        await asyncio.sleep(apart_s)
    return times


async def delays_ms(
    installation: Installation,
    population: Population,
    hours: int,
    apart_s: float,
    lull_s: float,
    *,
    relayed: bool,
) -> list[float]:
    """The relay gets only the last readings, and so writes one record for a community's hour."""
    topics, settings, delays = installation.topics, installation.connection.for_aiokafka(), []
    async with (
        AIOKafkaProducer(**settings) as producer,
        AIOKafkaConsumer(
            **settings, isolation_level="read_committed", auto_offset_reset="earliest"
        ) as consumer,
    ):
        billing = topics.name("billing")
        consumer.assign([TopicPartition(billing, n) for n in range(topics.partitions)])
        for hour in range(WARM_UP_HOURS + hours):
            messages = list(population.singles(range(hour, hour + 1)))
            last = {message.community: message for message in messages}
            if not relayed:
                earlier = (m for m in messages if m is not last[m.community])
                await deliver(producer, topics, "readings", earlier)
            await asyncio.sleep(lull_s)
            sent, came = await asyncio.gather(
                send_apart(producer, topics, list(last.values()), apart_s),
                arrivals(consumer, len(last), 1 if relayed else population.members),
            )
            if hour >= WARM_UP_HOURS:
                delays += [1000 * (came[name] - sent[name]) for name in last]
    return delays


def case_rows(
    bootstrap: str, population: Population, hours: int, apart_s: float, lull_s: float
) -> Iterator[Row]:
    partitions, case = min(population.communities, 4), (population, hours, apart_s, lull_s)
    with site(bootstrap, partitions) as installation:
        start_yardstick(installation, "relay", partitions)
        relay = asyncio.run(delays_ms(installation, *case, relayed=True))
    with site(bootstrap, partitions) as installation:
        publish(installation, "control", population.configurations())
        start_workers(installation, 1)
        ours = asyncio.run(delays_ms(installation, *case, relayed=False))
    spread = f", {apart_s} s apart" if apart_s else ", all at once" * (partitions > 1)
    names = (f"Median delay, {population}{spread}, against a relay", "Its 99th percentile")
    for what, percent in zip(names, (50, 99), strict=True):
        measured, against = (float(np.percentile(delays, percent)) for delays in (ours, relay))
        ratio = measured / against
        yield Row(what, f"{measured:,.0f} ms", f"{against:,.0f} ms", ratio, "≤ 2", ratio <= 2)


def measure() -> list[Row]:
    with broker() as bootstrap:
        return [row for case in CASES for row in case_rows(bootstrap, *case)]


if __name__ == "__main__":
    print_table(measure())
