"""Read a topic from its beginning, as a consumer that sees only committed records."""

from collections.abc import Iterator
from contextlib import closing

import orjson
from kafka import KafkaConsumer, TopicPartition

from streams.errors import InputError
from streams.kafka.connection import Connection
from streams.kafka.topics import full_name, topic_settings


def topic_named(prefix: str, topic: str) -> str:
    """The full name, from either a short or a full one."""
    return full_name(prefix, topic) if topic in topic_settings() else topic


def read_topic(connection: Connection, name: str, *, follow: bool) -> Iterator[bytes | None]:
    """The values, in order within each partition, up to the present end unless `follow`."""
    with connection.explaining_errors(), closing(_consumer(connection)) as consumer:
        if name not in consumer.topics():
            raise InputError(
                f"{connection.bootstrap} has no topic {name}; `wattpool topics` creates and "
                "lists them"
            )
        places = [TopicPartition(name, number) for number in consumer.partitions_for_topic(name)]
        consumer.assign(places)
        ends = consumer.end_offsets(places)
        while follow or any(consumer.position(place) < ends[place] for place in places):
            for place, records in consumer.poll(timeout_ms=200).items():
                yield from (r.value for r in records if follow or r.offset < ends[place])


def json_line(value: bytes | None) -> bytes:
    """An input topic may hold anything. What is not JSON is shown as a JSON string."""
    if value is None:
        return b"null\n"
    try:
        orjson.loads(value)
    except orjson.JSONDecodeError:
        return orjson.dumps(value.decode(errors="replace")) + b"\n"
    return value.replace(b"\n", b" ").replace(b"\r", b" ") + b"\n"


def _consumer(connection: Connection) -> KafkaConsumer:
    return KafkaConsumer(
        **connection.for_kafka_python(),
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        enable_auto_commit=False,
        allow_auto_create_topics=False,
        fetch_max_wait_ms=100,
        max_poll_records=5000,
    )
