"""The least that Faust and Kafka can do, for comparison. Each runs as a process of its own."""

import asyncio
import sys
from itertools import pairwise
from tempfile import TemporaryDirectory
from typing import Any

import faust
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

HOPS = ("readings", "intake.log", "formation.log", "dispatch.log", "billing")


async def idle(bootstrap: str, prefix: str, count: int) -> None:
    """A Faust agent with the default settings, which takes `count` readings and does nothing."""
    done = asyncio.Event()

    async def agent(stream: Any) -> None:
        seen = 0
        async for _ in stream:
            if (seen := seen + 1) == count:
                done.set()

    async def assigned(*_: object, **__: object) -> None:
        print("ready", flush=True)

    with TemporaryDirectory() as folder:
        app = faust.App(
            prefix,
            broker=f"kafka://{bootstrap}",
            loop=asyncio.get_running_loop(),
            datadir=folder,
            web_enabled=False,
            topic_disable_leader=True,
            stream_recovery_delay=0,
        )
        app.agent(app.topic(f"{prefix}.readings"), name="idle")(agent)
        app.on_partitions_assigned.connect(assigned)
        await app.start()
        await done.wait()
    print("done", flush=True)
    await asyncio.Event().wait()


async def relay(bootstrap: str, prefix: str, partitions: int) -> None:
    """Four hops that pass each message on unread, with one transaction for what has arrived."""
    async with asyncio.TaskGroup() as hops:
        for source, target in pairwise(f"{prefix}.{topic}" for topic in HOPS):
            for partition in range(partitions):
                hops.create_task(_hop(bootstrap, TopicPartition(source, partition), target))
        print("ready", flush=True)


async def _hop(bootstrap: str, source: TopicPartition, target: str) -> None:
    name = f"{source.topic}-{source.partition}"
    async with (
        AIOKafkaProducer(
            bootstrap_servers=bootstrap, transactional_id=name, retry_backoff_ms=20
        ) as producer,
        AIOKafkaConsumer(
            bootstrap_servers=bootstrap,
            isolation_level="read_committed",
            auto_offset_reset="earliest",
        ) as consumer,
    ):
        consumer.assign([source])
        while True:
            if records := (await consumer.getmany(timeout_ms=1000)).get(source):
                async with producer.transaction():
                    for record in records:
                        await producer.send(target, record.value, record.key, source.partition)
                    offsets = {source: records[-1].offset + 1}
                    await producer.send_offsets_to_transaction(offsets, name)


if __name__ == "__main__":
    which, bootstrap, prefix, number = sys.argv[1:]
    asyncio.run({"idle": idle, "relay": relay}[which](bootstrap, prefix, int(number)))
