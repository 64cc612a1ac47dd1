"""Make a new prefix from another's inputs.

They go to the new prefix's `history` in the order in which they were taken, each with the source
that it had. Intake takes all of that first, and so issues the same records under the same ids.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing

import orjson

from settlement.model.messages import ConfigureMessage, ReceiptMessage, ResumeMessage
from streams.errors import InputError
from streams.kafka.client.admin import create_history, create_topics, partition_counts
from streams.kafka.client.connection import Connection, await_acks, open_producer
from streams.kafka.client.inputs import METHOD_HEADER, RECEIVED_HEADER, SOURCE_HEADER, TOPIC_HEADER
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import HISTORY, Topics
from streams.kafka.tools.control import removed_communities
from streams.kafka.tools.history import InputHistory, Taken
from streams.kafka.tools.replay import Published, publish_receipt, send_removal

_MAX_UNACKNOWLEDGED_BYTES = 8_000_000


def rebuild(
    connection: Connection,
    old: str,
    new: str,
    partitions: int | None,
    replication: int | None,
    without: Collection[str],
) -> tuple[Topics, int]:
    """Return the new topics, and the number of inputs that were copied."""
    with open_log(connection) as log:
        history = InputHistory(log, old, partition_counts(connection, old))
        count = partitions or history.topics.partitions
        topics = create_history(connection, history.topics, new, count, replication)
        receipts = defaultdict[str, Published](Published)
        removed = removed_communities(log, history.topics)
        left_out = set(removed)
        staying = (one for one in history.taken() if one[1].community not in removed)
        copied = _copy(connection, topics, _filtered(staying, without, receipts, left_out))
        for community in sorted(set(without) - left_out):
            raise InputError(f"{old} has no community {community!r}", field="without")
        if history.has_grown:
            raise InputError(
                f"inputs are still arriving at {old}, and would be missing from {new}; stop its "
                "producers, the bridge and the workers, and run this again"
            )
    create_topics(connection, new, count, replication, rebuilt=True)
    for community in sorted(removed.difference(without)):  # so that their ids stay taken
        send_removal(connection, topics, community)
    for community, published in receipts.items():
        publish_receipt(connection, topics, community, files=published.files, terms=published.terms)
    return topics, copied


def _filtered(
    inputs: Iterator[Taken],
    without: Collection[str],
    receipts: dict[str, Published],
    left_out: set[str],
) -> Iterator[Taken]:
    for received, arrival in inputs:
        message, community = arrival.results[-1], arrival.community
        if community in without:
            left_out.add(community)
        elif not isinstance(message, ResumeMessage):
            # An unparsable message has no community, so drop it if it mentions an excluded one.
            text = b"" if community else (received.key or b"") + (received.value or b"")
            if any(name.encode() in text for name in without):
                continue
            # A rejection may have its community from the key, and another one in its value.
            if arrival.is_rejected and any(
                orjson.dumps(n) in (received.value or b"") for n in without
            ):
                continue
            if isinstance(message, ConfigureMessage | ReceiptMessage):
                receipts[community].note(message)
            yield received, arrival


def _copy(connection: Connection, topics: Topics, inputs: Iterator[Taken]) -> int:
    copied, sent, size = 0, [], 0
    with connection.explaining_errors(), closing(open_producer(connection)) as producer:
        for received, arrival in inputs:
            headers: dict[str, object] = {
                SOURCE_HEADER: arrival.origin,
                TOPIC_HEADER: arrival.topic,
            }
            headers |= {METHOD_HEADER: arrival.version, RECEIVED_HEADER: arrival.received_s}
            sent.append(
                producer.send(
                    topics.name(HISTORY),
                    received.value or b"",
                    arrival.community.encode() or None,
                    [(name, str(value).encode()) for name, value in headers.items()],
                    partition=topics.home(arrival.community),
                )
            )
            copied, size = copied + 1, size + len(received.value or b"") + 1000
            if size > _MAX_UNACKNOWLEDGED_BYTES:
                await_acks(sent)
                sent, size = [], 0
        await_acks(sent)
    return copied
