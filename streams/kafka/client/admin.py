"""Create the topics, and check that those which exist fit together and are safe."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec

from settlement.model.messages import INPUT_TOPICS
from settlement.model.records import OUTPUT_TOPICS
from streams.errors import InputError
from streams.kafka.client.connection import (
    KAFKA_ERRORS,
    REQUEST_TIMEOUT_S,
    Connection,
    NotAllowedError,
)
from streams.kafka.client.topics import (
    ANSWERS,
    BROKERS_TIME,
    HISTORY,
    ORDER,
    QUESTIONS,
    STATUS,
    Topics,
    full_name,
    topic_settings,
)

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
REBUILD = "Restore the whole cluster from a backup, or make a new prefix with `wattpool rebuild`"
_SAFE_COPIES = 3
_IN_SYNC, _POLICY = "min.insync.replicas", "cleanup.policy"
# The first release did not create these topics.
_ADDED_LATER = (
    "restatements",
    "unbilled",
    "invoices",
    "postings",
    "schedules",
    ORDER,
    HISTORY,
    QUESTIONS,
    ANSWERS,
    STATUS,
)
_CREATION_TIMEOUT_S, _COPYING_TIMEOUT_S = 30, 120

_Found = dict[str, dict[str, Any]]  # by the topic's name without the prefix


class Identity(NamedTuple):
    """The ids of a cluster and its topics, which change if either is replaced."""

    cluster: str
    topic_ids: dict[str, str]
    partitions: int  # the largest partition count of any topic


class TopicInfo(NamedTuple):
    name: str
    partitions: int
    replicas: int
    in_sync: int | None  # min.insync.replicas; None if the user may not read it


def create_topics(
    connection: Connection,
    prefix: str,
    partitions: int | None = None,
    replication: int | None = None,
    *,
    rebuilt: bool = False,
) -> Topics:
    """Create missing topics and apply missing settings. Defaults follow the existing topics."""
    with _admin(connection) as admin:
        found = _existing(admin, prefix)
        missing = [topic for topic in topic_settings() if topic not in found]
        if not rebuilt:
            _refuse_to_replace(admin, found, missing, prefix)
        topics = Topics(prefix, partitions or _partitions(found) or DEFAULT_PARTITIONS)
        _check_counts(found, topics)
        found = _create(admin, topics, missing, replication or _replication(admin, found))
        if replication:
            _add_replicas(admin, prefix, found, replication)
        _set_and_check(admin, topics, _existing(admin, prefix))
    return topics


def create_history(
    connection: Connection, old: Topics, prefix: str, partitions: int, replication: int | None
) -> Topics:
    """Create only the topic `history`, which keeps workers off the prefix during a rebuild."""
    topics = Topics(prefix, partitions)
    with _admin(connection) as admin:
        if (found := _existing(admin, prefix)).keys() - {HISTORY}:
            raise InputError(f"{prefix} has topics already; a rebuild needs a new prefix")
        if found:  # left by an interrupted rebuild
            admin.delete_topics([topics.name(HISTORY)])
            _await(lambda: not _existing(admin, prefix), "the old history is not deleted")
        replication = replication or _replication(admin, _existing(admin, old.prefix))
        _create(admin, topics, [HISTORY], replication)
    return topics


def existing_topics(connection: Connection, prefix: str, *, upgraded: bool = False) -> Topics:
    """Check and return a prefix's topics. With `upgraded`, later releases' topics must exist too.

    A user may be allowed only the topics that it needs, so only those that it can see count.
    """
    with _admin(connection) as admin:
        described = _describe_all(admin, prefix)
    found = {topic: about for topic, about in described.items() if about["partitions"]}
    if not found:
        _refuse_unauthorized(described)
    unknown = errors.UnknownTopicOrPartitionError.errno
    missing = [topic for topic, about in described.items() if about["error_code"] == unknown]
    for topic in missing:
        if topic not in _ADDED_LATER:
            name = full_name(prefix, topic)
            raise InputError(
                f"{connection.bootstrap} has no topic {name}; run `wattpool topics` first"
            )
    if upgraded and missing:
        raise InputError(
            f"{connection.bootstrap} has no topic {full_name(prefix, missing[0])}, so its workers "
            "are of an earlier release; upgrade them first. They create the new topics when they "
            "start"
        )
    topics = Topics(prefix, _partitions(found))
    _check_counts(found, topics)
    return topics


def partition_counts(connection: Connection, prefix: str) -> dict[str, int]:
    """Return the partition count of each of a prefix's topics that still exists."""
    with _admin(connection) as admin:
        return {topic: len(t["partitions"]) for topic, t in _existing(admin, prefix).items()}


def identity_of(connection: Connection, prefix: str) -> Identity:
    with _admin(connection) as admin:
        found = {topic: t for topic, t in _describe_all(admin, prefix).items() if t["partitions"]}
        ids = {topic: str(about["topic_id"] or "") for topic, about in found.items()}
        most = max((len(about["partitions"]) for about in found.values()), default=0)
        return Identity(str(admin.describe_cluster()["cluster_id"]), ids, most)


def list_topics(connection: Connection, topics: Topics) -> list[TopicInfo]:
    with _admin(connection) as admin:
        found, settings = _existing(admin, topics.prefix), _settings(admin, topics)
    in_sync = {topic: int(config[_IN_SYNC]) for topic, config in settings.items()}
    return [
        TopicInfo(topics.name(topic), topics.partitions, _replicas([about]), in_sync.get(topic))
        for topic, about in found.items()
    ]


def partitions_of(connection: Connection, name: str) -> int:
    with _admin(connection) as admin:
        [about] = admin.describe_topics([name])
    _refuse_unauthorized({name: about})
    if not about["partitions"]:
        raise InputError(
            f"{connection.bootstrap} has no topic {name}; `wattpool topics` creates and lists them"
        )
    return len(about["partitions"])


@contextmanager
def _admin(connection: Connection) -> Iterator[KafkaAdminClient]:
    reached = connection
    with suppress(*KAFKA_ERRORS):  # if none answers, kafka-python says so
        reached = asyncio.run(connection.answering()) if connection.servers[1:] else connection
    settings = reached.for_kafka_python() | {"request_timeout_ms": 2000 * REQUEST_TIMEOUT_S}
    with connection.explaining_errors(), closing(KafkaAdminClient(**settings)) as admin:
        yield admin


def _describe_all(admin: KafkaAdminClient, prefix: str) -> _Found:
    names = {topic: full_name(prefix, topic) for topic in topic_settings()}
    answers = {about["name"]: about for about in admin.describe_topics(list(names.values()))}
    return {topic: answers[name] for topic, name in names.items()}


def _existing(admin: KafkaAdminClient, prefix: str) -> _Found:
    _refuse_unauthorized(described := _describe_all(admin, prefix))
    return {topic: about for topic, about in described.items() if about["partitions"]}


def _refuse_unauthorized(described: _Found) -> None:
    for about in described.values():
        if about["error_code"] == errors.TopicAuthorizationFailedError.errno:
            raise NotAllowedError(f"Describe on the topic {about['name']}")


def _partitions(found: _Found) -> int:
    return next((len(about["partitions"]) for about in found.values()), 0)


def _replicas(topics: Iterable[dict[str, Any]]) -> int:
    return min((len(p["replica_nodes"]) for t in topics for p in t["partitions"]), default=0)


def _brokers(admin: KafkaAdminClient) -> list[int]:
    return sorted(broker["broker_id"] for broker in admin.describe_cluster()["brokers"])


def _replication(admin: KafkaAdminClient, found: _Found) -> int:
    return _replicas(found.values()) or min(len(_brokers(admin)), _SAFE_COPIES)


def _refuse_to_replace(
    admin: KafkaAdminClient, found: _Found, missing: list[str], prefix: str
) -> None:
    """Refuse to recreate a deleted topic that the stages depend on, once workers have run."""
    lost = [topic for topic in missing if topic not in (*OUTPUT_TOPICS, *_ADDED_LATER)]
    places = [
        TopicPartition(about["name"], part["partition_index"])
        for topic, about in found.items()
        for part in about["partitions"]
        if topic not in INPUT_TOPICS and part["leader_id"] >= 0
    ]
    if not (lost and places):
        return
    try:
        ends = admin.list_partition_offsets(dict.fromkeys(places, OffsetSpec.LATEST))
    except (errors.UnknownTopicOrPartitionError, errors.NotLeaderForPartitionError):
        return  # another worker has only just created it. Each stage checks its own state too
    used = {place.topic for place, end in ends.items() if end.offset}
    if not used or lost[0] in _existing(admin, prefix):
        return
    if used == {full_name(prefix, HISTORY)}:
        raise InputError(f"the rebuild of {prefix} has not finished; wait, or run it again")
    raise InputError(
        f"{full_name(prefix, lost[0])} has been deleted, while {min(used)} shows that workers have "
        f"run. With an empty one they would issue bills again, or lose readings. {REBUILD}"
    )


def _check_counts(found: _Found, topics: Topics) -> None:
    for about in found.values():
        if (count := len(about["partitions"])) != topics.partitions:
            raise InputError(
                f"{about['name']} has {count} partitions, not {topics.partitions}. All topics need "
                "the same number, and it cannot change; `wattpool rebuild` makes a new prefix with "
                "another"
            )


def _create(admin: KafkaAdminClient, topics: Topics, names: list[str], replication: int) -> _Found:
    shape = {"num_partitions": topics.partitions, "replication_factor": replication}
    in_sync = {_IN_SYNC: "2"} if replication >= _SAFE_COPIES else {}
    wanted = {topics.name(n): shape | {"configs": topic_settings()[n] | in_sync} for n in names}
    for result in admin.create_topics(wanted, raise_errors=False)["topics"] if wanted else ():
        if result["error_code"] == errors.TopicAuthorizationFailedError.errno:
            raise NotAllowedError(f"Create on the topic {result['name']}")
        # Workers that start together race to create the same topics.
        if result["error_code"] not in (0, errors.TopicAlreadyExistsError.errno):
            raise InputError(f"cannot create {result['name']}: {result['error_message']}")
    _await(
        lambda: _existing(admin, topics.prefix).keys() >= set(names),
        "the topics were created, but the brokers do not list them",
    )
    _check_counts(found := _existing(admin, topics.prefix), topics)
    return found


def _add_replicas(admin: KafkaAdminClient, prefix: str, found: _Found, replication: int) -> None:
    moves, brokers = dict[TopicPartition, list[int]](), _brokers(admin)
    for about in found.values():
        for part in about["partitions"]:
            if len(nodes := part["replica_nodes"]) < replication:
                turn = len(moves) % len(brokers)
                others = [node for node in brokers[turn:] + brokers[:turn] if node not in nodes]
                place = TopicPartition(about["name"], part["partition_index"])
                moves[place] = [*nodes, *others][:replication]
    if not moves:
        return
    if replication > len(brokers):
        raise InputError(
            f"option `replication` {replication}: the cluster has {len(brokers)} brokers"
        )
    try:
        refusals = admin.alter_partition_reassignments(moves)
    except errors.ClusterAuthorizationFailedError:
        raise NotAllowedError("Alter on the cluster, which adding replicas needs") from None
    for place, error in refusals.items():
        if error:
            raise InputError(f"cannot add replicas to {place.topic}: {error.__name__}")

    def copied() -> bool:
        parts = (p for about in _existing(admin, prefix).values() for p in about["partitions"])
        return all(len(part["isr_nodes"]) >= replication for part in parts)

    _await(
        copied, "the new replicas are still being filled; run this again later", _COPYING_TIMEOUT_S
    )


def _settings(admin: KafkaAdminClient, topics: Topics) -> dict[str, dict[str, str]]:
    """Return the settings that wattpool checks, for each topic that this user may describe."""
    keys = [_IN_SYNC, _POLICY, *BROKERS_TIME]
    asked = [ConfigResource("TOPIC", topics.name(topic), keys) for topic in topic_settings()]
    try:
        answers = admin.describe_configs(asked, config_filter="all").get("topic", {})
    except errors.TopicAuthorizationFailedError:
        return {}
    return {
        topics.short(name): {key: config[key]["value"] for key in keys}
        for name, config in answers.items()
        if config
    }


def _set_and_check(admin: KafkaAdminClient, topics: Topics, found: _Found) -> None:
    changes = []
    for topic, has in _settings(admin, topics).items():
        needs, name = topic_settings()[topic], topics.name(topic)
        if has[_POLICY] != needs[_POLICY]:
            raise InputError(
                f"{name} has {_POLICY}={has[_POLICY]}, under which it loses what wattpool needs; "
                f"set it to {needs[_POLICY]}"
            )
        wanted = {key: needs[key] for key in BROKERS_TIME if has[key] != needs.get(key, has[key])}
        in_sync = min(len(part["isr_nodes"]) for part in found[topic]["partitions"])
        if _replicas([found[topic]]) >= _SAFE_COPIES and int(has[_IN_SYNC]) < 2 <= in_sync:
            wanted[_IN_SYNC] = "2"
        changes += [ConfigResource("TOPIC", name, wanted)] if wanted else []
    answers = admin.alter_configs(changes, raise_on_unknown=False)["topic"] if changes else {}
    for change in changes:
        if answers[change.name] != "OK":
            log.warning("%s needs %s: %s", change.name, change.configs, answers[change.name])


def _await(condition: Callable[[], bool], fault: str, seconds: float = _CREATION_TIMEOUT_S) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise InputError(fault)
        time.sleep(0.1)
