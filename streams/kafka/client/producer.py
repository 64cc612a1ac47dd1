"""A plain producer, outside any transaction."""

from collections.abc import Iterable
from typing import Any

from kafka import KafkaProducer

from settlement.model.messages import MAX_INPUT_BYTES
from streams.kafka.client.connection import Connection
from streams.kafka.client.topics import ENVELOPE_BYTES

_DELIVERY_TIMEOUT_S = 60
_BATCH_BYTES = 512 * 1024


def await_acks(sent: Iterable[Any]) -> None:
    for acknowledgement in sent:
        acknowledgement.get(timeout=_DELIVERY_TIMEOUT_S)


def open_producer(connection: Connection) -> KafkaProducer:
    return KafkaProducer(
        **connection.for_kafka_python(),
        enable_idempotence=True,
        batch_size=_BATCH_BYTES,
        allow_auto_create_topics=False,
        max_request_size=MAX_INPUT_BYTES["control"] + 2 * ENVELOPE_BYTES,
        delivery_timeout_ms=_DELIVERY_TIMEOUT_S * 1000,
    )
