"""What an operator does to a cluster, and the two members at 1 kWh an hour that it is done to."""

from collections import Counter
from contextlib import closing
from datetime import timedelta

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec

from harness.processes import wait_for
from tests.cli.driver import wattpool
from tests.kafka.test_worker import FIRST, configure


def terms(community, price=0.3, members="ab"):
    return configure(community, members, tariff={"import_price": price, "export_price": 0.1})


def kwh_each(community, hours, members="ab"):
    starts = [(FIRST + timedelta(hours=hour)).isoformat() for hour in hours]
    energy = {"import_wh": 1000, "export_wh": 0}
    rows = [{"meter": meter, "start": start} | energy for start in starts for meter in members]
    return {"community": community, "readings": rows}


def publish(kafka, *messages):
    """One after the other, each to its community's partition."""
    for message in messages:
        topic = "control" if "config" in message else "readings"
        kafka.send(topic, kafka.topics.home(message["community"]), message)


def totals(bills):
    owed = Counter()
    for bill in bills:
        owed[bill["community"]] += bill["adjustment_micros"]
    return {community: micros / 1e6 for community, micros in owed.items()}


def command(kafka, *arguments, prefix=None):
    """In this process, which saves a start."""
    flags = "--bootstrap", kafka.connection.bootstrap, "--prefix", prefix or kafka.prefix
    return wattpool(*arguments, *flags[: 2 if arguments[0] == "verify" else None])


def refusal_of_a_worker(kafka):
    worker = kafka.start_worker()
    assert worker.wait() == 2, worker.log
    return worker.log.rpartition("error: ")[2]


def offsets(kafka, topic, which=OffsetSpec.LATEST):
    places = [TopicPartition(*place) for place in kafka.topics.places(topic)]
    with kafka.admin() as admin:
        found = admin.list_partition_offsets(dict.fromkeys(places, which))
    return [found[place].offset for place in places]


def all_in_sync(kafka):
    """By every broker's account, since one that was hung still believes what it last knew."""
    for server in kafka.connection.servers:
        with closing(KafkaAdminClient(bootstrap_servers=server)) as admin:
            parts = [part for topic in admin.describe_topics() for part in topic["partitions"]]
        if any(len(part["isr_nodes"]) < len(part["replica_nodes"]) for part in parts):
            return False
    return True


def expire(kafka, *topics):
    """All that they hold, by Kafka's own retention."""
    kafka.set_topics(topics, retention_ms=1)
    for topic in topics:
        wait_for(lambda t=topic: offsets(kafka, t, OffsetSpec.EARLIEST) == offsets(kafka, t), topic)
    kafka.set_topics(topics, retention_ms=-1)


def delete(kafka, topic):
    with kafka.admin() as admin:
        admin.delete_topics([name := kafka.topics.name(topic)])
        wait_for(lambda: not admin.describe_topics([name])[0]["partitions"], "the deletion")


def create_by_hand(kafka, topic, **settings):
    shape = {"num_partitions": kafka.topics.partitions, "replication_factor": 1}
    with kafka.admin() as admin:
        admin.create_topics({(name := kafka.topics.name(topic)): shape | {"configs": settings}})
        wait_for(lambda: admin.describe_topics([name])[0]["partitions"], "the topic")


def add_partitions(kafka, count):
    with kafka.admin() as admin:
        names = [name for name in admin.list_topics() if name.startswith(f"{kafka.prefix}.")]
        admin.create_partitions(dict.fromkeys(names, count))
        wait_for(
            lambda: {len(t["partitions"]) for t in admin.describe_topics(names)} == {count}, "them"
        )


COMPACTED_AT_ONCE = {
    "segment_ms": 500,
    "min_cleanable_dirty_ratio": 0.001,
    "delete_retention_ms": 100,
    "file_delete_delay_ms": 1000,
}
