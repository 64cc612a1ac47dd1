"""Look up what has been published on the topic `control`."""

import heapq
from collections.abc import Iterator

from settlement.model.messages import RemoveMessage
from streams.errors import InputError
from streams.kafka.client.inputs import parse_input
from streams.kafka.client.log import Log
from streams.kafka.client.topics import Topics


def control_messages(log: Log, topics: Topics, *types: str) -> Iterator[object]:
    """Yield at least the valid messages of those types, oldest first."""
    words = [f'"{name}"'.encode() for name in types]
    for received in heapq.merge(
        *map(log.all_of, topics.places("control")), key=lambda message: message.timestamp_ms
    ):
        if any(word in (received.value or b"") for word in words):
            yield parse_input("control", received).results[-1]


def removed_communities(log: Log, topics: Topics) -> set[str]:
    messages = control_messages(log, topics, "remove")
    return {message.community for message in messages if isinstance(message, RemoveMessage)}


def removed_error(community: str) -> InputError:
    cause = f"the community {community!r} has been removed, and its id stays taken on this prefix"
    return InputError(cause, code="not_found")
