"""Extract the committed messages from a fetch response.

aiokafka's own loop raises on a header whose name is not UTF-8, and on a transaction's marker that
compaction has emptied. Brokers allow both, and either would stop a partition for good.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aiokafka import TopicPartition, codec
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.util import decode_varint

# The base offset, length, attributes, last offset delta, two times, producer and record count.
_HEAD = struct.Struct(">qi9xhiqqq6xi")
_BEFORE_LENGTH = 12
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_DECODERS = (bytes, codec.gzip_decode, codec.snappy_decode, codec.lz4_decode, codec.zstd_decode)
_ABORT = b"\0\0"


class Received(NamedTuple):
    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()
    timestamp_ms: int = 0
    stamped_by_broker: bool = False

    def header(self, name: str) -> bytes | None:
        return next((value for key, value in self.headers if key == name), None)


def name_of(place: TopicPartition | Received) -> str:
    return f"{place.topic}/{place.partition}"


def committed(
    place: TopicPartition, fetched: bytes, aborted: Sequence[tuple[int, int]], start: int
) -> tuple[list[Received], int]:
    """Return the committed messages from `start`, and the next offset to fetch."""
    messages: list[Received] = []
    # `aborted` has the producer id and first offset of each aborted transaction.
    to_come, aborting = sorted(aborted, key=lambda pair: -pair[1]), set[int]()  # producer ids
    at = 0
    while at + _HEAD.size <= len(fetched):
        base, length, kind, last, _, _, producer, count = _HEAD.unpack_from(fetched, at)
        raw, at = fetched[at : at + _BEFORE_LENGTH + length], at + _BEFORE_LENGTH + length
        if at > len(fetched):
            break  # a fetch may end within a batch
        while to_come and to_come[-1][1] <= base + last:
            aborting.add(to_come.pop()[0])
        if kind & _CONTROL:
            if count and (_messages(place, raw)[0].key or b"")[2:4] == _ABORT:
                aborting.discard(producer)
        elif count and not (kind & _TRANSACTIONAL and producer in aborting):
            messages += [message for message in _messages(place, raw) if message.offset >= start]
        start = max(start, base + last + 1)
    return messages, start


def _messages(place: TopicPartition, raw: bytes) -> list[Received]:
    batch = DefaultRecordBatch(raw)
    if not batch.validate_crc():
        raise CorruptRecordException("a batch does not match its checksum")
    topic, partition = place
    stamped = bool(batch.attributes & _APPEND_TIME)
    try:
        return [
            Received(topic, partition, r.offset, r.key, r.value, r.headers, r.timestamp, stamped)
            for r in batch
        ]
    except (UnicodeDecodeError, CorruptRecordException):
        return list(_with_any_headers(place, raw, stamped))


def _with_any_headers(place: TopicPartition, raw: bytes, stamped: bool) -> Iterator[Received]:
    base, _, kind, _, first_ms, latest_ms, _, count = _HEAD.unpack_from(raw)
    body, at = bytearray(_DECODERS[kind & _CODEC](raw[_HEAD.size :])), 0

    def number() -> int:
        nonlocal at
        value, at = decode_varint(body, at)
        return int(value)

    def sized() -> bytes | None:
        nonlocal at
        if (size := number()) < 0:
            return None
        at += size
        return bytes(body[at - size : at])

    for _ in range(count):
        number()  # the record's length
        at += 1  # and its attributes
        created_ms, offset, key, value = first_ms + number(), base + number(), sized(), sized()
        headers = [((sized() or b"").decode(errors="replace"), sized()) for _ in range(number())]
        time_ms = latest_ms if stamped else created_ms
        yield Received(place.topic, place.partition, offset, key, value, headers, time_ms, stamped)
