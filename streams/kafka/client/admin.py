"""Create the topics, and check that those which exist fit together."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from kafka import KafkaAdminClient
from kafka.errors import TopicAlreadyExistsError

from streams.errors import InputError
from streams.kafka.client.connection import Connection
from streams.kafka.client.topics import Topics, full_name, topic_settings

DEFAULT_PARTITIONS = 4
_BROKER_DEFAULT = -1
_ADDED_LATER = ("restatements", "unbilled", "invoices")  # the first release has none of them
_CREATION_TIMEOUT_S = 30


def create_topics(
    connection: Connection,
    prefix: str,
    partitions: int | None = None,
    replication: int | None = None,
) -> Topics:
    """Create what is missing. Without `partitions` or `replication`, follow what exists."""
    settings = _settings(prefix)
    with _admin(connection) as admin:
        found = _partition_counts(admin, prefix)
        partitions = partitions or next(iter(found.values()), DEFAULT_PARTITIONS)
        _check_counts(found, partitions)
        replication = replication or _replication(admin, list(found))
        shape = {"num_partitions": partitions, "replication_factor": replication}
        missing = {n: shape | {"configs": c} for n, c in settings.items() if n not in found}
        if missing:
            _create(admin, missing)
            _check_counts(_await_topics(admin, prefix), partitions)
    return Topics(prefix, partitions)


def existing_topics(connection: Connection, prefix: str, *, upgraded: bool = False) -> Topics:
    """`upgraded` is for a command that cannot do with the workers of an earlier release."""
    later = [full_name(prefix, topic) for topic in _ADDED_LATER]
    with _admin(connection) as admin:
        found = _partition_counts(admin, prefix)
    for name in _settings(prefix):
        if name not in found and name not in later:
            raise InputError(
                f"{connection.bootstrap} has no topic {name}; run `wattpool topics` first"
            )
    if upgraded and (missing := [name for name in later if name not in found]):
        raise InputError(
            f"{connection.bootstrap} has no topic {missing[0]}, so its workers are of an earlier "
            "release; upgrade them first. They create the new topics when they start"
        )
    partitions = next(iter(found.values()))
    _check_counts(found, partitions)
    return Topics(prefix, partitions)


def partitions_of(connection: Connection, name: str) -> int:
    with _admin(connection) as admin:
        count = sum(len(topic["partitions"]) for topic in admin.describe_topics([name]))
    if not count:
        raise InputError(
            f"{connection.bootstrap} has no topic {name}; `wattpool topics` creates and lists them"
        )
    return count


@contextmanager
def _admin(connection: Connection) -> Iterator[KafkaAdminClient]:
    with (
        connection.explaining_errors(),
        closing(KafkaAdminClient(**connection.for_kafka_python())) as admin,
    ):
        yield admin


def _settings(prefix: str) -> dict[str, dict[str, str]]:
    return {full_name(prefix, topic): settings for topic, settings in topic_settings().items()}


def _partition_counts(admin: KafkaAdminClient, prefix: str) -> dict[str, int]:
    names = list(_settings(prefix))
    counts = {topic["name"]: len(topic["partitions"]) for topic in admin.describe_topics(names)}
    return {name: counts[name] for name in names if counts.get(name)}


def _replication(admin: KafkaAdminClient, names: list[str]) -> int:
    topics = admin.describe_topics(names[:1]) if names else []
    copies = [len(part["replica_nodes"]) for topic in topics for part in topic["partitions"]]
    return min(copies, default=_BROKER_DEFAULT)


def _check_counts(found: dict[str, int], partitions: int) -> None:
    for name, count in found.items():
        if count != partitions:
            raise InputError(
                f"{name} has {count} partitions, not {partitions}. All topics need the same "
                "number, and it cannot change; to start afresh, use another --prefix"
            )


def _create(admin: KafkaAdminClient, topics: Mapping[str, object]) -> None:
    for result in admin.create_topics(topics, raise_errors=False)["topics"]:
        # Workers that start together race to create the same topics.
        if result["error_code"] not in (0, TopicAlreadyExistsError.errno):
            raise InputError(f"cannot create {result['name']}: {result['error_message']}")


def _await_topics(admin: KafkaAdminClient, prefix: str) -> dict[str, int]:
    deadline = time.monotonic() + _CREATION_TIMEOUT_S
    while len(found := _partition_counts(admin, prefix)) < len(topic_settings()):
        if time.monotonic() > deadline:
            raise InputError("the topics were created, but the brokers do not list them")
        time.sleep(0.1)
    return found
