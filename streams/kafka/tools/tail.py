"""Read a topic's values as lines of JSON."""

import time
from collections.abc import Iterator

import orjson
from aiokafka import TopicPartition

from streams.kafka.client.admin import partitions_of
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import open_log

_FOLLOW_S = 0.2


def read_topic(connection: Connection, name: str, *, follow: bool) -> Iterator[bytes | None]:
    """Yield a topic's values, in order per partition, up to the present end unless `follow`."""
    places = [TopicPartition(name, number) for number in range(partitions_of(connection, name))]
    with open_log(connection) as log:
        offsets = {place: log.start_of(place) for place in places}
        while True:
            for place, end in sorted(log.ends_of(places).items()):
                yield from (message.value for message in log.between(place, offsets[place], end))
                offsets[place] = max(offsets[place], end)
            if not follow:
                return
            time.sleep(_FOLLOW_S)


def json_line(value: bytes | None) -> bytes:
    """Format a message's value as one line of JSON. Anything else becomes a JSON string."""
    if value is None:
        return b"null\n"
    try:
        orjson.loads(value)
    except orjson.JSONDecodeError:
        return orjson.dumps(value.decode(errors="replace")) + b"\n"
    return value.replace(b"\n", b" ").replace(b"\r", b" ") + b"\n"
